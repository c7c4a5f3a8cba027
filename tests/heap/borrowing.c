/* Page heaps by shard: what they keep to themselves, and what they borrow from each other. */
#include <sched.h>

#include "cache/cache.h"
#include "cache/spread.h"
#include "os/kernel.h"
#include "pages/region.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"
#include "support/pages.h"

static void begin(uint32_t shards) {
    actors_take_stage();
    configure("huge_pages=off,decay=off");
    use_shards(shards);
}

static uint32_t owner_of(const struct run *run) {
    return CONTAINER_OF(run->region->heap, struct shard, pages)->home;
}

static void let_all_go_quiet(void) {
    machine_pass_time(2 * (uint64_t)CONTENDED_MILLISECONDS);
    ebb_clock_advance();
}

TEST(borrowed_runs_stay_the_lenders_and_merge_there_again) {
    begin(2);
    ebb_pages_give(run_take_at(0, 8 * HUGE_BYTES));
    const size_t resident = gauge(GAUGE_RESIDENT);
    struct run *runs[8];
    for (size_t i = 0; i < COUNT_OF(runs); i++) {
        runs[i] = run_take_at(1, HUGE_BYTES);
        REQUIRE_EQUAL(owner_of(runs[i]), 0);
    }
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), resident);
    for (size_t i = 0; i < COUNT_OF(runs); i++)
        ebb_pages_give(runs[i * 3 % COUNT_OF(runs)]);
    REQUIRE_EQUAL(page_heap_of(0)->free_runs, 1);
    REQUIRE_EQUAL(page_heap_of(1)->reserved, 0);
    REQUIRE(ebb_check());
}

/* As when threads keep meeting at its lock. */
static void contend_for(struct page_heap *heap) {
    heap_lock(heap);
    for (size_t i = 0; i < 2 * (size_t)COLLISIONS; i++)
        REQUIRE(!heap_try(heap));
    heap_unlock(heap);
}

static void contend_for_all(void) {
    for (uint32_t number = 0; number < shard_count(); number++)
        contend_for(page_heap_of(number));
}

/* Were the borrower to wait for the lender's lock, this would hang. */
TEST(the_resident_pages_of_a_heap_whose_lock_is_held_are_passed_over) {
    begin(2);
    run_take_at(1, PIECE);
    contend_for_all();
    ebb_pages_give(run_take_at(0, 4 * PIECE));
    let_all_go_quiet();
    REQUIRE(lock_try(&page_heap_of(0)->lock, RANK_CACHE));
    REQUIRE_EQUAL(owner_of(run_take_at(1, 4 * PIECE)), 1);
    lock_release(&page_heap_of(0)->lock, RANK_CACHE);
}

TEST(a_collision_now_and_then_does_not_stop_a_heap_from_lending) {
    begin(2);
    ebb_pages_give(run_take(4 * PIECE));
    for (size_t i = 0; i < 100; i++) {
        let_all_go_quiet();
        ebb_note_collision(&page_heap_of(0)->contention);
    }
    REQUIRE_EQUAL(owner_of(run_take_at(1, 4 * PIECE)), 0);
}

TEST(even_a_busy_heap_lends_to_one_that_can_get_no_region) {
    begin(2);
    run_take_at(0, PIECE);
    contend_for_all();
    machine_refuse(SYSTEM_MAP);
    REQUIRE_EQUAL(owner_of(run_take_at(1, PIECE)), 0);
    REQUIRE(ebb_check());
}

TEST(a_doubtful_block_borrows_used_pages_but_no_blank_ones) {
    if (ebb_kernel_page_size() != PAGE_BYTES)
        skip_because("huge pages are used only with pages of 4 KiB");
    actors_take_stage();
    struct run *const dense = run_take_at(0, HUGE_BYTES + PIECE);
    const char *const start = dense->start;
    REQUIRE_EQUAL(gauge(GAUGE_BLANK), HUGE_BYTES - PIECE);
    request_for(PIECE, PAGE_BYTES)->purpose = PURPOSE_DOUBTFUL;
    REQUIRE(!ebb_pages_take(&last_request)->region->is_dense);
    ebb_pages_give(dense);
    REQUIRE(ebb_pages_take(&last_request)->start == start);
}

TEST(a_smaller_hole_is_borrowed_from_a_quiet_heap_and_not_from_a_busy_one) {
    begin(2);
    struct run *const hole = run_take_at(0, 4 * PIECE);
    const char *const start = hole->start;
    run_take_at(0, 16 * PIECE);
    ebb_pages_give(hole);
    contend_for_all();
    REQUIRE_EQUAL(owner_of(run_take_at(1, 4 * PIECE)), 1);
    let_all_go_quiet();
    struct run *const borrowed = run_take_at(1, 4 * PIECE);
    REQUIRE(borrowed->start == start && owner_of(borrowed) == 0 && ebb_check());
    ebb_pages_give(borrowed);
    REQUIRE_EQUAL(ebb_pages_idle_bytes(), 4 * PIECE);
}

TEST(a_lender_is_found_among_many_shards_and_then_kept_to) {
    begin(MAX_SHARDS);
    for (size_t i = 0; i < 4; i++)
        ebb_pages_give(run_take_at(77, MAX_RUN_BYTES));
    const size_t resident = gauge(GAUGE_RESIDENT);
    for (size_t i = 0; i < MAX_RUN_BYTES / PIECE; i++)
        run_take_at(1, PIECE);
    REQUIRE(gauge(GAUGE_RESIDENT) <= resident + MAX_SHARDS / NEIGHBOURS_ASKED * PIECE);
    REQUIRE(ebb_check());
}

TEST(address_space_is_reused_and_goes_back_whoever_had_it_last) {
    begin(5);
    size_t mapped = 0;
    for (uint8_t shard = 0; shard < 5; shard++) {
        ebb_pages_give(run_take_at(shard, MAX_RUN_BYTES));
        ebb_reclaim_sweep(&(struct sweep){.goal = SIZE_MAX}, REACH_WHOLE);
        let_all_go_quiet();
        mapped = shard == 0 ? gauge(GAUGE_MAPPED) : mapped;
    }
    REQUIRE(gauge(GAUGE_MAPPED) <= mapped + MAX_RUN_BYTES);
    assert_heap_drains();
    REQUIRE_EQUAL(heap_stats().free_run_bytes, 0);
}

TEST(buffers_that_grow_in_two_busy_shards_do_not_hem_each_other_in) {
    begin(2);
    contend_for_all();
    struct run *const runs[] = {run_take_at(0, PIECE), run_take_at(1, PIECE)};
    for (size_t size = 2 * PIECE; size <= 3 * MIB; size += PIECE)
        for (size_t i = 0; i < COUNT_OF(runs); i++)
            REQUIRE(run_resize(runs[i], size));
    REQUIRE(ebb_check());
}

TEST(threads_that_get_in_each_others_way_end_up_in_their_own_page_heaps) {
    static struct block held[2][16];
    begin(3);
    block_new(16);
    for (size_t step = 0; step < effort(3000); step++) {
        const size_t actor = step % 2;
        struct block *const block = &held[actor][random_below(COUNT_OF(*held))];
        act_as(1 + actor);
        if (step == 100)
            contend_for_all();
        block_free(block);
        *block = block_new(MAX_BINNED_BYTES + 1 + random_below(2 * MIB));
        REQUIRE(step < 100 || owner_of(map_run(block->start)) == ebb_own_cache->home);
    }
}

TEST(shards_follow_the_cpus_of_all_threads_and_the_quota) {
    cpu_set_t cpus;
    REQUIRE_EQUAL(sched_getaffinity(0, sizeof cpus, &cpus), 0);
    const size_t count = min_size((size_t)CPU_COUNT(&cpus), MAX_SHARDS - 1);
    actors_take_stage();
    ebb_spread_note_quota(0);
    CPU_ZERO(&cpus);
    CPU_SET((size_t)sched_getcpu(), &cpus);
    REQUIRE_EQUAL(sched_setaffinity(0, sizeof cpus, &cpus), 0);
    for (size_t actor = 0; actor < 3; actor++) {
        act_as(actor);
        block_new(16);
        REQUIRE_EQUAL(ebb_own_cache->home, min_size(actor, count));
    }
    REQUIRE_EQUAL(ebb_spread_shards(), count + 1);
    ebb_spread_note_quota(1);
    REQUIRE_EQUAL(ebb_spread_shards(), 2);
}
