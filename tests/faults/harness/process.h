/* The process as the kernel sees it, and waiting. Nothing here allocates. */
#ifndef FAULTS_PROCESS_H
#define FAULTS_PROCESS_H

#include <sys/types.h>

#include "scenario.h"

/* Far longer than anything awaited needs, even on a crowded machine. */
#define PATIENCE_SECONDS 30

/* Polls until `value` is at most `bound`, or fails with the last value seen. */
#define AWAIT_AT_MOST(value, bound)                                                                \
    do {                                                                                           \
        const double deadline = seconds_now() + PATIENCE_SECONDS;                                  \
        uint64_t latest = 0;                                                                       \
        while ((latest = (value)) > (bound) && seconds_now() < deadline)                           \
            sleep_milliseconds(10);                                                                \
        require_order(__FILE__, __LINE__, "in time, " #value " <= " #bound, latest, bound);        \
    } while (0)

double seconds_now(void);
void sleep_milliseconds(unsigned milliseconds);
size_t page_bytes(void);

/* Zeroed memory that is not the heap's. */
void *map_scratch(size_t size);

/* Reads a small file into a string. False if it cannot be opened. */
bool read_text(const char *path, char *text, size_t capacity);

/* These skip the case under an emulator, whose own memory and threads they would count. */
size_t resident_bytes(void);
size_t anonymous_bytes(void);
size_t address_space_bytes(void);
size_t task_count(void);

/* Its id, or 0. */
pid_t thread_named(const char *name);

/* The same, but a new thread has the time to name itself. All others must be about to sleep. */
pid_t idle_process_thread_named(const char *name);

/* Returns the word that it waits on, or NULL if it has ended. */
void *await_futex_wait(pid_t thread);

/* Wakes a thread from its futex wait for no reason, and returns once it waits again or has ended.
 */
void give_a_turn_to(pid_t thread);

struct mapping {
    char *start, *end;
    bool readable, writable, anonymous, kept_out_of_dumps;
    bool charged; /* counts against the kernel's commit limit */
};

/* The process's mappings in address order, valid until the next call. */
const struct mapping *list_mappings(size_t *count);

/* Forks a child that runs `body` and exits with status 0, and that dies with its parent. */
pid_t start_child(void (*body)(void));
void require_success_of(pid_t child);

/* start_with_options for a case that forks among threads. qemu-user cannot start a thread in such
 * a child, so there the heap is told to start none. */
void start_for_forking(const char *options);

void pin_to_highest_cpu(void);

#endif
