/* The policy for what goes back in free, on a made-up heap and clock. */
#include "reclaim/retention.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/machine.h"
#include "support/runner.h"

#define STEP (256 * KIB)
#define SWING (32 * MIB)

/* What is kept whatever the pause, and a swing well beyond that. */
#define LASTING (64 * MIB)
#define BIG_SWING (256 * MIB)

#define MINUTE 60000

static size_t free_bytes;
static bool is_pressed;

static void pass_time(uint64_t milliseconds) {
    machine_pass_time(milliseconds);
    ebb_clock_advance();
}

static void judge(void) {
    const size_t in_use = is_pressed ? 0 : excess(ebb_usage_own_bytes(), free_bytes);
    const size_t goal =
        excess(free_bytes, ebb_retention_keep(true, is_pressed) + ebb_retention_margin(in_use));
    free_bytes -= goal;
    ebb_usage_note_returned(goal);
}

/* Returns the bytes that had to be faulted in. */
static size_t allocate(size_t bytes) {
    size_t faulted = 0;
    for (size_t done = 0; done < bytes; done += STEP) {
        const size_t fresh = excess(STEP, free_bytes);
        free_bytes -= STEP - fresh;
        ebb_usage_add_resident(fresh);
        faulted += fresh;
        if (fresh > 0)
            judge();
    }
    return faulted;
}

static void release(size_t bytes) {
    for (size_t done = 0; done < bytes; done += STEP) {
        free_bytes += STEP;
        judge();
    }
}

/* Returns what the last round had to fault in. */
static size_t loop(size_t rounds, size_t bytes, uint64_t pause) {
    size_t faulted = 0;
    for (size_t round = 0; round < rounds; round++) {
        pass_time(pause);
        faulted = allocate(bytes);
        release(bytes);
    }
    return faulted;
}

TEST(without_a_loop_only_a_small_share_of_the_live_bytes_is_kept) {
    actors_take_stage();
    allocate(GIB);
    for (size_t live = GIB; live > 0; live -= STEP) {
        release(STEP);
        assert_true(free_bytes <= FLOOR_BYTES + (live - STEP) / 16);
    }
}

TEST(what_was_fetched_again_is_kept_whatever_the_pause) {
    actors_take_stage();
    loop(1, SWING, MINUTE);
    assert_true(free_bytes <= FLOOR_BYTES);
    loop(1, SWING, MINUTE);
    for (size_t round = 0; round < 10; round++)
        assert_int_equal(loop(1, SWING, MINUTE), 0);
}

TEST(a_child_of_fork_needs_a_fourth_time) {
    actors_take_stage();
    ebb_reclaim_reset_in_child();
    loop(3, SWING, 10);
    assert_true(free_bytes <= SWING / 16);
    loop(1, SWING, 10);
    assert_int_equal(loop(10, SWING, 10), 0);
}

TEST(a_big_swing_twice_is_no_loop_and_three_times_is) {
    actors_take_stage();
    loop(2, BIG_SWING, 10);
    assert_in_range(free_bytes, LASTING, LASTING + FLOOR_BYTES);
    loop(1, BIG_SWING, 10);
    for (size_t round = 0; round < 10; round++)
        assert_true(loop(1, BIG_SWING, 10) <= MIB);
}

TEST(big_swings_that_are_far_apart_are_no_loop) {
    actors_take_stage();
    loop(10, BIG_SWING, MINUTE);
    assert_true(free_bytes <= LASTING + FLOOR_BYTES);
}

TEST(what_a_big_loop_earned_lapses_while_its_memory_is_in_use) {
    actors_take_stage();
    loop(10, BIG_SWING, 10);
    allocate(BIG_SWING);
    pass_time(MINUTE);
    release(BIG_SWING);
    assert_true(free_bytes <= LASTING + FLOOR_BYTES);
}

TEST(no_more_is_kept_than_the_loop_has_needed) {
    actors_take_stage();
    loop(100, 4 * MIB, 10);
    loop(1, SWING, 10);
    assert_in_range(free_bytes, 4 * MIB, 4 * MIB + FLOOR_BYTES);
}

TEST(a_load_that_wanders_soon_stops_taking_faults) {
    actors_take_stage();
    uint64_t random = test_seed();
    size_t faulted = 0, above = SWING / 2;
    allocate(SWING + above);
    for (size_t step = 0; step < 2000; step++) {
        const size_t next = next_random(&random) % (SWING / 2 / STEP) * STEP;
        faulted += allocate(excess(next, above));
        release(excess(above, next));
        above = next;
    }
    assert_true(faulted <= SWING / 2);
    release(SWING + above);
    assert_true(free_bytes <= SWING / 2 + FLOOR_BYTES);
}

/* A thread that gives memory back lowers one gauge before it raises the other. */
TEST(a_look_in_the_middle_of_another_threads_purge_finds_nothing_fetched_again) {
    actors_take_stage();
    ebb_usage_add_resident(SWING);
    ebb_retention_keep(true, false);
    gauge_subtract(GAUGE_RESIDENT, SWING);
    ebb_retention_keep(true, false);
    ebb_gauge_add(GAUGE_RETURNED, SWING);
    assert_int_equal(ebb_retention_keep(true, false), 0);
}

TEST(with_no_delay_nothing_is_kept_for_a_loop) {
    actors_take_stage();
    configure("decay=0");
    loop(10, SWING, 10);
    assert_true(free_bytes <= FLOOR_BYTES);
}

TEST(a_trim_forgets_the_loop) {
    actors_take_stage();
    loop(10, SWING, 10);
    ebb_retention_forget();
    judge();
    assert_true(free_bytes <= FLOOR_BYTES);
}

TEST(what_the_program_asks_for_is_kept_without_a_loop_but_not_above_the_soft_limit) {
    actors_take_stage();
    ebb_retention_wish(WISH_THRESHOLD, 6 * MIB);
    ebb_retention_wish(WISH_PAD, 2 * MIB);
    loop(1, SWING, 10);
    assert_in_range(free_bytes, 8 * MIB, 8 * MIB + FLOOR_BYTES);
    assert_int_equal(ebb_retention_keep(false, false), 8 * MIB);
    configure("soft_limit=64M");
    assert_int_equal(ebb_retention_keep(false, true), 64 * MIB / 20);
}

TEST(above_the_soft_limit_a_loop_keeps_a_small_working_set) {
    actors_take_stage();
    configure("soft_limit=128M");
    is_pressed = true;
    allocate(200 * MIB);
    assert_int_equal(loop(10, 4 * MIB, 10), 0);
    loop(10, SWING, 10);
    assert_in_range(free_bytes, 4 * MIB, 9 * MIB);
}

TEST(a_child_is_allowed_nothing_for_what_it_inherited) {
    actors_take_stage();
    allocate(GIB);
    ebb_reclaim_reset_in_child();
    loop(1, SWING, 10);
    assert_true(free_bytes <= FLOOR_BYTES);
}

TEST(a_heap_that_keeps_outgrowing_its_ceiling_is_left_its_holes) {
    assert_in_range(ebb_retention_ceiling(SWING, SWING / 2), SWING, SWING + SWING / 4);
    assert_int_equal(ebb_retention_ceiling(SWING, 2 * SWING), SIZE_MAX);
}

TEST(a_tick_breaks_huge_pages_for_less_than_a_free_does) {
    assert_false(ebb_retention_wants_holes(SWING / 16, SWING, false));
    assert_true(ebb_retention_wants_holes(SWING / 4, SWING, false));
    assert_false(ebb_retention_wants_holes(SWING / 4, SWING, true));
    assert_true(ebb_retention_wants_holes(SWING, SWING, true));
}

TEST(the_budget_for_caches_follows_the_heap_within_the_soft_limit) {
    actors_take_stage();
    assert_int_equal(kept_budget(), 6 * MIB);
    ebb_usage_add_resident(GIB);
    ebb_retention_set_budget();
    assert_int_equal(kept_budget(), 6 * MIB + GIB / 8);
    configure("soft_limit=64M");
    assert_int_equal(kept_budget(), MIB);
    ebb_usage_add_resident(-GIB);
    ebb_retention_set_budget();
    assert_int_equal(kept_budget(), 4 * MIB);
}
