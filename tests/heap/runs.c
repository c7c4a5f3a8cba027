/* The page heap alone: ledger, fit, runs, and the sweep. */
#include <pthread.h>
#include <string.h>
#include <time.h>

#include "pages/heap.h"
#include "pages/map.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/machine.h"
#include "support/pages.h"
#include "support/runner.h"

#define HEAP heap_number(HEAP_DENSE)

/* Neighbouring runs of so many pieces each, touched, in a new heap. */
static void lay_out(struct run **runs, const size_t *pieces, size_t count) {
    actors_take_stage();
    configure("huge_pages=off");
    for (size_t i = 0; i < count; i++) {
        runs[i] = run_take(pieces[i] * PIECE);
        assert_true(i == 0 || runs[i]->start == run_end(runs[i - 1]));
        memset(runs[i]->start, 1, runs[i]->size);
    }
}

TEST(free_runs_merge_with_both_neighbours) {
    struct run *runs[4];
    lay_out(runs, (size_t[]){1, 1, 1, 1}, 4);
    const char *const start = runs[0]->start;
    const char *const block = run_block(runs[0]);
    run_give(runs[0]);
    run_give(runs[2]);
    const struct page_totals before = ebb_pages_totals();
    assert_int_equal(before.free_runs, 3);
    run_give(runs[1]);
    assert_null(map_run(block));
    assert_int_equal(ebb_pages_totals().free_runs, 2);
    assert_int_equal(ebb_pages_totals().coalesces, before.coalesces + 2);
    assert_ptr_equal(run_take(3 * PIECE)->start, start);
    assert_true(ebb_check());
}

TEST(the_smallest_hole_that_fits_is_split) {
    struct run *runs[6];
    lay_out(runs, (size_t[]){8, 1, 4, 1, 2, 1}, 6);
    const char *const hole = runs[2]->start;
    for (size_t i = 0; i < 6; i += 2)
        run_give(runs[i]);
    assert_ptr_equal(run_take(3 * PIECE)->start, hole);
    assert_ptr_equal(run_take(PIECE)->start, hole + 3 * PIECE);
    assert_true(ebb_check());
}

TEST(resident_holes_are_used_before_purged_ones) {
    struct run *runs[4];
    lay_out(runs, (size_t[]){2, 1, 8, 1}, 4);
    const char *const resident = runs[2]->start;
    run_give(runs[0]);
    purge_all();
    run_give(runs[2]);
    assert_ptr_equal(run_take(2 * PIECE)->start, resident);
}

TEST(aligned_runs_leave_their_slack_free) {
    size_t used = 0;
    configure("");
    for (size_t alignment = PAGE_BYTES; alignment <= MAX_RUN_ALIGNMENT; alignment *= 2) {
        const struct run *const run =
            ebb_pages_take_block(request_for(MIN_RUN_BYTES + PAGE_BYTES, alignment));
        assert_int_equal((uintptr_t)run->start % alignment, 0);
        used += MIN_RUN_BYTES + PAGE_BYTES;
        assert_int_equal(ebb_pages_totals().used, used);
    }
    assert_true(ebb_check());
}

TEST(a_run_grows_into_its_free_neighbour_and_no_further) {
    struct run *runs[3];
    lay_out(runs, (size_t[]){1, 2, 1}, 3);
    const char *const start = runs[0]->start;
    assert_false(run_resize(runs[0], 2 * PIECE));
    run_give(runs[1]);
    assert_false(run_resize(runs[0], 3 * PIECE + PAGE_BYTES));
    assert_true(run_resize(runs[0], 2 * PIECE) && run_resize(runs[0], 3 * PIECE));
    assert_true(runs[0]->start == start && run_end(runs[0]) == runs[2]->start);
    assert_true(run_resize(runs[0], PIECE));
    assert_ptr_equal(run_take(2 * PIECE)->start, start + PIECE);
    assert_true(ebb_check());
}

TEST(the_last_run_grows_to_the_end_of_its_region) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){1}, 1);
    assert_false(run_resize(run, run->region->size + PAGE_BYTES));
    assert_true(run_resize(run, run->region->size));
    run_end(run)[-1] = 1;
    assert_true(ebb_check());
}

TEST(the_dirty_range_is_what_was_used_and_not_purged) {
    struct run *runs[3];
    lay_out(runs, (size_t[]){1, 2, 1}, 3);
    assert_int_equal(last_request.dirty_to, last_request.dirty_from);
    run_give(runs[0]);
    run_give(runs[2]);
    purge_all();
    run_give(runs[1]);
    run_take(4 * PIECE);
    assert_int_equal(last_request.dirty_from, PIECE);
    assert_int_equal(last_request.dirty_to, 3 * PIECE);
}

TEST(pages_that_failed_to_purge_stay_dirty_and_resident) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){4}, 1);
    run_give(run);
    machine_refuse(SYSTEM_PURGE);
    purge_all();
    assert_true(machine_refusals() > 0);
    assert_int_equal(gauge(GAUGE_RESIDENT), 4 * PIECE);
    run_take(4 * PIECE);
    assert_int_equal(last_request.dirty_to - last_request.dirty_from, 4 * PIECE);
}

TEST(the_kernel_is_not_asked_again_at_once_where_it_has_refused) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){4}, 1);
    run_give(run);
    machine_refuse(SYSTEM_PURGE);
    for (size_t i = 0; i < 100; i++) {
        run_give(run_take(4 * PIECE));
        ebb_pages_sweep(0, &(struct sweep){.goal = SIZE_MAX, .work = SIZE_MAX});
    }
    assert_in_range(machine_refusals(), 1, 2);
    machine.refuses = NULL;
    machine_pass_time(REFUSAL_MILLISECONDS + 100);
    sweep_with(1, SIZE_MAX, REACH_ALL);
    assert_int_equal(gauge(GAUGE_RESIDENT), 0);
}

TEST(the_ledger_keeps_absent_pages_across_two_groups) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){8}, 1);
    char *const start = run->start + GROUP_BYTES - 3 * PAGE_BYTES;
    const uint64_t absent = 0x8000000000000a25U;
    ebb_ledger_release(&HEAP->ledger, &(struct run){.region = run->region,
                                                    .start = start,
                                                    .size = GROUP_BYTES,
                                                    .absent = absent});
    assert_int_equal(ebb_ledger_fresh_mask(run->region, start, GROUP_BYTES), absent);
    assert_int_equal(ebb_ledger_fresh_bytes(run->region, run->start, run->size),
                     count_bits(absent) * PAGE_BYTES);
    assert_int_equal(ebb_ledger_purged(&HEAP->ledger, run->region, start, GROUP_BYTES),
                     count_bits(~absent) * PAGE_BYTES);
    assert_int_equal(ebb_pages_idle_bytes(), 0);
}

TEST(growth_is_declined_until_the_caller_insists) {
    configure("");
    request_for(MAX_RUN_BYTES, PAGE_BYTES)->may_grow = false;
    assert_null(ebb_pages_take_block(&last_request));
    assert_true(last_request.declined && !last_request.hit_limit);
    configure("limit=8M");
    assert_null(ebb_pages_take_block(request_for(MAX_RUN_BYTES, PAGE_BYTES)));
    assert_true(!last_request.declined && last_request.hit_limit);
    assert_int_equal(gauge(GAUGE_RESIDENT), 0);
}

TEST(without_descriptors_nothing_is_split_and_nothing_is_lost) {
    struct run *runs[3];
    lay_out(runs, (size_t[]){2, 4, 2}, 3);
    const char *const hole = runs[1]->start;
    const struct region *const region = runs[0]->region;
    run_give(runs[1]);
    run_take((size_t)(region->base + region->size - run_end(runs[2])));
    machine_refuse(SYSTEM_MAP);
    while (ebb_pool_take(&HEAP->runs.descriptors, sizeof(struct run)))
        continue;
    const size_t resident = gauge(GAUGE_RESIDENT);
    assert_null(ebb_pages_take_block(request_for(PIECE, PAGE_BYTES)));
    assert_null(ebb_pages_take_block(request_for(8 * PIECE, PAGE_BYTES)));
    assert_false(run_resize(runs[0], PIECE) || run_resize(runs[0], 3 * PIECE));
    assert_int_equal(gauge(GAUGE_RESIDENT), resident);
    assert_ptr_equal(run_take(4 * PIECE)->start, hole);
    assert_true(ebb_check());
}

TEST(a_sweep_takes_only_what_is_old_and_free) {
    struct run *runs[4];
    lay_out(runs, (size_t[]){4, 4, 4, 4}, 4);
    const char *const start = runs[0]->start;
    run_give(runs[0]);
    machine_pass_time(1000);
    ebb_clock_advance();
    run_give(runs[2]);
    assert_true(sweep_with(500, SIZE_MAX, REACH_ALL).pending);
    assert_int_equal(machine_resident_bytes(start, 4 * PIECE), 0);
    assert_int_equal(machine_resident_bytes(start, 16 * PIECE), 12 * PIECE);
    machine_pass_time(1000);
    assert_false(sweep_with(500, SIZE_MAX, REACH_ALL).pending);
    assert_int_equal(machine_resident_bytes(start, 16 * PIECE), 8 * PIECE);
    assert_int_equal(gauge(GAUGE_RESIDENT), 8 * PIECE);
    assert_true(runs[1]->start[0] && run_end(runs[1])[-1] && runs[3]->start[0]);
}

TEST(a_sweep_of_huge_pages_stops_at_its_goal_and_leaves_scraps) {
    configure("huge_pages=off");
    struct run *const run = run_take(4 * HUGE_BYTES);
    assert_true(run_resize(run, PIECE));
    assert_int_equal(sweep_with(0, HUGE_BYTES, REACH_WHOLE).goal, 0);
    assert_int_equal(ebb_pages_idle_bytes(), 3 * HUGE_BYTES - PIECE);
    sweep_with(0, SIZE_MAX, REACH_WHOLE);
    assert_int_equal(ebb_pages_idle_bytes(), HUGE_BYTES - PIECE);
}

static pthread_t latecomer;
static struct run *_Atomic taken_late;

static void *take_and_fill(void *unused) {
    struct run *const run = run_take(4 * PIECE);
    memset(run->start, 2, run->size);
    taken_late = run;
    return unused;
}

/* The latecomer holds the heap's lock while it waits, so a lock that stays held shows it waiting.
 */
static bool let_latecomer_run(enum system_call kind) {
    static bool started;
    if (kind != SYSTEM_PURGE || started)
        return false;
    started = true;
    assert_int_equal(pthread_create(&latecomer, NULL, take_and_fill, NULL), 0);
    for (size_t held = 0; !taken_late && held < 20; held += HEAP->lock.state != LOCK_OPEN)
        nanosleep(&(struct timespec){.tv_nsec = 100000}, NULL);
    return false;
}

TEST(an_allocation_waits_for_the_purge_of_its_pages) {
    struct run *runs[2];
    lay_out(runs, (size_t[]){4, 1}, 2);
    const char *const start = runs[0]->start;
    run_give(runs[0]);
    machine.refuses = let_latecomer_run;
    purge_all();
    pthread_join(latecomer, NULL);
    assert_ptr_equal(taken_late->start, start);
    assert_true(start[0] == 2 && start[4 * PIECE - 1] == 2);
    assert_int_equal(gauge(GAUGE_RESIDENT), 5 * PIECE);
    assert_true(ebb_check());
}

TEST(a_region_loses_its_tail_and_then_goes_altogether) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){1}, 1);
    const char *const start = run->start;
    assert_true(run_resize(run, 2 * HUGE_BYTES) && run_resize(run, HUGE_BYTES));
    ebb_reclaim_trim(true);
    assert_int_equal(HEAP->regions.reserved, HUGE_BYTES);
    assert_int_equal(ebb_pages_locate(start + PIECE), PLACE_IN_RUN);
    assert_int_equal(ebb_pages_locate(start + HUGE_BYTES), PLACE_FOREIGN);
    assert_true(start[0] == 1 && ebb_check());
    run_give(run);
    assert_int_equal(ebb_pages_locate(start), PLACE_FREE);
    ebb_reclaim_trim(false);
    assert_false(ebb_regions_contain(start));
    assert_int_equal(HEAP->regions.reserved | HEAP->regions.committed, 0);
}

/* Huge pages are what can make memory resident without the program's touching it. */
TEST(nothing_is_resident_that_the_ledger_does_not_hold) {
    struct run *runs[48] = {0};
    uint64_t random = test_seed();
    if (!machine_reports_dead_threads())
        skip_because("an emulator's mincore refuses memory that is only reserved");
    actors_take_stage();
    for (size_t step = 0; step < effort(300); step++) {
        struct run **const run = &runs[random_below(&random, COUNT_OF(runs))];
        if (*run)
            run_give(*run);
        const size_t size = align_up(MIN_RUN_BYTES + random_size(&random, 4 * MIB), PIECE);
        const uint32_t band = band_of(size, false);
        ebb_density_learn(band, FOUND_FILLED, 64 * MIB, 64 * MIB);
        *run = run_take(size);
        (*run)->start[align_down((*run)->size / 2, PAGE_BYTES)] = 1;
        if (step % 16 == 0)
            purge_all();
        for (size_t set = 0; set < COUNT_OF(HEAP->runs.sets) * FIT_LISTS; set++) {
            LIST_EACH (at, &HEAP->runs.sets[set / FIT_LISTS].lists[set % FIT_LISTS]) {
                const struct run *const free = run_of(at);
                assert_true(machine_resident_bytes(free->start, free->size) <=
                            free->size -
                                ebb_ledger_fresh_bytes(free->region, free->start, free->size));
            }
        }
    }
    assert_true(ebb_check());
}
