/* What these tests add to tests/faults/harness, whose scenario.h says how to run one.
 *
 * Each test has a process of its own, so it starts with an untouched heap, and may fail from any
 * thread. EBB_TEST_EFFORT=n makes the random tests n times as long.
 */
#ifndef TESTS_HEAP_CHECKS_H
#define TESTS_HEAP_CHECKS_H

#include <ebbmalloc.h>

#include "base/bits.h"
#include "base/build.h"
#include "crew.h"
#include "process.h"
#include "protocol.h"
#include "scenario.h"

/* libc's malloc is left alone here, as in a program that loads the heap late. */
#define TEST_VARIANTS(title, count) CASE_WITH(title, .variants = (count), .loads_late = true)
#define TEST(title) TEST_VARIANTS(title, 1)

#define REQUIRE_BETWEEN(value, low, high)                                                          \
    do {                                                                                           \
        const uint64_t between = (value);                                                          \
        require_order(__FILE__, __LINE__, #low " <= " #value, low, between);                       \
        require_order(__FILE__, __LINE__, #value " <= " #high, between, high);                     \
    } while (0)

/* How many steps a test should make that takes `usual` ones in a release build. */
size_t effort(size_t usual);

/* Runs `body` in a child of fork, and returns its wait status. */
int status_of_child(void (*body)(void *), void *context);

/* The same, and keeps the start of what the child prints on standard error. */
int status_and_output_of_child(void (*body)(void *), void *context, char *output, size_t capacity);

/* The child must abort, with these words among what it prints. */
void assert_aborts_saying(void (*body)(void *), void *context, const char *words);

/* Every power of two up to `most` is as likely a magnitude as any other. */
static inline size_t random_magnitude(size_t most) {
    return random_below(max_size(most >> random_below(highest_bit(most) - 3), 1));
}

static inline void configure(const char *options) {
    REQUIRE(ebb_configure(options));
}

static inline struct ebb_stats heap_stats(void) {
    struct ebb_stats stats;
    ebb_stats_get(&stats, sizeof stats);
    return stats;
}

static inline struct ebb_heap_stats stats_of(ebb_heap *heap) {
    struct ebb_heap_stats stats;
    ebb_heap_stats_get(heap, &stats, sizeof stats);
    return stats;
}

#endif
