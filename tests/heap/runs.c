/* The page heap alone: placing, resizing, and the sweep. */

#include <string.h>

#include "pages/map.h"
#include "pages/space.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"
#include "support/pages.h"

#define HEAP page_heap_of(0)

/* Neighbouring runs of so many pieces each, touched, in a new heap. */
static void lay_out(struct run **runs, const size_t *pieces, size_t count) {
    actors_take_stage();
    configure("huge_pages=off");
    for (size_t i = 0; i < count; i++) {
        runs[i] = run_take(pieces[i] * PIECE);
        REQUIRE(i == 0 || runs[i]->start == run_end(runs[i - 1]));
        memset(runs[i]->start, 1, runs[i]->size);
    }
}

TEST(free_runs_merge_with_both_neighbours) {
    struct run *runs[4];
    lay_out(runs, (size_t[]){1, 1, 1, 1}, 4);
    const char *const start = runs[0]->start;
    const char *const block = run_block(runs[0]);
    ebb_pages_give(runs[0]);
    ebb_pages_give(runs[2]);
    const struct page_totals before = ebb_pages_totals();
    REQUIRE_EQUAL(before.free_runs, 3);
    ebb_pages_give(runs[1]);
    REQUIRE(!map_run(block));
    REQUIRE_EQUAL(ebb_pages_totals().free_runs, 2);
    REQUIRE_EQUAL(ebb_pages_totals().coalesces, before.coalesces + 2);
    REQUIRE(run_take(3 * PIECE)->start == start);
    REQUIRE(ebb_check());
}

TEST(resident_holes_are_used_before_purged_ones) {
    struct run *runs[4];
    lay_out(runs, (size_t[]){2, 1, 8, 1}, 4);
    const char *const resident = runs[2]->start;
    ebb_pages_give(runs[0]);
    purge_all();
    ebb_pages_give(runs[2]);
    REQUIRE(run_take(2 * PIECE)->start == resident);
}

TEST(aligned_runs_leave_their_slack_free) {
    size_t used = 0;
    configure("");
    for (size_t alignment = PAGE_BYTES; alignment <= MAX_RUN_ALIGNMENT; alignment *= 2) {
        const struct run *const run =
            ebb_pages_take(request_for(MIN_RUN_BYTES + PAGE_BYTES, alignment));
        REQUIRE_EQUAL((uintptr_t)run->start % alignment, 0);
        used += MIN_RUN_BYTES + PAGE_BYTES;
        REQUIRE_EQUAL(ebb_pages_totals().used, used);
    }
    REQUIRE(ebb_check());
}

TEST(a_run_grows_into_its_free_neighbour_and_no_further) {
    struct run *runs[3];
    lay_out(runs, (size_t[]){1, 2, 1}, 3);
    const char *const start = runs[0]->start;
    REQUIRE(!run_resize(runs[0], 2 * PIECE));
    ebb_pages_give(runs[1]);
    REQUIRE(!run_resize(runs[0], 3 * PIECE + PAGE_BYTES));
    REQUIRE(run_resize(runs[0], 2 * PIECE) && run_resize(runs[0], 3 * PIECE));
    REQUIRE(runs[0]->start == start && run_end(runs[0]) == runs[2]->start);
    REQUIRE(run_resize(runs[0], PIECE));
    REQUIRE(run_take(2 * PIECE)->start == start + PIECE);
    REQUIRE(ebb_check());
}

TEST(the_last_run_grows_to_the_end_of_its_region) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){1}, 1);
    REQUIRE(!run_resize(run, run->region->size + PAGE_BYTES));
    REQUIRE(run_resize(run, run->region->size));
    run_end(run)[-1] = 1;
    REQUIRE(ebb_check());
}

TEST(the_dirty_range_is_what_was_used_and_not_purged) {
    struct run *runs[4];
    lay_out(runs, (size_t[]){1, 2, 1, 1}, 4);
    REQUIRE_EQUAL(last_request.dirty_to, last_request.dirty_from);
    const char *const dirty = runs[1]->start;
    ebb_pages_give(runs[0]);
    ebb_pages_give(runs[2]);
    purge_all();
    ebb_pages_give(runs[1]);
    const char *const start = run_take(3 * PIECE)->start;
    REQUIRE(start + last_request.dirty_from == dirty);
    REQUIRE(start + last_request.dirty_to == dirty + 2 * PIECE);
}

TEST(pages_that_failed_to_purge_stay_dirty_and_resident) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){4}, 1);
    ebb_pages_give(run);
    machine_refuse(SYSTEM_PURGE);
    purge_all();
    REQUIRE(machine_refusals() > 0);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 4 * PIECE);
    run_take(4 * PIECE);
    REQUIRE_EQUAL(last_request.dirty_to - last_request.dirty_from, 4 * PIECE);
}

TEST(the_kernel_is_not_asked_again_at_once_where_it_has_refused) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){4}, 1);
    ebb_pages_give(run);
    machine_refuse(SYSTEM_PURGE);
    for (size_t i = 0; i < 100; i++) {
        ebb_pages_give(run_take(4 * PIECE));
        sweep_with(0, SIZE_MAX, REACH_HUGE_PAGES);
    }
    REQUIRE_BETWEEN(machine_refusals(), 1, 2);
    machine.refuses = NULL;
    machine_pass_time(REFUSAL_MILLISECONDS + 100);
    sweep_with(1, SIZE_MAX, REACH_ALL);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 0);
}

TEST(growth_is_declined_until_the_caller_insists) {
    configure("");
    request_for(MAX_RUN_BYTES, PAGE_BYTES)->may_grow = false;
    REQUIRE(!ebb_pages_take(&last_request));
    REQUIRE(last_request.refusal == REFUSED_GROWTH);
    configure("limit=8M");
    REQUIRE(!ebb_pages_take(request_for(MAX_RUN_BYTES, PAGE_BYTES)));
    REQUIRE(last_request.refusal == REFUSED_BY_LIMIT);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 0);
}

TEST(without_descriptors_nothing_is_taken_and_nothing_is_lost) {
    struct run *runs[3];
    lay_out(runs, (size_t[]){2, 4, 2}, 3);
    const char *const hole = runs[1]->start;
    ebb_pages_give(runs[1]);
    machine_refuse(SYSTEM_MAP);
    while (ebb_pages_take_annex(runs[0], sizeof(struct run)))
        continue;
    REQUIRE(!ebb_pages_take(request_for(PIECE, PAGE_BYTES)));
    REQUIRE(!ebb_pages_take(request_for(8 * PIECE, PAGE_BYTES)));
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 8 * PIECE);
    machine.refuses = NULL;
    REQUIRE(run_take(4 * PIECE)->start == hole && ebb_check());
}

TEST(a_sweep_takes_only_what_is_old_and_free) {
    struct run *runs[4];
    lay_out(runs, (size_t[]){4, 4, 4, 4}, 4);
    const char *const start = runs[0]->start;
    ebb_pages_give(runs[0]);
    machine_pass_time(1000);
    ebb_clock_advance();
    ebb_pages_give(runs[2]);
    REQUIRE(sweep_with(500, SIZE_MAX, REACH_ALL).pending);
    REQUIRE_EQUAL(machine_resident_bytes(start, 4 * PIECE), 0);
    REQUIRE_EQUAL(machine_resident_bytes(start, 16 * PIECE), 12 * PIECE);
    machine_pass_time(1000);
    REQUIRE(!sweep_with(500, SIZE_MAX, REACH_ALL).pending);
    REQUIRE_EQUAL(machine_resident_bytes(start, 16 * PIECE), 8 * PIECE);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 8 * PIECE);
    REQUIRE(runs[1]->start[0] && run_end(runs[1])[-1] && runs[3]->start[0]);
}

TEST(a_sweep_of_huge_pages_stops_at_its_goal_and_leaves_scraps) {
    configure("huge_pages=off");
    struct run *const run = run_take(4 * HUGE_BYTES);
    REQUIRE(run_resize(run, PIECE));
    REQUIRE_EQUAL(sweep_with(0, HUGE_BYTES, REACH_WHOLE).goal, 0);
    REQUIRE_EQUAL(ebb_pages_idle_bytes(), 3 * HUGE_BYTES - PIECE);
    sweep_with(0, SIZE_MAX, REACH_WHOLE);
    REQUIRE_EQUAL(ebb_pages_idle_bytes(), HUGE_BYTES - PIECE);
}

static struct run *taken_late;

static bool take_meanwhile(enum system_call kind) {
    if (kind == SYSTEM_PURGE && !taken_late && !lock_is_held(&HEAP->lock)) {
        machine.refuses = NULL;
        taken_late = run_take(4 * PIECE);
        memset(taken_late->start, 2, taken_late->size);
    }
    return false;
}

TEST(pages_under_a_purge_are_given_to_nobody) {
    struct run *runs[2];
    lay_out(runs, (size_t[]){4, 1}, 2);
    const char *const start = runs[0]->start;
    ebb_pages_give(runs[0]);
    machine.refuses = take_meanwhile;
    purge_all();
    REQUIRE(taken_late && !memchr(taken_late->start, 0, taken_late->size));
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 5 * PIECE);
    REQUIRE(run_take(4 * PIECE)->start == start && last_request.dirty_to == 0 && ebb_check());
}

/* Each page has its taker's mark, and reads as zeros wherever the request says so. */
static void take_mark_and_give(size_t member) {
    struct run *held[8] = {0};
    for (size_t step = 0; step < effort(1200) + COUNT_OF(held); step++) {
        struct run **const run = &held[step % COUNT_OF(held)];
        for (size_t at = 0; *run && at < (*run)->size; at += PAGE_BYTES)
            REQUIRE_EQUAL((uint8_t)(*run)->start[at], member + 1);
        if (*run)
            ebb_pages_give(*run);
        if (step >= effort(1200))
            continue;
        *run = run_take_at(member % 2, align_up(MIN_RUN_BYTES + random_magnitude(MIB), PAGE_BYTES));
        for (size_t at = 0; at < (*run)->size; at += PAGE_BYTES) {
            REQUIRE((at >= last_request.dirty_from && at < last_request.dirty_to) ||
                    (*run)->start[at] == 0);
            (*run)->start[at] = (char)(member + 1);
        }
        if (random_below(4) == 0)
            purge_all();
        if (random_below(32) == 0)
            ebb_trim();
    }
}

TEST_VARIANTS(purges_that_race_with_takers_and_each_other_harm_no_run, PAGE_SIZES) {
    machine_choose_pages(variant);
    actors_take_stage();
    use_shards(2);
    crew_start(4, take_mark_and_give);
    crew_stop();
    REQUIRE(heap_stats().purges > 0);
    assert_heap_drains();
}

TEST(a_region_loses_its_tail_and_then_goes_altogether) {
    struct run *run = NULL;
    lay_out(&run, (size_t[]){1}, 1);
    const char *const start = run->start;
    REQUIRE(run_resize(run, 2 * HUGE_BYTES) && run_resize(run, HUGE_BYTES));
    ebb_reclaim_trim(true);
    REQUIRE_EQUAL(HEAP->reserved, HUGE_BYTES);
    REQUIRE_EQUAL(ebb_pages_locate(start + PIECE), LIES_IN_RUN);
    REQUIRE_EQUAL(ebb_pages_locate(start + HUGE_BYTES), LIES_ELSEWHERE);
    REQUIRE(start[0] == 1 && ebb_check());
    ebb_pages_give(run);
    REQUIRE_EQUAL(ebb_pages_locate(start), LIES_FREE);
    ebb_reclaim_trim(false);
    REQUIRE(!ebb_regions_contain(start));
    REQUIRE_EQUAL(HEAP->reserved | HEAP->committed, 0);
}

/* Huge pages are what can make memory resident without the program's touching it. */
TEST(no_page_that_counts_as_fresh_is_resident) {
    struct run *runs[48] = {0};
    skip_if_emulated("an emulator's mincore refuses memory that is only reserved");
    actors_take_stage();
    for (size_t step = 0; step < effort(300); step++) {
        struct run **const run = &runs[random_below(COUNT_OF(runs))];
        if (*run)
            ebb_pages_give(*run);
        *run = run_take(align_up(MIN_RUN_BYTES + random_magnitude(4 * MIB), PIECE));
        (*run)->start[align_down((*run)->size / 2, PAGE_BYTES)] = 1;
        if (step % 16 == 0)
            purge_all();
        heap_lock(HEAP);
        LIST_EACH (at, &HEAP->regions) {
            struct region *const region = region_of(at);
            for (char *start = region->base; start < region->base + region->size;
                 start += HUGE_BYTES) {
                const struct makeup makeup =
                    ebb_space_makeup(region, (struct extent){start, HUGE_BYTES});
                REQUIRE_AT_MOST(machine_resident_bytes(start, HUGE_BYTES),
                                makeup.used + makeup.idle);
            }
        }
        heap_unlock(HEAP);
    }
    REQUIRE(ebb_check());
}
