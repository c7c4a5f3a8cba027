/* No call does much work, whatever there is to do: counted in system calls and bytes. */
#include <unistd.h>

#include "cache/cache.h"
#include "pages/heap.h"
#include "pages/large.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/machine.h"
#include "support/runner.h"

#define BYTES (EBB_TSAN || EBB_ASAN ? 64 * MIB : 256 * MIB)

/* What a slice has work for, by the estimates in pages/sweep.h, and its last step. */
#define MOST_BYTES (SLICE / COST_OF_PAGE * PAGE_BYTES + 2 * HUGE_BYTES)
#define MOST_CALLS (SLICE / COST_OF_CALL + 40)

static void *blocks[256 * MIB / 8000];

struct work {
    size_t calls, bytes;
};

static struct work work_so_far(void) {
    return (struct work){machine_calls(SYSTEM_PURGE) + machine_calls(SYSTEM_UNMAP),
                         gauge(GAUGE_RETURNED)};
}

static void assert_one_slice_since(struct work before) {
    assert_in_range(work_so_far().calls - before.calls, 0, MOST_CALLS);
    assert_in_range(work_so_far().bytes - before.bytes, 0, MOST_BYTES + MOST_BYTES / 8);
}

/* Frees all but one block in `share`. */
static void thin_out(const char *options, size_t size, size_t share) {
    actors_take_stage();
    configure("huge_pages=off");
    configure(options);
    for (size_t i = 0; i < BYTES / size; i++)
        blocks[i] = ebb_malloc(size);
    for (size_t i = 0; i < BYTES / size; i++) {
        const struct work before = work_so_far();
        if (i % share != share - 1)
            ebb_free(blocks[i]);
        assert_one_slice_since(before);
    }
}

static void assert_calls_give_back_in_slices(size_t size, size_t share) {
    thin_out("decay=2s", size, share);
    for (size_t passed = 0; passed < 8000; passed += 10) {
        const struct work before = work_so_far();
        machine_pass_time(10);
        ebb_free(ebb_malloc(64));
        assert_one_slice_since(before);
    }
    assert_true(gauge(GAUGE_RESIDENT) <= BYTES / share / 2 * 5 + 4 * MIB);
    assert_true(ebb_check());
}

TEST(a_call_does_one_slice_of_a_tick_over_sparse_chunks) {
    assert_calls_give_back_in_slices(8000, 10);
}

TEST(a_call_does_one_slice_of_a_tick_over_scattered_runs) {
    assert_calls_give_back_in_slices(40 * KIB, 4);
}

TEST(a_call_does_one_slice_of_unmapping_a_large_block) {
    assert_calls_give_back_in_slices(BYTES, 1000);
}

TEST(each_free_of_a_lone_process_gives_back_a_bounded_amount) {
    thin_out("", 8000, 200);
    assert_true(gauge(GAUGE_RESIDENT) <= BYTES / 4);
}

TEST(growth_among_holes_that_are_too_small_looks_at_none_of_them) {
    static struct run *runs[2048];
    actors_take_stage();
    configure("huge_pages=off,decay=30s");
    for (size_t i = 0; i < COUNT_OF(runs); i++)
        runs[i] = map_run(ebb_malloc(320 * KIB));
    for (size_t i = 0; i < COUNT_OF(runs); i += 2)
        ebb_free(run_block(runs[i]));
    struct sweep sweep = {.goal = SIZE_MAX, .work = SLICE, .reach = REACH_WHOLE};
    assert_true(ebb_pages_sweep(0, &sweep));
    assert_true(ebb_pages_idle_bytes() > 256 * MIB && SLICE - sweep.work <= 10 * COST_OF_LOOK);
}

static bool check_locks(enum system_call kind) {
    (void)kind;
    assert_false(ebb_lock_is_held(RANK_REGISTRY) || ebb_lock_is_held(RANK_LARGE) ||
                 ebb_lock_is_held(RANK_REGIONS));
    return false;
}

TEST(no_system_call_is_made_under_a_lock_that_all_shards_need) {
    static struct block held[64];
    uint64_t random = test_seed();
    if (!EBB_DEBUG)
        skip_because("only debug builds know which locks are held");
    actors_take_stage();
    configure("shards=6");
    machine.refuses = check_locks;
    for (size_t step = 0; step < 600; step++) {
        struct block *const block = &held[random_below(&random, COUNT_OF(held))];
        const size_t size = 1 + random_size(&random, 2 * MAX_RUN_BYTES);
        act_as(random_below(&random, ACTORS));
        if (block->start && step % 3 == 0) {
            assert_true(block_resize(block, size));
        } else {
            block_free(block);
            assert_true(block_allocate(block, (enum call)(step % CALL_KINDS), size, 64));
        }
        if (step % 50 == 0) {
            crowd_shard(ebb_thread_cache->home);
            actor_exit();
            ebb_trim();
        }
    }
    assert_true(machine_calls(SYSTEM_MAP) > ACTORS && machine_calls(SYSTEM_UNMAP) > 0);
}

/* Were a cache's or a class's lock needed, this would hang. */
TEST(statistics_wait_for_no_thread) {
    actors_take_stage();
    act_as(1);
    const struct block small = block_new(100);
    const struct block run = block_new(MIB);
    struct cache *const busy = ebb_thread_cache;
    act_as(0);
    /* So that a debug build does not count them as this thread's. */
    ebb_holding_all_locks = true;
    lock_acquire(&busy->lock, RANK_CACHE);
    ebb_shards_lock();
    ebb_large_lock();
    ebb_pages_lock();
    ebb_holding_all_locks = false;
    assert_int_equal(heap_stats().live_bytes, small.size + run.size);
    _exit(0);
}
