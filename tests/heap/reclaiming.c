/* When memory goes back, on a clock that the tests move. */
#include <time.h>

#include "cache/cache.h"
#include "central/chunk.h"
#include "os/kernel.h"
#include "pages/run.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"
#include "reclaim/retention.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"

/* Longer than the default, with which a process without a reclaimer gives back as it frees. */
#define DECAY 1200
#define WAVE_BLOCKS 16
#define WAVE_BYTES (WAVE_BLOCKS * 4 * MIB)

static struct block blocks[8192];

static void begin(const char *options) {
    actors_take_stage();
    configure("huge_pages=off,decay=1200ms");
    configure(options);
    /* No run is to be mapped anew as it is freed. */
    ebb_runs_fix_threshold(SIZE_MAX);
}

static void wave_of(size_t count, size_t size) {
    blocks_fill(blocks, count, size);
    blocks_free(blocks, count);
}

static void wave(void) {
    wave_of(WAVE_BLOCKS, WAVE_BYTES / WAVE_BLOCKS);
}

/* Goes by age alone, as the ticks of a reclaimer thread do. Returns what the last one did. */
static bool tick_for(size_t milliseconds) {
    bool pending = true;
    for (size_t passed = 0; passed < milliseconds; passed += ebb_reclaim_tick_interval()) {
        machine_pass_time(ebb_reclaim_tick_interval());

        pending = ebb_reclaim_tick();
    }
    return pending;
}

static void assert_all_kinds_decay(void) {
    act_as(1);
    wave_of(2000, 500);
    wave_of(8, 100 * KIB);
    wave_of(2, 3 * MIB);
    act_as(0);
    const size_t returned = gauge(GAUGE_RETURNED);
    REQUIRE(tick_for(DECAY / 2));
    REQUIRE_EQUAL(gauge(GAUGE_RETURNED), returned);
    tick_for(ebb_reclaim_horizon());
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 0);
    REQUIRE(!tick_for(DECAY));
    REQUIRE(ebb_check());
}

TEST(memory_of_every_kind_is_kept_for_the_delay_and_then_goes) {
    begin("");
    assert_all_kinds_decay();
}

TEST(decay_works_across_the_wrap_of_the_clock) {
    begin("");
    machine_pass_time(UINT32_MAX - heap_time() - DECAY / 4);
    assert_all_kinds_decay();
}

TEST(address_space_and_descriptors_follow_the_memory) {
    begin("");
    wave_of(4096, 2000);
    wave();
    const size_t metadata = gauge(GAUGE_METADATA);
    tick_for((size_t)DECAY * 4 * MAX_DELAY_FACTOR);
    REQUIRE_EQUAL(heap_stats().free_run_bytes, 0);
    REQUIRE(gauge(GAUGE_METADATA) < metadata / 2);
}

TEST(with_decay_off_only_a_trim_gives_memory_back) {
    begin("decay=off");
    wave();
    REQUIRE(!tick_for(3600 * (size_t)DECAY));
    REQUIRE_EQUAL(gauge(GAUGE_RETURNED), 0);
    const size_t resident = gauge(GAUGE_RESIDENT);
    REQUIRE_EQUAL(ebb_trim(), resident);
    REQUIRE_EQUAL(ebb_trim(), 0);
}

static void assert_waves_are_learnt(size_t count, size_t size) {
    begin("");
    size_t returned = 0;
    for (size_t i = 0; i < 8; i++) {
        wave_of(count, size);
        returned = i < 3 ? gauge(GAUGE_RETURNED) : returned;
        tick_for(2 * (size_t)DECAY);
    }
    REQUIRE(returned > 0);
    REQUIRE(gauge(GAUGE_RETURNED) - returned < count * size / 4);
    REQUIRE_BETWEEN(ebb_retention_min_age(false), 2 * DECAY, MAX_DELAY_FACTOR * DECAY);
    tick_for(600 * (size_t)DECAY);
    REQUIRE_EQUAL(ebb_retention_min_age(false), DECAY);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 0);
}

TEST(waves_of_runs_lengthen_the_delay_and_calm_restores_it) {
    assert_waves_are_learnt(WAVE_BLOCKS, WAVE_BYTES / WAVE_BLOCKS);
}

TEST(waves_of_small_blocks_lengthen_the_delay) {
    assert_waves_are_learnt(512, 32 * KIB);
}

TEST(small_waves_lengthen_the_delay) {
    assert_waves_are_learnt(512, 6 * KIB);
}

TEST(waves_far_apart_leave_the_delay_alone) {
    begin("");
    for (size_t i = 0; i < 4; i++) {
        wave();
        tick_for((size_t)DECAY * 2 * MAX_DELAY_FACTOR);
        REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 0);
    }
    wave();
    tick_for(1);
    REQUIRE_EQUAL(ebb_retention_min_age(false), DECAY);
}

TEST(a_thread_that_stays_on_the_fast_path_still_gives_back_what_it_freed) {
    begin("");
    wave_of(1, 64);
    wave();
    for (size_t passed = 0; passed < 10 * (size_t)DECAY; passed += 10) {
        machine_pass_time(10);
        wave_of(1, 64);
    }
    REQUIRE(gauge(GAUGE_RESIDENT) < MIB);
    REQUIRE_EQUAL(cache_attention(ebb_own_cache) & ATTENTION_WATCHING, 0);
}

TEST(a_lone_process_gives_back_runs_as_it_frees_and_keeps_what_it_fetches_again) {
    begin("decay=1s");
    wave_of(8, 4 * MIB);
    REQUIRE(gauge(GAUGE_RESIDENT) <= FLOOR_BYTES);
    wave_of(8, 4 * MIB);
    const size_t returned = gauge(GAUGE_RETURNED);
    wave_of(8, 4 * MIB);
    REQUIRE_EQUAL(gauge(GAUGE_RETURNED), returned);
    ebb_trim();
    wave_of(8, 4 * MIB);
    REQUIRE(gauge(GAUGE_RESIDENT) <= FLOOR_BYTES);
}

TEST(the_ticks_of_a_lone_process_leave_what_it_has_fetched_again) {
    begin("decay=1s");
    wave_of(8, 4 * MIB);
    wave_of(8, 4 * MIB);
    wave_of(24, 4 * MIB);
    for (size_t tick = 0; tick < 100; tick++) {
        machine_pass_time(DECAY);
        ebb_clock_advance();
        ebb_reclaim_slice();
    }
    REQUIRE_BETWEEN(gauge(GAUGE_RESIDENT), 30 * MIB, 34 * MIB);
}

/* What is free and resident after so many waves, far apart. */
static size_t kept_after(size_t waves, size_t bytes) {
    for (size_t i = 0; i < waves; i++) {
        machine_pass_time(60000);
        wave_of(bytes / MIB, MIB);
    }
    return gauge(GAUGE_RESIDENT);
}

TEST(a_lone_process_keeps_no_more_than_it_has_needed_twice_and_a_bounded_amount) {
    begin("decay=1s");
    kept_after(4, 4 * MIB);
    REQUIRE_AT_MOST(kept_after(1, MAX_NEED), MAX_NEED / 4);
    REQUIRE_AT_MOST(kept_after(3, 2 * MAX_NEED), MAX_NEED + MAX_NEED / 8);
}

TEST(a_child_of_fork_with_little_to_do_keeps_little) {
    begin("decay=1s");
    ebb_reclaim_reset_in_child();
    REQUIRE_AT_MOST(kept_after(6, 8 * CHILD_NEED), 2 * CHILD_NEED);
}

TEST(with_no_delay_nothing_is_kept_but_what_the_program_asks_for) {
    begin("decay=0");
    REQUIRE_AT_MOST(kept_after(4, 32 * MIB), FLOOR_BYTES);
    ebb_retention_wish(WISH_THRESHOLD, 6 * MIB);
    ebb_retention_wish(WISH_PAD, 2 * MIB);
    REQUIRE_BETWEEN(kept_after(1, 32 * MIB), 8 * MIB - HUGE_BYTES, 8 * MIB + HUGE_BYTES);
}

TEST(above_the_soft_limit_a_loop_keeps_a_small_working_set) {
    begin("decay=1s,soft_limit=128M,sandbox=on");
    const struct block large = block_new(200 * MIB);
    kept_after(3, 4 * MIB);
    const size_t returned = gauge(GAUGE_RETURNED);
    kept_after(3, 4 * MIB);
    REQUIRE_EQUAL(gauge(GAUGE_RETURNED), returned);
    REQUIRE_AT_MOST(kept_after(3, 64 * MIB),
                    large.size + 128 * MIB / OVERFULL_SHARE + 2 * HUGE_BYTES);
}

TEST(holes_in_chunks_wait_for_a_tick) {
    begin("decay=1s");
    blocks_fill(blocks, COUNT_OF(blocks), 2 * KIB);
    const size_t resident = gauge(GAUGE_RESIDENT);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        if (blocks[i].start != map_chunk(blocks[i].start)->first)
            block_free(&blocks[i]);
    REQUIRE(gauge(GAUGE_RESIDENT) >= resident - FLOOR_BYTES);
    tick_for(ebb_reclaim_horizon());
    REQUIRE(gauge(GAUGE_RESIDENT) <= resident / 4 || ebb_kernel_page_size() > PAGE_BYTES);
    assert_heap_holds(blocks, COUNT_OF(blocks));
}

TEST(a_steady_load_never_drains_and_a_falling_one_does_until_it_rises) {
    begin("decay=1s");
    blocks_fill(blocks, COUNT_OF(blocks), KIB);
    for (size_t step = 0; step < effort(50000); step++) {
        struct block *const block = &blocks[random_below(COUNT_OF(blocks))];
        block_free(block);
        *block = block_new(1 + random_below(2 * KIB));
        REQUIRE(!ebb_own_cache->owner.is_draining);
    }
    blocks_free(blocks, COUNT_OF(blocks));
    REQUIRE(ebb_own_cache->owner.is_draining);
    REQUIRE(gauge(GAUGE_RESIDENT) <= MIB);
    blocks_fill(blocks, COUNT_OF(blocks), KIB);
    REQUIRE(!ebb_own_cache->owner.is_draining);
}

TEST(what_one_shard_has_freed_serves_another_before_the_heap_grows) {
    begin("decay=off");
    use_shards(ACTORS);
    for (size_t actor = 0; actor < ACTORS; actor++) {
        act_as(actor);
        wave_of(64, 256 * KIB);
    }
    REQUIRE(gauge(GAUGE_RESIDENT) < 2 * 64 * 256 * KIB);
}

TEST(free_pages_of_the_wrong_shape_go_back_when_the_heap_grows) {
    begin("decay=off");
    wave();
    const struct block large = block_new(WAVE_BYTES);
    REQUIRE(gauge(GAUGE_RESIDENT) < WAVE_BYTES / 4 * 7);
    assert_heap_holds(&large, 1);
}

TEST(above_the_soft_limit_free_memory_goes_at_once) {
    begin("decay=off,soft_limit=8M");
    /* Or the heap would find out that most of these blocks is untouched. */
    configure("sandbox=on");
    blocks_fill(blocks, 32, MIB);
    for (size_t live = 31; live > 8; live--) {
        block_free(&blocks[live]);
        REQUIRE_AT_MOST(gauge(GAUGE_RESIDENT),
                        live * map_run(blocks[0].start)->size + 2 * HUGE_BYTES);
    }
}

TEST(the_limit_holds_for_every_size_and_the_heap_recovers) {
    begin("limit=16M");
    size_t actor = 0;
    for (size_t size = 3000; size < 2 * MIB; size *= 5) {
        size_t count = 0;
        act_as(actor++);
        for (; block_allocate(&blocks[count], CALL_MALLOC, size, 1); count++)
            REQUIRE(footprint() <= 17 * MIB);
        REQUIRE(count * size >= 12 * MIB);
        REQUIRE_EQUAL(heap_stats().limit_hits, actor);
        blocks_free(blocks, count);
    }
    assert_heap_drains();
}

TEST(defragmenting_ends_and_leaves_dense_chunks) {
    begin("");
    blocks_fill(blocks, COUNT_OF(blocks), 500);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        if (random_below(10) > 0)
            block_free(&blocks[i]);
    for (size_t pass = 0, moved = 1; moved > 0; pass++) {
        REQUIRE(pass < 50);
        moved = 0;
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            moved += block_defrag(&blocks[i]);
    }
    ebb_trim();
    assert_heap_holds(blocks, COUNT_OF(blocks));
    REQUIRE(gauge(GAUGE_RESIDENT) <= heap_stats().live_bytes / 4 * 5 + 128 * KIB);
}

static void nap(void) {
    nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL);
}

/* On the real clock. The runner's deadline ends a wait that would not. */
TEST(the_reclaimer_thread_works_unprompted_and_follows_its_option) {
    for (size_t round = 0; round < 2; round++) {
        while (!ebb_reclaimer_is_running())
            configure("background=on,decay=20ms,huge_pages=off");
        wave_of(1000, 500);
        while (gauge(GAUGE_RESIDENT) > 0)
            nap();
        configure("background=off");
        while (ebb_reclaimer_is_running())
            nap();
    }
    assert_heap_drains();
}
