/* What every benchmark needs from its process: memory that bypasses the allocator under test,
 * a clock, threads, and the kernel's view of the process. */
#ifndef BENCH_HARNESS_H
#define BENCH_HARNESS_H

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define NS_PER_MS ((uint64_t)1000 * 1000)
#define NS_PER_SECOND (1000 * NS_PER_MS)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

__attribute__((noreturn)) void fail(const char *why);

/* A command-line number; anything else, or a negative one, ends the program. */
double parse_number(const char *text);

/* `amount` times `scale`, but never less than one. */
uint64_t scaled(uint64_t amount, double scale);

uint64_t now_ns(void);
void sleep_until(uint64_t deadline_ns);

/* Zeroed, resident memory straight from the kernel, for a benchmark's own bookkeeping. */
void *table_map(size_t count, size_t entry_bytes);
void table_unmap(void *table, size_t count, size_t entry_bytes);

/* None of these three allocates, so reading them leaves the heap as it was. */
uint64_t resident_kib(void);
uint64_t peak_resident_kib(void);
uint64_t page_faults(void); /* those of children that have ended too */

/* The file whose malloc this process calls, as the dynamic linker has it. */
const char *malloc_provider(void);

pthread_t thread_start(void *(*body)(void *), void *argument);
void thread_join(pthread_t thread);

/* One of a team of threads that all run the same function. */
struct member {
    uint32_t index;
    uint32_t team_size;
    uint64_t random; /* its own stream, the same in every run */
    const void *shared;
    pthread_barrier_t *barrier;
};

/* Runs `body` on `size` threads that start together, and returns the sum of their results. A team
 * of one is the calling thread, so that the process stays single-threaded. */
uint64_t team_run(uint32_t size, uint64_t seed, uint64_t (*body)(struct member *),
                  const void *shared);

/* Sleeps until the whole team has called it. Nothing in the harness spins: there may be far more
 * threads than cores. */
void team_meet(const struct member *member);

#ifdef __cplusplus
}
#endif

#endif
