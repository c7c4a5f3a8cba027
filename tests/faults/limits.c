/* The options `limit` and `soft_limit`. */
#include <errno.h>

#include "blocks.h"
#include "calls.h"
#include "crew.h"
#include "process.h"

static void fill_to_256_mib(size_t size) {
    size_t total = 0;
    const uint64_t hits = current_stats().limit_hits;
    void *const chain = chain_take_all(size, true, &total);
    note("%zu MiB in blocks of %zu bytes", total / MIB, size);
    REQUIRE_AT_MOST(200 * MIB, total);
    REQUIRE_AT_MOST(resident_bytes(), 272 * MIB);
    REQUIRE(current_stats().limit_hits > hits);
    chain_free(chain);
}

CASE(a_limit_gives_most_of_itself_and_again_after_freeing) {
    const size_t sizes[] = {100, 4 * MIB, 4097, 33 * KIB, 100};
    start_with_options("limit=256M");
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        fill_to_256_mib(sizes[i]);
}

CASE_WITH(a_limit_gives_most_of_itself_at_any_size, .heavy = true) {
    start_with_options("limit=256M");
    /* One byte past a power of two is where rounding wastes the most. */
    for (size_t size = 128; size < 4 * MIB; size *= 2) {
        fill_to_256_mib(size + 1);
        fill_to_256_mib(100 + random_size(4 * MIB - 100));
    }
}

CASE(every_call_fails_cleanly_at_the_limit) {
    start_with_options("limit=32M");
    void *const kept = take(MIB);
    mark(kept, MIB, 1);
    size_t total = 0;
    void *const chain = chain_take_all(64 * KIB, true, &total);
    for (size_t i = 0; i < ALLOCATOR_COUNT; i++) {
        errno = 0;
        REQUIRE(!allocators[i].call(MIB) && errno == ENOMEM);
    }
    errno = 0;
    REQUIRE(!realloc(kept, 4 * MIB) && errno == ENOMEM && is_marked(kept, MIB, 1));
    void *const rest = chain_take_all(16, true, &total);
    /* Shrinking must not need memory. */
    require_block(realloc(kept, 3000), 3000, 16);
    chain_free(rest);
    chain_free(chain);
    free(take(24 * MIB));
}

CASE(growing_a_large_block_respects_the_limit) {
    start_with_options("limit=64M");
    void *const block = take(40 * MIB);
    REQUIRE(!realloc(block, 70 * MIB) && errno == ENOMEM);
    /* There is no room for a copy. */
    require_block(realloc(block, 56 * MIB), 56 * MIB, 16);
}

static void hoard_and_sleep(size_t member) {
    (void)member;
    churn(3000, 32 * KIB);
    crew_sleep();
}

CASE(the_caches_of_other_threads_are_reclaimed_before_a_refusal) {
    start_with_options("limit=48M,decay=off,background=off");
    crew_start(32, hoard_and_sleep);
    crew_await_sleepers();
    free(take(44 * MIB));
    crew_stop();
}

static pthread_barrier_t barrier;
static _Atomic size_t total_of_all;

static void compete(size_t member) {
    size_t total = 0;
    void *const chain = chain_take_all((size_t)500 << 2 * member, true, &total);
    total_of_all += total;
    pthread_barrier_wait(&barrier);
    REQUIRE_AT_MOST(resident_bytes(), 68 * MIB);
    pthread_barrier_wait(&barrier);
    chain_free(chain);
}

CASE(threads_that_compete_share_one_limit) {
    start_with_options("limit=64M");
    pthread_barrier_init(&barrier, NULL, 6);
    crew_start(6, compete);
    crew_stop();
    REQUIRE_AT_MOST(50 * MIB, total_of_all);
}

CASE(a_limit_can_be_lowered_and_lifted_at_run_time) {
    void *const chain = chain_take(16 * MIB, 1000);
    REQUIRE(ebb_configure("limit=8M"));
    REQUIRE(!malloc(4 * MIB));
    chain_free(chain);
    free(take(4 * MIB));
    REQUIRE(ebb_configure("limit=off"));
    free(take(100 * MIB));
}

CASE_WITH(above_the_soft_limit_nothing_free_is_kept, .variants = 3) {
    const size_t size = (const size_t[]){500, 300 * KIB, 40 * MIB}[variant];
    start_with_options("soft_limit=16M,decay=3600s,background=off");
    void *const live = chain_take(20 * MIB, 2000);
    const size_t before = resident_bytes();
    chain_free(chain_take(32 * MIB, size));
    REQUIRE_AT_MOST(resident_bytes(), before + 4 * MIB);
    REQUIRE_EQUAL(current_stats().limit_hits, 0);
    chain_free(live);
}

CASE(below_the_soft_limit_free_memory_is_kept_for_reuse) {
    start_with_options("soft_limit=128M,decay=3600s");
    chain_free(chain_take(24 * MIB, 3000));
    REQUIRE_AT_MOST(24 * MIB, resident_bytes());
}
