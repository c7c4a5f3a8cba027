/* Bins and their budgets, passes of the hand-over, and the registry. */
#include <pthread.h>

#include "api/slow.h"
#include "base/options.h"
#include "cache/bins.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "pages/map.h"
#include "process/call.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"
#include "support/pages.h"

#define SIZE 64
#define BIN (2 * (size_t)class_of_size(SIZE))
#define MANY 4096

static struct block blocks[MANY];

static void swing(size_t count, size_t size) {
    blocks_fill(blocks, count, size);
    blocks_free(blocks, count);
}

static bool hand_over(enum handover mode) {
    ebb_reclaim_lock();
    struct sweep sweep = {0};
    ebb_caches_hand_over(mode, false, &sweep);
    ebb_reclaim_unlock();
    return sweep.pending;
}

/* Returns the cache of a thread that has cached some blocks and gone to sleep. */
static struct cache *make_sleeper(void) {
    actors_take_stage();
    act_as(1);
    swing(4, SIZE);
    struct cache *const cache = ebb_own_cache;
    act_as(0);
    REQUIRE(heap_stats().cached_bytes > 0);
    return cache;
}

TEST(the_last_block_freed_is_the_next_one_used) {
    blocks_fill(blocks, 2, SIZE);
    const char *const start = blocks[0].start;
    block_free(&blocks[0]);
    REQUIRE(block_new(SIZE).start == start);
}

TEST(a_small_block_that_keeps_growing_moves_once_for_each_class) {
    size_t moves = 0;
    char *block = ebb_malloc(MIN_ALIGNMENT);
    for (size_t size = MIN_ALIGNMENT; size <= MAX_SMALL_BYTES; size++) {
        const char *const before = block;
        block = ebb_realloc(block, size);
        moves += block != before;
        REQUIRE_EQUAL(ebb_usable_size(block), ebb_classes[class_of_size(size)].size);
    }
    REQUIRE_EQUAL(moves, PROGRAM_CLASSES - 1);
}

TEST(a_small_block_that_shrinks_stays_while_it_is_within_an_eighth) {
    char *const block = ebb_malloc(2 * KIB);
    REQUIRE(ebb_realloc(block, 2 * KIB - 2 * KIB / 10) == block);
    REQUIRE_EQUAL(ebb_usable_size(ebb_realloc(block, 2 * KIB - 2 * KIB / 8)),
                  2 * KIB - 2 * KIB / 8);
}

TEST(a_bin_deepens_until_it_covers_a_swing_and_shrinks_when_unused) {
    actors_take_stage();
    swing(1, SIZE);
    const size_t first_depth = depth_of(&ebb_own_cache->bins[BIN]);
    for (size_t round = 0; round < 50; round++)
        swing(100, SIZE);
    const uint64_t refills = heap_stats().refills;
    swing(100, SIZE);
    REQUIRE_EQUAL(heap_stats().refills, refills);
    REQUIRE(depth_of(&ebb_own_cache->bins[BIN]) > first_depth);

    for (size_t round = 0; round < 16; round++) {
        hand_over(HANDOVER_FLUSH);
        swing(1, 10 * SIZE);
    }
    swing(1, SIZE);
    REQUIRE(depth_of(&ebb_own_cache->bins[BIN]) <= first_depth);
}

/* Takes and puts without touching the blocks, so that every class can be made to swing widely. */
static void swing_every_class(struct cache *cache, size_t bytes) {
    static void *untouched[MANY];
    for (uint32_t class = 0; class < PROGRAM_CLASSES; class ++) {
        const size_t count = min_size(bytes / ebb_classes[class].size, MAX_DEPTH);
        for (size_t round = 0; round < 4; round++) {
            for (size_t i = 0; i < count; i++)
                untouched[i] = ebb_cache_take(cache, class, request_for(0, 0), &(size_t){0});
            for (size_t i = 0; i < count; i++)
                ebb_cache_put(cache, untouched[i], class);
        }
    }
}

static size_t checked_capacity(const struct cache *cache) {
    size_t bytes = 0;
    for (size_t index = 0; index < COUNT_OF(cache->bins); index++) {
        const struct bin *const bin = &cache->bins[index];
        REQUIRE(!bin->base || (char *)bin->ceiling <= (const char *)cache + cache->touched);
        for (const struct bin *other = cache->bins; other < bin; other++)
            REQUIRE(other->ceiling <= bin->base || bin->ceiling <= other->base);
        bytes += depth_of(bin) * ebb_classes[index / 2].size;
    }
    REQUIRE_EQUAL(cache->capacity[BUDGET_BLOCKS] + cache->capacity[BUDGET_RUNS], bytes);
    return bytes;
}

TEST(a_greedy_thread_caches_a_fraction_of_its_swing) {
    actors_take_stage();
    swing_every_class(ebb_own_cache, 4 * MIB);
    REQUIRE_BETWEEN(heap_stats().cached_bytes, 1, checked_capacity(ebb_own_cache));
    REQUIRE_AT_MOST(checked_capacity(ebb_own_cache), 2 * THREAD_BUDGET);
    assert_heap_drains();
}

/* TSan follows only so many mutexes that one thread holds, and each cache has one. */
TEST(many_greedy_threads_keep_to_one_budget) {
    if (EBB_TSAN)
        skip_because("one real thread owns all these caches");
    actors_take_stage();
    configure("shards=1,huge_pages=off");
    size_t total = 0, most_resident = 0;
    for (size_t i = 0; i < 100; i++) {
        swing_every_class(ebb_registry_join(), 128 * KIB);
        total += checked_capacity(ebb_own_cache);
        most_resident = max_size(most_resident, gauge(GAUGE_RESIDENT));
    }
    REQUIRE_AT_MOST(total,
                    3 * (BASE_BUDGET + BUSY_THREADS * BUSY_BUDGET + most_resident / BUDGET_SHARE));
}

TEST(a_busy_thread_borrows_what_open_caches_leave_unclaimed) {
    if (EBB_TSAN)
        skip_because("one real thread owns all these caches");
    actors_take_stage();
    configure("shards=1");
    for (size_t i = 0; i < 100; i++) {
        REQUIRE(ebb_registry_join());
        ebb_thread_cache = ebb_own_cache;
        swing(1, SIZE);
    }
    swing_every_class(ebb_own_cache, MIB);
    REQUIRE_AT_MOST(min_size(BASE_BUDGET, THREAD_BUDGET) / 4, checked_capacity(ebb_own_cache));
}

TEST(blocks_freed_elsewhere_go_home_in_batches) {
    actors_take_stage();
    configure("shards=2");
    for (size_t round = 0; round < 50; round++) {
        act_as(0);
        blocks_fill(blocks, 200, SIZE);
        act_as(1);
        blocks_free(blocks, 200);
    }
    REQUIRE_EQUAL(bin_count(&ebb_own_cache->bins[BIN]), 0);
    REQUIRE_BETWEEN(totals_of(class_of_size(SIZE)).blocks, 200, 3 * 200);
    REQUIRE_BETWEEN(heap_stats().cross_thread_batches, 1, 50 * 200 / 10);
    assert_heap_drains();
}

/* Actor 1 replaces blocks that so many others made, and then frees one more of theirs. Returns
 * whether its next allocation is that block. */
static bool reuses_foreign_block(size_t makers) {
    actors_take_stage();
    use_shards(6);
    for (size_t i = 0; i < 200; i++) {
        act_as(2 + i % makers);
        blocks[i] = block_new(SIZE);
    }
    act_as(1);
    for (size_t i = 1; i < 200; i++) {
        block_free(&blocks[i]);
        blocks[i] = block_new(SIZE);
    }
    const char *const foreign = blocks[0].start;
    block_free(&blocks[0]);
    blocks[0] = block_new(SIZE);
    assert_heap_holds(blocks, 200);
    return blocks[0].start == foreign;
}

TEST(a_thread_does_not_reuse_the_blocks_of_one_other) {
    REQUIRE(!reuses_foreign_block(1));
}

TEST(a_thread_reuses_blocks_from_many_others_until_it_only_frees) {
    REQUIRE(reuses_foreign_block(3));
    act_as(2);
    blocks_fill(blocks + 200, MANY - 200, SIZE);
    act_as(1);
    blocks_free(blocks, MANY);
    REQUIRE(heap_stats().cross_thread_batches > 0);
    assert_heap_drains();
}

TEST(a_thread_that_only_frees_holds_back_little) {
    actors_take_stage();
    configure("shards=2");
    blocks_fill(blocks, MANY, KIB);
    act_as(1);
    blocks_free(blocks, MANY);
    REQUIRE(totals_of(class_of_size(KIB)).blocks < MANY / 2);
    assert_heap_drains();
}

TEST(an_idle_cache_is_emptied_by_the_second_pass_and_a_busy_one_never) {
    const struct cache *const cache = make_sleeper();
    const size_t barriers = machine_calls(SYSTEM_BARRIER);
    for (size_t pass = 0; pass < 4; pass++) {
        REQUIRE(hand_over(HANDOVER_IDLE));
        REQUIRE(!cache->emptied);
        act_as(1);
        swing(1, SIZE);
        act_as(0);
    }
    REQUIRE_EQUAL(machine_calls(SYSTEM_BARRIER), barriers);
    hand_over(HANDOVER_IDLE);
    hand_over(HANDOVER_IDLE);
    REQUIRE(cache->emptied && machine_calls(SYSTEM_BARRIER) > barriers);
    REQUIRE_EQUAL(heap_stats().cached_bytes, 0);
}

static void assert_only_the_owner_empties(const struct cache *cache) {
    ebb_trim();
    ebb_trim();
    REQUIRE(!cache->emptied);
    act_as(1);
    struct block block = block_new(10 * SIZE);
    REQUIRE_EQUAL(bin_count(&cache->bins[BIN]), 0);
    assert_heap_holds(&block, 1);
}

TEST(without_the_barrier_only_the_owner_empties_a_cache) {
    machine_refuse(SYSTEM_BARRIER);
    assert_only_the_owner_empties(make_sleeper());
}

TEST(a_sandboxed_heap_never_asks_for_the_barrier) {
    configure("sandbox=on");
    machine_refuse(SYSTEM_BARRIER);
    assert_only_the_owner_empties(make_sleeper());
    REQUIRE_EQUAL(machine_refusals(), 0);
}

TEST(a_sleepers_slots_go_back_and_it_works_on) {
    actors_take_stage();
    act_as(1);
    const struct cache *const cache = ebb_registry_join();
    swing_every_class(ebb_own_cache, 256 * KIB);
    const size_t resident = machine_resident_bytes(cache, CACHE_BYTES);
    act_as(0);
    ebb_trim();
    REQUIRE(machine_resident_bytes(cache, CACHE_BYTES) < resident);
    act_as(1);
    blocks_fill(blocks, 100, SIZE);
    assert_heap_holds(blocks, 100);
}

TEST(threads_spread_over_the_shards_and_a_newcomer_fills_the_gap) {
    size_t threads_of[MAX_SHARDS] = {0};
    actors_take_stage();
    configure("shards=3");
    for (size_t actor = 0; actor < ACTORS; actor++) {
        act_as(actor);
        ebb_call_begin();
        threads_of[ebb_own_cache->home]++;
    }
    REQUIRE_EQUAL(shard_count(), 3);
    for (size_t shard = 0; shard < 3; shard++)
        REQUIRE_BETWEEN(threads_of[shard], 1, ACTORS / 2);
    const struct cache *const last = ebb_own_cache;
    const uint16_t home = last->home;
    actor_exit();
    REQUIRE_EQUAL(ebb_registry_threads(), ACTORS - 1);
    REQUIRE(ebb_call_begin() == last && last->home == home);
}

/* Six threads in the first three shards. The last is left acting, and its cache is returned. */
static const struct cache *fill_first_shards(const char *options) {
    actors_take_stage();
    configure(options);
    for (size_t actor = 0; actor < ACTORS; actor++) {
        act_as(actor);
        blocks[actor] = block_new(SIZE);
    }
    REQUIRE_EQUAL(shard_count(), FIRST_SHARDS);
    return ebb_own_cache;
}

TEST(one_thread_of_a_crowded_shard_moves_to_a_new_one) {
    const struct cache *const cache = fill_first_shards("shards=4");
    const uint16_t home = cache->home;
    const size_t threads = ebb_registry_threads_at(home);
    crowd_shard(home);
    blocks[ACTORS] = block_new(MIB);
    REQUIRE(cache->home == FIRST_SHARDS && ebb_registry_threads_at(home) == threads - 1);
    REQUIRE(!ebb_shard_is_crowded(home));
    REQUIRE_EQUAL(ebb_registry_threads(), ACTORS);
    blocks_free(blocks, ACTORS + 1);
    assert_heap_drains();
}

TEST(a_crowded_thread_stays_in_the_open_shards_if_no_other_can_be_mapped) {
    const struct cache *const cache = fill_first_shards("shards=4");

    machine_refuse(SYSTEM_MAP);
    ebb_registry_move(ebb_own_cache);
    REQUIRE(machine_refusals() > 0 && shard_count() == FIRST_SHARDS);
    REQUIRE(cache->home < FIRST_SHARDS);
    assert_heap_holds(blocks, ACTORS);
}

TEST(a_thread_that_cannot_get_a_cache_does_without) {
    actors_take_stage();
    blocks_fill(blocks, 2, SIZE);
    machine_refuse(SYSTEM_MAP);
    act_as(1);
    block_free(&blocks[0]);
    blocks[0] = block_new(SIZE);
    REQUIRE(!ebb_own_cache);
    assert_heap_holds(blocks, 2);
}

static void run_thread(void *(*body)(void *)) {
    pthread_t thread;
    REQUIRE_EQUAL(pthread_create(&thread, NULL, body, NULL), 0);
    pthread_join(thread, NULL);
}

static void *use_cache(void *unused) {
    swing(100, SIZE);
    return unused;
}

TEST(a_new_thread_finds_the_blocks_of_one_that_ended) {
    actors_take_stage();
    for (size_t i = 0; i < 20; i++)
        run_thread(use_cache);
    const uint64_t refills = heap_stats().refills;
    run_thread(use_cache);
    REQUIRE_EQUAL(heap_stats().refills, refills);
    assert_heap_drains();
}

TEST(one_pass_takes_back_all_that_an_ended_thread_left) {
    actors_take_stage();
    run_thread(use_cache);
    REQUIRE_EQUAL(ebb_registry_threads(), 1);
    hand_over(HANDOVER_IDLE);
    REQUIRE_EQUAL(totals_of(class_of_size(SIZE)).chunks, 0);
    ebb_trim();
    REQUIRE(ebb_registry_first() == ebb_own_cache);
    REQUIRE(!cache_next(ebb_own_cache));
}

/* Joining the registry directly leaves out the exit hook. */
static void *use_cache_and_vanish(void *unused) {
    REQUIRE(ebb_registry_join());
    return use_cache(unused);
}

TEST(the_caches_of_threads_that_vanish_are_taken_over) {
    if (!machine_reports_dead_threads())
        skip_because("robust mutexes do not work here");
    actors_take_stage();
    for (size_t i = 0; i < 100; i++)
        run_thread(use_cache_and_vanish);
    REQUIRE_BETWEEN(ebb_registry_threads(), 2, 20);
    assert_heap_drains();
    REQUIRE_EQUAL(ebb_registry_threads(), 1);
}
