/* Real threads against each other and against the reclaimer. */
#include <sched.h>

#include "central/central.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/crowd.h"
#include "support/runner.h"

static struct ebb_stats trade(const char *options, size_t workers) {
    configure(options);
    const struct ebb_stats stats = crowd_run(
        (struct crowd){.workers = workers, .steps = effort(600000) / workers, .largest = 2 * MIB});
    assert_true(stats.refills > 0);
    return stats;
}

TEST(threads_trade_blocks_through_queues_and_central_lists) {
    assert_true(trade("shards=auto", 6).cross_thread_batches > 0);
}

TEST(threads_that_share_one_shard_need_no_queue) {
    assert_int_equal(trade("shards=1", 6).cross_thread_batches, 0);
}

TEST(threads_trade_blocks_among_many_shards) {
    use_shards(64);
    assert_true(trade("", MAX_WORKERS).cross_thread_batches > 0);
}

static void crowd_all_shards(void) {
    for (uint32_t shard = 0; shard < shard_count(); shard++)
        crowd_shard(shard);
    sched_yield();
}

TEST(threads_move_to_new_shards_while_others_trade_trim_and_fork) {
    configure("shards=8,background=off,huge_pages=off");
    /* On few cores the workers may be done before the first meddler has had a turn. */
    for (size_t run = 0; run < 20 && shard_count() <= FIRST_SHARDS; run++)
        crowd_run(
            (struct crowd){.workers = 10,
                           .steps = effort(12000),
                           .largest = 256 * KIB,
                           .meddlers = {crowd_all_shards, meddle_by_trimming, meddle_by_forking}});
    assert_true(shard_count() > FIRST_SHARDS);
}

static void resize_large_blocks(void) {
    static _Thread_local uint64_t random;
    random += test_seed();
    struct block block = block_new(MAX_RUN_BYTES + 1 + random_below(&random, MAX_RUN_BYTES));
    assert_true(block_resize(&block, 2 * MIB + random_below(&random, 3 * MAX_RUN_BYTES)));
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
    assert_int_equal(stats.thread_caches, 1);
}

static void reclaim_without_pause(const char *options) {
    configure(options);
    const struct ebb_stats stats =
        crowd_run((struct crowd){.workers = 4,
                                 .steps = effort(50000),
                                 .largest = 256 * KIB,
                                 .meddlers = {meddle_by_trimming, meddle_by_ticking}});
    assert_true(stats.purges > 0 && stats.refills > 0);
}

TEST(a_reclaimer_without_pause_harms_no_block) {
    reclaim_without_pause("decay=0,background=on");
    assert_true(ebb_reclaimer_is_running());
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
    assert_true(stats.purges > 0);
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
            assert_true(ebb_profile_start(64 * KIB));
        else if (i % 3 == 2)
            ebb_profile_stop();
        meddle_by_inspecting();
    }
}

TEST(the_heap_is_sound_whenever_it_is_inspected_or_configured) {
    crowd_run((struct crowd){.workers = 3,
                             .steps = effort(20000),
                             .lives = 8,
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
