/* What the user asked to have compared, and the figures that come of it. */
#ifndef EBB_COMPARE_PLAN_H
#define EBB_COMPARE_PLAN_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MOST_ALLOCATORS 32
#define MOST_VARIABLES 16
#define MOST_ROUNDS 1000
#define MOST_READINGS 4

/* One run on one allocator. */
struct sample {
    double seconds; /* of the command's turns, or of a server's load */
    double cpu_seconds;
    double peak_kib;
    double faults;
    double settled_kib[MOST_READINGS];
    uint64_t output_digest;
    uint64_t output_bytes;
};

struct allocator {
    const char *name;
    const char *preload;                 /* the value of LD_PRELOAD */
    const char *file;                    /* where that makes malloc come from */
    char *variables[MOST_VARIABLES + 1]; /* NAME=VALUE, and a NULL after the last */
    const char *failure;                 /* once it is set, the allocator runs no more */
    struct sample *samples;              /* one for each round */
};

enum method { METHOD_OPEN, METHOD_TURNS, METHOD_SERIAL, METHOD_SERVER };

struct plan {
    char **command;
    const char *input;
    const char *prepare, *check, *ready, *load; /* lines for the shell, or NULL */
    double settle_seconds[MOST_READINGS];       /* rising */
    size_t readings;
    double timeout_seconds;
    uint32_t rounds; /* 0 until the warm-up has shown how long one takes */
    enum method method;
    const char *reason; /* why the warm-up ruled out turns */
    bool skips_warm_up, has_scratch, has_small_pages, is_json, is_quiet;
    struct allocator allocators[MOST_ALLOCATORS];
    size_t count;
};

#endif
