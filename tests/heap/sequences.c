/* Seeded random sequences of all calls, against the model. */
#include "pages/map.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/machine.h"
#include "support/runner.h"
#include "support/script.h"

#define SCRIPT_BYTES 30000

static void run_with(const char *options, uint64_t variant, bool changes_options) {
    actors_take_stage();
    configure(options);
    script_run_random(test_seed() * 16 + variant, effort(SCRIPT_BYTES), changes_options);
    assert_true(heap_stats().refills > 0);
    assert_heap_drains();
}

TEST(random_calls_match_the_model) {
    run_with("", 0, false);
    assert_true(heap_stats().coalesces > 0);
}

TEST(random_calls_match_the_model_while_options_change) {
    run_with("", 1, true);
}

TEST(random_calls_match_the_model_with_one_shard_and_no_delay) {
    run_with("shards=1,decay=0,huge_pages=off", 2, false);
    assert_int_equal(heap_stats().cross_thread_batches, 0);
}

TEST(random_calls_match_the_model_at_a_limit) {
    run_with("limit=4M", 3, false);
    assert_true(heap_stats().limit_hits > 0);
}

TEST(random_calls_match_the_model_while_sampled) {
    run_with("profile_rate=4K", 4, false);
    assert_true(ebb_profile_start(0));
    script_run_random(test_seed(), effort(SCRIPT_BYTES / 2), false);
    assert_heap_drains();
}

TEST(random_calls_match_the_model_on_pages_of_16_kib) {
    machine.page_size = 16 * KIB;
    run_with("", 5, true);
}

TEST(random_calls_match_the_model_on_pages_of_64_kib) {
    machine.page_size = 64 * KIB;
    run_with("", 6, true);
}

/* The kernel maps downwards from the window's table, so this edge falls inside an early region. */
TEST(random_calls_match_the_model_across_the_edge_of_the_maps_window) {
    const uintptr_t table = (uintptr_t)(ebb_map_window.end - WINDOW_BYTES / UNIT_BYTES);
    const uintptr_t edge = align_down(table - 12 * MIB, HUGE_BYTES);
    if (edge <= WINDOW_BYTES)
        skip_because("the heap lies too low for the window to be moved down");
    ebb_map_place_window(edge);
    run_with("", 7, false);
}
