/* Runs each test in a process of its own, because the heap is global and never torn down.
 * So every test starts with an untouched heap, and may assert from any thread.
 *
 *   PROGRAM GROUP [PART-OF-A-NAME]     a group is a source file, without its .c
 *   EBB_TEST_SEED=n                    repeats a failure, or tries other sequences
 *   EBB_TEST_EFFORT=n                  makes the random tests n times as long
 */
#ifndef TESTS_HEAP_RUNNER_H
#define TESTS_HEAP_RUNNER_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <ebbmalloc.h>

#include "base/bits.h"

#define TEST(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void enrol_##name(void) {                                  \
        enrol_test(__FILE__, #name, name);                                                         \
    }                                                                                              \
    static void name(void)

void enrol_test(const char *file, const char *name, void (*body)(void));
int run_enrolled_tests(int argc, char **argv);

/* cmocka's usual way out of a test is a longjmp, which only the test's first thread can take. */
void abort_on_failed_assertions(void);

__attribute__((noreturn)) void skip_because(const char *reason);

uint64_t test_seed(void);

/* How many steps a test should make that takes `usual` ones in a release build. */
size_t effort(size_t usual);

/* Runs `body` in a child of fork, and returns its wait status. */
int status_of_child(void (*body)(void *), void *context);

/* The same, and keeps the start of what the child prints on standard error. */
int status_and_output_of_child(void (*body)(void *), void *context, char *output, size_t capacity);

/* The child must abort, with these words among what it prints. */
void assert_aborts_saying(void (*body)(void *), void *context, const char *words);

static inline size_t random_below(uint64_t *random, size_t bound) {
    return next_random(random) % bound;
}

/* Every power of two up to `most` is as likely a magnitude as any other. */
static inline size_t random_size(uint64_t *random, size_t most) {
    return random_below(random, max_size(most >> random_below(random, highest_bit(most) - 3), 1));
}

static inline void configure(const char *options) {
    assert_true(ebb_configure(options));
}

static inline struct ebb_stats heap_stats(void) {
    struct ebb_stats stats;
    ebb_stats_get(&stats, sizeof stats);
    return stats;
}

#endif
