/* A keeper is the parent of one command. It adopts whatever the command leaves behind, reads its
 * output, and ends all of it on SIGTERM or when the lifeline closes. It exits once nothing is left.
 */
#ifndef EBB_COMPARE_KEEPER_H
#define EBB_COMPARE_KEEPER_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/resource.h>
#include <sys/types.h>

#define TAIL_BYTES 400

struct launch {
    char *const *words;
    const char *preload;    /* NULL for none */
    char *const *variables; /* may be NULL, as may the next two */
    const char *input;
    const char *folder;
    bool starts_stopped;
    bool has_small_pages;
};

/* News of the command's first process, which leads its process group. */
struct event {
    enum { EVENT_STARTED, EVENT_STOPPED, EVENT_EXITED } kind;
    int value; /* its id, or its status */
    double time;
};

/* The keeper writes this, and its parent reads it only after reaping the keeper. */
struct account {
    struct rusage usage;
    uint64_t output_digest, output_bytes; /* of standard output */
    bool wrote_elsewhere;                 /* than to standard output and error */
    char tail[TAIL_BYTES + 1];            /* of both streams */
};

/* Seconds, on the clock of the events. */
double now(void);

_Noreturn void keep(const struct launch *launch, int events, struct account *account);

#endif
