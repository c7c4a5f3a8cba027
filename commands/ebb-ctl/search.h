/* Finds control sockets and connects to them. Anybody can make a socket of such a name, so which
 * process listens on it is asked of the kernel. */
#ifndef EBB_CTL_SEARCH_H
#define EBB_CTL_SEARCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#define MAX_DIRECTORIES 16
#define ID_BYTES 24

/* Milliseconds to wait for room in a backlog that others fill: in all, and at one socket before the
 * next has its turn. A process empties its backlog ten times a second. */
#define DOOR_PATIENCE 3000
#define KNOCK_PATIENCE 150

/* The kernel lists the sockets of one network namespace. These are searched as well. */
struct places {
    const char *directories[MAX_DIRECTORIES];
    size_t count;
    bool tidies; /* whether to remove the stale sockets in them */
};

/* Each is a path, or @ and an abstract name. */
struct addresses {
    char **items;
    size_t count;
};

struct connection {
    int fd;    /* or -1 */
    int error; /* why not */
    uid_t user;
    pid_t pid; /* 0 if the process is outside this pid namespace */
    /* The pid; or else the process's own, a dash, and the random part of the socket's name. */
    char id[ID_BYTES];
};

/* A monotonic clock. */
int64_t milliseconds(void);

struct addresses search_all(const struct places *places);
void addresses_free(struct addresses *addresses);

/* If the socket's backlog is full, this waits so many milliseconds and then gives EAGAIN. */
struct connection connect_to(const char *address, int64_t patience);

/* The number that an id starts with, or 0 if the text is no id. */
pid_t pid_in_id(const char *id);

/* The error is ENOENT if the process has no socket. */
struct connection connect_by_id(const struct places *places, const char *id);

/* Moves into the process's network namespace, where its abstract socket is. False if that is
 * another and out of reach. */
bool join_network_of(pid_t pid);

#endif
