#include "search.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "control/protocol.h"
#include "output.h"
#include "table.h"

int64_t milliseconds(void) {
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static const char *name_in(const char *address) {
    const char *const slash = strrchr(address, '/');
    return slash ? slash + 1 : address + (address[0] == '@');
}

static void add(struct addresses *addresses, const char *directory, const char *rest) {
    char *address = NULL;
    if (asprintf(&address, "%s%s", directory, rest) < 0)
        address = NULL;
    addresses->items = with_room(addresses->items, addresses->count, sizeof address);
    addresses->items[addresses->count++] = needed(address);
}

void addresses_free(struct addresses *addresses) {
    for (size_t i = 0; i < addresses->count; i++)
        free(addresses->items[i]);
    free(addresses->items);
    *addresses = (struct addresses){0};
}

/* `root` goes before each path. */
static void add_listed(struct addresses *addresses, const char *table_path, const char *root) {
    FILE *const table = fopen(table_path, "re");
    char *line = NULL;
    size_t capacity = 0;
    while (table && getline(&line, &capacity, table) > 0) {
        int start = 0;
        line[strcspn(line, "\n")] = '\0';
        /* The flags of a socket that listens. */
        sscanf(line, "%*s %*s %*s 00010000 %*s %*s %*s %n", &start);
        const char *const address = line + start;
        if (start > 0 && (*address == '@' || *address == '/') &&
            pid_in_socket_name(name_in(address)) != 0)
            add(addresses, *address == '/' ? root : "", address);
    }
    free(line);
    if (table)
        fclose(table);
}

static void add_directory(struct addresses *addresses, const char *directory, bool tidies) {
    char prefix[PATH_MAX];
    snprintf(prefix, sizeof prefix, "%s%s/", directory[0] == '/' ? "" : "./", directory);
    DIR *const entries = opendir(directory);
    for (const struct dirent *entry = NULL; entries && (entry = readdir(entries));) {
        if (pid_in_socket_name(entry->d_name) == 0)
            continue;
        add(addresses, prefix, entry->d_name);
        if (!tidies)
            continue;
        const struct connection probe = connect_to(addresses->items[addresses->count - 1], 0);
        if (probe.fd >= 0)
            close(probe.fd);
        else if (probe.error == ECONNREFUSED)
            unlinkat(dirfd(entries), entry->d_name, 0);
    }
    if (entries)
        closedir(entries);
}

struct addresses search_all(const struct places *places) {
    struct addresses addresses = {0};
    for (size_t i = 0; i < places->count; i++)
        add_directory(&addresses, places->directories[i], places->tidies);
    /* Not /proc/net, which a /proc that is mounted with subset=pid lacks. */
    add_listed(&addresses, "/proc/self/net/unix", "");
    return addresses;
}

/* A file is reached through a descriptor, since its path may be too long for an address, and must
 * not be a link to some other service's socket. Returns an error number or 0. */
static int dial(int fd, const char *address) {
    struct sockaddr_un target = {.sun_family = AF_UNIX};
    struct stat status = {0};
    const bool abstract = address[0] == '@';
    const int file = abstract ? -1 : open(address, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    if (!abstract && file < 0)
        return errno;
    if (abstract)
        snprintf(target.sun_path + 1, sizeof target.sun_path - 1, "%s", address + 1);
    else
        snprintf(target.sun_path, sizeof target.sun_path, "/proc/self/fd/%d", file);
    const size_t size = offsetof(struct sockaddr_un, sun_path) + 1 + strlen(target.sun_path + 1);
    int error = ENOTSOCK;
    if (abstract || (fstat(file, &status) == 0 && S_ISSOCK(status.st_mode)))
        error = connect(fd, (const struct sockaddr *)&target, (socklen_t)size) == 0 ? 0 : errno;
    if (!abstract)
        close(file);
    return error;
}

struct connection connect_to(const char *address, int64_t patience) {
    struct connection connection = {
        .fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | (patience > 0 ? 0 : SOCK_NONBLOCK), 0)};
    struct ucred peer = {0};
    const struct timeval wait = {patience / 1000, patience % 1000 * 1000};
    setsockopt(connection.fd, SOL_SOCKET, SO_SNDTIMEO, &wait, sizeof wait);
    connection.error = connection.fd < 0 ? errno : dial(connection.fd, address);
    if (connection.error == 0) {
        getsockopt(connection.fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
    } else if (connection.fd >= 0) {
        close(connection.fd);
        connection.fd = -1;
    }
    connection.pid = peer.pid;
    connection.user = peer.uid;
    const char *const own = name_in(address) + strlen(SOCKET_PREFIX);
    if (peer.pid != 0)
        snprintf(connection.id, sizeof connection.id, "%d", peer.pid);
    else
        snprintf(connection.id, sizeof connection.id, "%.*s", (int)strcspn(own, "."), own);
    return connection;
}

pid_t pid_in_id(const char *id) {
    char name[2 * ID_BYTES];
    snprintf(name, sizeof name, SOCKET_PREFIX "%s%s" SOCKET_SUFFIX, id,
             strchr(id, '-') ? "" : "-00000000");
    return (pid_t)pid_in_socket_name(name);
}

/* Tries the sockets that have this number in their names, or else all the others. */
static struct connection pick(const struct addresses *addresses, const char *id, bool by_name,
                              int64_t patience) {
    struct connection none = {.fd = -1, .error = ENOENT};
    const pid_t pid = pid_in_id(id);
    for (size_t i = 0; i < addresses->count; i++) {
        if ((pid_in_socket_name(name_in(addresses->items[i])) == pid) != by_name)
            continue;
        const struct connection connection = connect_to(addresses->items[i], patience);
        if (connection.fd >= 0 &&
            (strchr(id, '-') ? strcmp(connection.id, id) == 0 : connection.pid == pid))
            return connection;
        if (connection.fd >= 0)
            close(connection.fd);
        else if (by_name && (connection.error == EACCES || connection.error == EAGAIN))
            none.error = connection.error;
    }
    return none;
}

struct connection connect_by_id(const struct places *places, const char *id) {
    struct addresses addresses = search_all(places);
    struct connection connection = pick(&addresses, id, true, 0);
    if (connection.error == ENOENT) {
        /* In a container, a process has other files, and knows itself by another number. */
        char table[64];
        char root[64];
        snprintf(table, sizeof table, "/proc/%d/net/unix", pid_in_id(id));
        snprintf(root, sizeof root, "/proc/%d/root", pid_in_id(id));
        add_listed(&addresses, table, root);
        connection = pick(&addresses, id, true, 0);
    }
    if (connection.error == ENOENT)
        connection = pick(&addresses, id, false, 0);
    const int64_t deadline = milliseconds() + DOOR_PATIENCE;
    while (connection.error == EAGAIN && milliseconds() < deadline)
        connection = pick(&addresses, id, true, KNOCK_PATIENCE);
    addresses_free(&addresses);
    return connection;
}

bool join_network_of(pid_t pid) {
    char path[64];
    struct stat ours = {0};
    struct stat theirs = {0};
    snprintf(path, sizeof path, "/proc/%d/ns/net", pid);
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return true;
    const bool joined = (stat("/proc/self/ns/net", &ours) == 0 && fstat(fd, &theirs) == 0 &&
                         ours.st_ino == theirs.st_ino) ||
                        setns(fd, CLONE_NEWNET) == 0;
    close(fd);
    return joined;
}
