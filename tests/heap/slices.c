/* No call does much work, whatever there is to do: counted in system calls, each of which takes a
 * while here. */
#include <unistd.h>

#include "cache/cache.h"
#include "pages/heap.h"
#include "pages/large.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"

#define BYTES (EBB_TSAN || EBB_ASAN ? 64 * MIB : 256 * MIB)

/* A slice ends with the first step that is late, but a step may take a few calls. */
#define MOST_CALLS (SLICE_MICROSECONDS / 1000 + 24)

static void *blocks[256 * MIB / 8000];

static bool take_a_millisecond(enum system_call kind) {
    machine_pass_time(kind == SYSTEM_PURGE);
    return false;
}

static void free_in_one_slice(void *block) {
    const size_t purges = machine_calls(SYSTEM_PURGE);
    ebb_free(block ? block : ebb_malloc(64));
    REQUIRE_AT_MOST(machine_calls(SYSTEM_PURGE) - purges, MOST_CALLS);
}

/* Frees all but one block in `share`. */
static void thin_out(const char *options, size_t size, size_t share) {
    actors_take_stage();
    configure("huge_pages=off");
    configure(options);
    for (size_t i = 0; i < BYTES / size; i++)
        blocks[i] = ebb_malloc(size);
    machine.refuses = take_a_millisecond;
    for (size_t i = 0; i < BYTES / size; i++)
        if (i % share != share - 1)
            free_in_one_slice(blocks[i]);
}

static void assert_calls_give_back_in_slices(size_t size, size_t share) {
    thin_out("decay=2s", size, share);
    for (size_t calls = 0; calls < 8000; calls++) {
        machine_pass_time(10);
        free_in_one_slice(NULL);
    }
    REQUIRE_AT_MOST(gauge(GAUGE_RESIDENT), BYTES / share / 2 * 5 + 4 * MIB);
    REQUIRE(ebb_check());
}

TEST(a_call_does_one_slice_of_a_tick_over_sparse_chunks) {
    assert_calls_give_back_in_slices(8000, 10);
}

TEST(a_call_does_one_slice_of_a_tick_over_scattered_runs) {
    assert_calls_give_back_in_slices(40 * KIB, 4);
}

TEST(each_free_of_a_lone_process_gives_back_a_bounded_amount) {
    thin_out("", 8000, 2000);
    REQUIRE_AT_MOST(gauge(GAUGE_RESIDENT), BYTES / 4);
}

static bool check_locks(enum system_call kind) {
    static const enum rank common[] = {RANK_REGISTRY, RANK_LARGE, RANK_REGIONS};
    for (size_t i = 0; i < COUNT_OF(common); i++)
        if (ebb_lock_is_held(common[i]))
            FAIL("a call of kind %d under the %s lock", (int)kind, common_lock_name(common[i]));
    return false;
}

TEST(no_system_call_is_made_under_a_lock_that_all_shards_need) {
    static struct block held[64];
    if (!EBB_DEBUG)
        skip_because("only debug builds know which locks are held");
    actors_take_stage();
    configure("shards=6");
    machine.refuses = check_locks;
    /* The first descriptor needs a slab, and the last one leaves it empty. */
    ebb_free(ebb_malloc(2 * MAX_RUN_BYTES));
    ebb_trim();
    for (size_t step = 0; step < 600; step++) {
        struct block *const block = &held[random_below(COUNT_OF(held))];
        const size_t size = 1 + random_magnitude(2 * MAX_RUN_BYTES);
        act_as(random_below(ACTORS));
        if (block->start && step % 3 == 0) {
            REQUIRE(block_resize(block, size));
        } else {
            block_free(block);
            REQUIRE(block_allocate(block, (enum call)(step % CALL_KINDS), size, 64));
        }
        if (step % 50 == 0) {
            crowd_shard(ebb_own_cache->home);
            actor_exit();
            ebb_trim();
        }
    }
    REQUIRE(machine_calls(SYSTEM_MAP) > ACTORS && machine_calls(SYSTEM_UNMAP) > 0);
}

/* Were a cache's or a class's lock needed, this would hang. */
TEST(statistics_wait_for_no_thread) {
    actors_take_stage();
    act_as(1);
    const struct block small = block_new(100);
    const struct block run = block_new(MIB);
    struct cache *const busy = ebb_own_cache;
    act_as(0);
    /* So that a debug build does not count them as this thread's. */
    ebb_holding_all_locks = true;
    lock_acquire(&busy->lock, RANK_CACHE);
    ebb_shards_lock();
    ebb_large_lock();
    ebb_pages_lock();
    ebb_holding_all_locks = false;
    REQUIRE_EQUAL(heap_stats().live_bytes, small.size + run.size);
    _exit(0);
}
