/* Seeded random sequences of all calls, against the model. */
#include "central/shard.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"
#include "support/model.h"
#include "support/script.h"

#define SCRIPT_BYTES 30000

static void play(uint64_t number, struct script script) {
    script.length = effort(script.length ? script.length : SCRIPT_BYTES);
    script_play_random((chosen_seed() * 16 + number) * 16 + variant, script);
}

static void run_with(const char *options, uint64_t number, struct script script) {
    actors_take_stage();
    configure(options);
    play(number, script);
    REQUIRE(heap_stats().refills > 0);
    script_end();
    assert_heap_drains();
}

TEST(random_calls_match_the_model) {
    run_with("", 0, (struct script){0});
    REQUIRE(heap_stats().coalesces > 0);
}

TEST_VARIANTS(random_calls_match_the_model_while_options_change, PAGE_SIZES) {
    machine_choose_pages(variant);
    run_with("", 1, (struct script){.changes_options = true, .uses_heaps = true});
}

TEST(random_calls_match_the_model_with_one_shard_and_no_delay) {
    run_with("shards=1,decay=0,huge_pages=off", 2, (struct script){0});
    REQUIRE_EQUAL(heap_stats().cross_thread_batches, 0);
}

TEST(random_calls_match_the_model_at_a_limit) {
    run_with("limit=4M", 3, (struct script){.uses_heaps = true});
    REQUIRE(heap_stats().limit_hits > 0);
}

TEST(random_calls_match_the_model_while_sampled) {
    REQUIRE(ebb_profile_start(4 * KIB));
    run_with("", 4, (struct script){.uses_heaps = true});
}

TEST(random_calls_across_named_heaps_match_the_model) {
    run_with("", 5, (struct script){.uses_heaps = true});
    REQUIRE(ebb_named_heaps > 0);
}

static void play_on_in_child(void *round) {
    model_audit();
    play(*(uint64_t *)round, (struct script){.length = SCRIPT_BYTES / 16, .uses_heaps = true});
    script_end();
    assert_heap_drains();
}

TEST(random_calls_match_the_model_on_both_sides_of_forks) {
    if (!never_had_threads())
        skip_because("with this libc, a child takes the actors' caches for those of lost threads");
    actors_take_stage();
    configure("huge_pages=off");
    for (uint64_t round = 8; round < 16; round += 2) {
        play(round + 1, (struct script){.length = SCRIPT_BYTES / 8, .uses_heaps = true});
        REQUIRE_EQUAL(status_of_child(play_on_in_child, &round), 0);
    }
    script_end();
    assert_heap_drains();
}

/* The kernel maps downwards from the window's table, so this edge falls inside an early region. */
TEST(random_calls_match_the_model_across_the_edge_of_the_maps_window) {
    const uintptr_t table = (uintptr_t)(ebb_map_window.end - WINDOW_BYTES / UNIT_BYTES);
    const uintptr_t edge = align_down(table - 12 * MIB, HUGE_BYTES);
    if (edge <= WINDOW_BYTES)
        skip_because("the heap lies too low for the window to be moved down");
    ebb_map_place_window(edge);
    run_with("", 7, (struct script){.uses_heaps = true});
}
