/* The timed workloads. A case is a workload with a number of threads and an amount of work.
 *
 * The threads divide the work and the live set between them, so that the cases of one kind differ
 * in nothing but their threads. Where a team's peak would depend on the scheduler, it meets once
 * with everything live.
 */
#ifndef BENCH_WORKLOADS_H
#define BENCH_WORKLOADS_H

#include "harness/harness.h"

#ifdef __cplusplus
extern "C" {
#endif

#define MAX_THREADS 64

struct job {
    uint32_t threads;
    uint64_t steps; /* for all threads together; each workload says what a step is */
    size_t extent;  /* a size or a length, for workloads that come in several */
    uint64_t seed;
};

/* Runs a job, frees all that it allocated, and returns the steps that it took. */
typedef uint64_t workload(const struct job *job);

enum tag {
    TAG_SMALL = 1, /* long-lived threads and blocks of 1 KiB at most: the counting build's cases */
    TAG_CORE = 2,  /* the five kinds that give a first picture of an allocator */
    TAG_PACED = 4, /* mostly asleep, and so judged by processor time */
    TAG_TRAP = 8,  /* aimed at one weakness, with ratios that would swamp a mean of the others */
    TAG_HANDED = 16, /* threads free each other's blocks all along */
};

#define MAX_CASES_OF_A_KIND 4

struct kind {
    const char *name;
    workload *run;
    uint64_t steps;
    size_t extent;
    uint32_t tags;
    uint32_t threads[MAX_CASES_OF_A_KIND]; /* a case for each; unused places are 0 */
};

extern const struct kind kinds[];
extern const size_t kind_count;

/* private.c: each thread keeps to its own blocks. */
workload run_pairs, run_random, run_mixed, run_bulk, run_aged, run_aligned, run_batches, run_cached;
/* traffic.c: blocks change hands. */
workload run_false_sharing, run_producers, run_exchange;
/* servers.c: threads come and go. */
workload run_inherit, run_connections;
/* requests.c: blocks are freed unread. */
workload run_unread, run_sessions, run_paced;
/* buffers.c: blocks of many pages, and blocks that grow. */
workload run_buffers, run_realloc, run_calloc;
/* habits.c: placement, copying and start-up. */
workload run_columns, run_doubling, run_start_ups;
/* objects.cpp and maps.cpp */
workload run_objects, run_aged_map;

/* One member's part of `total`; never nothing. */
static inline uint64_t share_of(const struct member *member, uint64_t total) {
    return (total + member->team_size - 1) / member->team_size;
}

/* For workloads whose threads share only the job. */
static inline uint64_t run_team(const struct job *job, uint64_t (*body)(struct member *)) {
    return team_run(job->threads, job->seed, body, job);
}

#ifdef __cplusplus
}
#endif

#endif
