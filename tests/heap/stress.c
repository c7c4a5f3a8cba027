/* Real threads against each other and against the reclaimer. */

#include <sched.h>

#include "cache/registry.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/crowd.h"
#include "support/machine.h"

static struct ebb_stats trade(const char *options, size_t workers) {
    configure(options);
    const struct ebb_stats stats = crowd_run(
        (struct crowd){.workers = workers, .steps = effort(600000) / workers, .largest = 2 * MIB});
    REQUIRE(stats.refills > 0);
    return stats;
}

TEST(threads_trade_blocks_through_queues_and_central_lists) {
    REQUIRE(trade("shards=3", 6).cross_thread_batches > 0);
}

TEST(threads_that_share_one_shard_need_no_queue) {
    REQUIRE_EQUAL(trade("shards=1", 6).cross_thread_batches, 0);
}

TEST(threads_trade_blocks_among_many_shards) {
    use_shards(64);
    REQUIRE(trade("", MAX_WORKERS).cross_thread_batches > 0);
}

/* A thread moves only if it shares its shard, and in a slow call that no fork turns away. So none
 * goes on before one has moved. */
static void crowd_own_shard(void) {
    for (crowd_shard(ebb_own_cache->home); shard_count() <= FIRST_SHARDS;
         crowd_shard(ebb_own_cache->home)) {
        ebb_free(ebb_malloc(2 * MIB));
        sleep_milliseconds(1);
    }
}

TEST(threads_move_to_new_shards_while_others_trade_trim_and_fork) {
    configure("shards=8,background=off,huge_pages=off");
    crowd_run((struct crowd){.workers = 10,
                             .steps = effort(12000),
                             .largest = 256 * KIB,
                             .habit = crowd_own_shard,
                             .meddlers = {meddle_by_trimming, meddle_by_forking}});
    REQUIRE(shard_count() > FIRST_SHARDS);
}

static void resize_large_blocks(void) {
    struct block block = block_new(MAX_RUN_BYTES + 1 + random_below(MAX_RUN_BYTES));
    REQUIRE(block_resize(&block, 2 * MIB + random_below(3 * MAX_RUN_BYTES)));
    block_free(&block);
}

TEST(threads_map_move_and_unmap_large_blocks) {
    configure("huge_pages=off,decay=0");
    crowd_run((struct crowd){
        .workers = 1,
        .steps = effort(60000),
        .largest = 4 * MIB,
        .meddlers = {resize_large_blocks, resize_large_blocks, meddle_by_inspecting}});
}

TEST(threads_come_and_go) {
    configure("decay=0");
    const struct ebb_stats stats = crowd_run((struct crowd){.workers = 4,
                                                            .steps = effort(40000),
                                                            .lives = effort(100),
                                                            .largest = 256 * KIB,
                                                            .meddlers = {meddle_by_ticking}});
    REQUIRE_EQUAL(stats.thread_caches, 1);
}

static void reclaim_without_pause(const char *options) {
    configure(options);
    const struct ebb_stats stats =
        crowd_run((struct crowd){.workers = 4,
                                 .steps = effort(50000),
                                 .largest = 256 * KIB,
                                 .meddlers = {meddle_by_trimming, meddle_by_ticking}});
    REQUIRE(stats.purges > 0 && stats.refills > 0);
}

TEST(a_reclaimer_without_pause_harms_no_block) {
    reclaim_without_pause("decay=0,background=on");
    REQUIRE(ebb_reclaimer_is_running());
}

TEST(a_reclaimer_without_pause_harms_no_block_in_one_shard) {
    reclaim_without_pause("decay=0,shards=1");
}

TEST(a_reclaimer_without_pause_harms_no_block_in_many_shards) {
    use_shards(64);
    reclaim_without_pause("decay=0");
}

TEST(threads_work_on_above_the_soft_limit) {
    configure("soft_limit=1M");
    const struct ebb_stats stats =
        crowd_run((struct crowd){.workers = 4, .steps = effort(30000), .largest = MIB});
    REQUIRE(stats.purges > 0);
}

static void change_options(void) {
    static const char *const choices[] = {
        "background=on,decay=0",
        "shards=2,huge_pages=off",
        "soft_limit=2M,sandbox=on",
        "background=off,sandbox=off,free_tags=off",
        "shards=9,soft_limit=auto,free_tags=on",
        "decay=20ms,huge_pages=on",
    };
    for (size_t i = 0; i < COUNT_OF(choices); i++) {
        configure(choices[i]);
        if (i % 3 == 0)
            REQUIRE(ebb_profile_start(64 * KIB));
        else if (i % 3 == 2)
            ebb_profile_stop();
        meddle_by_inspecting();
    }
}

TEST(the_heap_is_sound_whenever_it_is_inspected_or_configured) {
    crowd_run((struct crowd){.workers = 3,
                             .steps = effort(20000),
                             .lives = 8,
                             .uses_heaps = true,
                             .largest = MIB,
                             .meddlers = {change_options, meddle_by_inspecting}});
}

TEST(children_of_a_busy_process_inherit_a_sound_heap) {
    configure("background=off,decay=0,huge_pages=off");
    crowd_run((struct crowd){.workers = 3,
                             .steps = effort(40000),
                             .largest = 256 * KIB,
                             .meddlers = {meddle_by_forking, meddle_by_trimming}});
}

TEST_VARIANTS(threads_share_create_and_end_named_heaps_while_memory_goes_back, PAGE_SIZES) {
    machine_choose_pages(variant);
    configure("decay=0,huge_pages=off");
    crowd_run((struct crowd){.workers = 6,
                             .steps = effort(20000),
                             .lives = variant == 1 ? 5 : 1,
                             .largest = 256 * KIB,
                             .uses_heaps = true,
                             .meddlers = {meddle_by_trimming, meddle_by_ticking}});
}

TEST(threads_use_named_heaps_across_forks) {
    configure("background=off,huge_pages=off");
    crowd_run((struct crowd){.workers = 4,
                             .steps = effort(20000),
                             .largest = 256 * KIB,
                             .uses_heaps = true,
                             .meddlers = {meddle_by_forking, meddle_by_ticking}});
}

static void work_until_stopped(size_t member) {
    struct block held[32] = {0};
    (void)member;
    while (crew_is_working()) {
        blocks_fill(held, COUNT_OF(held), 1 + random_magnitude(64 * KIB));
        blocks_free(held, COUNT_OF(held));
        /* With few cores, a thread that is preempted inside a lock holds the trim up for long. */
        sched_yield();
    }
}

/* The threads stop only after the trims, so one that chases them hangs. */
TEST(a_trim_ends_amid_64_busy_threads_in_as_many_shards) {
    configure("huge_pages=off");
    use_shards(64);
    crew_start(64, work_until_stopped);
    while (ebb_registry_threads() <= 64)
        sleep_milliseconds(1);
    for (size_t i = 0; i < 3; i++)
        ebb_trim();
    crew_stop();
    assert_heap_drains();
}
