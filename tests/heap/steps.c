/* The hand-over, with one side stopped between each two of its steps while the other acts. */
#include "cache/bins.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "reclaim/reclaim.h"
#include "shaker.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"

enum { OWNER, RECLAIMER, STRANGER };
enum operation { POP, PUSH, PUSH_OUTGOING };
enum pass { PASS_NONE, PASS_IDLE, PASS_FLUSH, PASS_TRIM, PASS_KINDS };

/* Before the call, before the store of the top, after it, and before the owner confirms. */
#define STOPS 4
#define SCHEDULES (PASS_KINDS * PASS_KINDS * PASS_KINDS * PASS_KINDS)

#define SIZE 64
#define RUN_SIZE (40 * KIB)
#define LIVE 24

static size_t schedule; /* a digit for each stop that is still to come */
static size_t stops_made;

static void make_pass(enum pass pass) {
    if (pass == PASS_TRIM) {
        ebb_trim();
    } else if (pass != PASS_NONE) {
        ebb_reclaim_lock();
        ebb_caches_hand_over(pass == PASS_IDLE ? HANDOVER_IDLE : HANDOVER_FLUSH, false,
                             &(struct sweep){0});
        ebb_reclaim_unlock();
    }
}

static void stop_owner(void) {
    const enum pass pass = (enum pass)(schedule % PASS_KINDS);
    schedule /= PASS_KINDS;
    at_shake = NULL;
    act_as(RECLAIMER);
    make_pass(pass);
    act_as(OWNER);
    at_shake = ++stops_made < STOPS ? stop_owner : NULL;
}

static void stop_owner_at_each_step(size_t digits) {
    schedule = digits;
    stops_made = 0;
    stop_owner();
}

static size_t live_in_class(void) {
    struct ebb_class_stats stats;
    REQUIRE(ebb_stats_class(class_of_size(SIZE), &stats, sizeof stats));
    return stats.live_blocks;
}

/* Leaves an open bin with a block in it and room for another. */
static struct block prepare(enum operation operation) {
    struct block blocks[2];
    act_as(operation == PUSH_OUTGOING ? STRANGER : OWNER);
    blocks_fill(blocks, 2, SIZE);
    act_as(OWNER);
    ebb_cache_flush_class(ebb_own_cache, class_of_size(SIZE));
    block_free(&blocks[0]);
    const struct bin *const bin =
        bin_of_class(ebb_own_cache, class_of_size(SIZE)) + (operation == PUSH_OUTGOING);
    REQUIRE(bin_count(bin) == 1 && bin_top(bin) != bin->ceiling);
    return blocks[1];
}

static void run_schedule(enum operation operation, size_t digits) {
    struct block live[LIVE] = {prepare(operation)};
    stop_owner_at_each_step(digits);
    if (operation == POP)
        live[1] = block_new(SIZE);
    else
        block_free(&live[0]);
    at_shake = NULL;
    /* Only a closed cache is confirmed. */
    REQUIRE_EQUAL(stops_made, digits % (SCHEDULES / PASS_KINDS) ? STOPS : STOPS - 1);
    if (live_in_class() != (operation == POP ? 2 : 0))
        FAIL("schedule %zu leaves %zu live blocks", digits, live_in_class());
    blocks_fill(live + 2, LIVE - 2, SIZE);
    assert_heap_holds(live, LIVE);
    blocks_free(live, LIVE);
}

static void run_all_schedules(enum operation operation) {
    actors_take_stage();
    configure("shards=2");
    for (size_t digits = 0; digits < SCHEDULES; digits++)
        run_schedule(operation, digits);
    assert_heap_drains();
}

TEST(a_pop_counts_once_wherever_the_owner_stops) {
    run_all_schedules(POP);
}

TEST(a_push_counts_once_wherever_the_owner_stops) {
    run_all_schedules(PUSH);
}

TEST(an_outgoing_push_counts_once_wherever_the_owner_stops) {
    run_all_schedules(PUSH_OUTGOING);
}

/* The request is served from the bin of the next larger class. */
TEST(a_pop_and_a_push_of_a_run_count_once_wherever_the_owner_stops) {
    actors_take_stage();
    for (size_t digits = 0; digits < 2 * (size_t)SCHEDULES; digits++) {
        struct block live[4] = {block_new(RUN_SIZE), block_new(RUN_SIZE)};
        block_free(&live[0]);
        stop_owner_at_each_step(digits / 2);
        if (digits % 2)
            live[0] = block_new(RUN_SIZE - PAGE_BYTES);
        else
            block_free(&live[1]);
        at_shake = NULL;
        blocks_fill(live + 2, 2, RUN_SIZE);
        assert_heap_holds(live, COUNT_OF(live));
        blocks_free(live, COUNT_OF(live));
        assert_heap_drains();
    }
}

/* The copy and the push come after the pop, which may have to be done again. */
TEST(a_realloc_moves_a_block_once_wherever_the_owner_stops) {
    actors_take_stage();
    for (size_t digits = 0; digits < SCHEDULES; digits++) {
        struct block live[LIVE] = {prepare(POP), block_new(SIZE / 4)};
        stop_owner_at_each_step(digits);
        REQUIRE(block_resize(&live[1], SIZE));
        at_shake = NULL;
        blocks_fill(live + 2, LIVE - 2, SIZE);
        assert_heap_holds(live, LIVE);
        blocks_free(live, LIVE);
    }
}

static struct block taken_meanwhile;
static size_t barriers_before;

static void let_owner_in(void) {
    at_shake = NULL;
    act_as(OWNER);
    taken_meanwhile = block_new(SIZE);
    act_as(RECLAIMER);
}

static void let_owner_in_after_barrier(void) {
    if (machine_calls(SYSTEM_BARRIER) > barriers_before)
        let_owner_in();
}

/* Once reopened, the owner is back on the fast path, where nothing would tell it of a loss. */
static void assert_reopened_cache_is_spared(void (*stop_reclaimer)(void)) {
    actors_take_stage();
    struct block kept = prepare(POP);
    const struct cache *const cache = ebb_own_cache;
    act_as(RECLAIMER);
    barriers_before = machine_calls(SYSTEM_BARRIER);
    at_shake = stop_reclaimer;
    ebb_trim();
    REQUIRE(taken_meanwhile.start);
    REQUIRE(!(cache->emptied || (cache_attention(cache) & ATTENTION_CLOSED)));
    assert_heap_holds((struct block[]){kept, taken_meanwhile}, 2);
}

TEST(a_cache_that_reopens_before_the_barrier_is_spared) {
    assert_reopened_cache_is_spared(let_owner_in);
}

TEST(a_cache_that_reopens_after_the_barrier_is_spared) {
    assert_reopened_cache_is_spared(let_owner_in_after_barrier);
}
