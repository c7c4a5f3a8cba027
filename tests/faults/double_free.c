/* A double free is reported by the faulty call, wherever the block has gone since its first. */
#include <string.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"

/* Small blocks within a page and across pages, runs in a bin and beyond, and a mapping. */
static const size_t sizes[] = {16, 100, 1000, 4 * KIB, 20000, 40000, 256 * KIB, 3 * MIB, 34 * MIB};
#define SIZES COUNT_OF(sizes)

static size_t size, count;
static void **blocks;
static char *victim;

/* Takes the next of a case's parameters from its variant. */
static size_t choose(size_t choices) {
    const size_t choice = variant % choices;
    variant /= choices;
    return choice;
}

/* The victim's memory may have been merged, unmapped or divided anew since its first free. */
static __attribute__((noreturn)) void free_victim_again(void) {
    expect_report("double free", victim);
    expect_report("pointer inside a block", victim);
    expect_report("pointer not from this heap", victim);
    free(victim);
    FAIL("the second free has returned");
}

/* Many chunks' worth, and more than a cache holds. */
static void build(void) {
    count = size <= 128 ? MIB / size : size <= 40000 ? 4 * MIB / size : size <= MIB ? 40 : 6;
    blocks = map_scratch(count * sizeof *blocks);
    for (size_t i = 0; i < count; i++)
        blocks[i] = memset(take(size), 1, 16);
}

static void shuffle(void) {
    for (size_t i = 1; i < count; i++) {
        const size_t other = random_below(i + 1);
        void *const block = blocks[i];
        blocks[i] = blocks[other];
        blocks[other] = block;
    }
}

static void free_between(size_t first, size_t end) {
    for (size_t i = first; i < end; i++)
        free(blocks[i]);
}

enum order { IN_ORDER, SHUFFLED, WITH_SURVIVORS, ORDERS };

/* Builds, and returns how many of the blocks are to be freed. */
static size_t build_for(enum order order) {
    build();
    if (order != IN_ORDER)
        shuffle();
    return order == WITH_SURVIVORS ? count - count / 20 : count;
}

static const size_t gaps[] = {1, 7, 300, SIZE_MAX};

CASE_WITH(in_a_teardown, .variants = SIZES * ORDERS * COUNT_OF(gaps)) {
    size = sizes[choose(SIZES)];
    const size_t end = build_for(choose(ORDERS));
    const size_t gap = gaps[choose(COUNT_OF(gaps))];
    const size_t first = random_below(end);
    const size_t again = gap < end - first ? first + gap + 1 : end;
    victim = blocks[first];
    free_between(0, again);
    free_victim_again();
}

CASE_WITH(after_a_trim, .variants = SIZES * ORDERS) {
    size = sizes[choose(SIZES)];
    const size_t end = build_for(choose(ORDERS));
    victim = blocks[random_below(end)];
    free_between(0, end);
    ebb_trim();
    free_victim_again();
}

CASE_WITH(after_the_reclaimer_has_purged_the_block, .variants = SIZES * 2) {
    start_with_options("decay=20ms");
    crew_start(1, crew_idle);
    size = sizes[choose(SIZES)];
    const size_t end = build_for(choose(2) ? WITH_SURVIVORS : SHUFFLED);
    victim = blocks[random_below(end)];
    /* Growth starts the reclaimer. */
    void *const ballast = chain_take(8 * MIB, MIB);
    const uint64_t resident = current_stats().resident_bytes;
    free_between(0, end);
    chain_free(ballast);
    AWAIT_AT_MOST(current_stats().resident_bytes, resident - 6 * MIB);
    sleep_milliseconds(60);
    free_victim_again();
}

static size_t freed_count;

static void free_all_as_member(size_t member) {
    (void)member;
    free_between(0, freed_count);
    crew_sleep();
}

static void free_again_as_member(size_t member) {
    (void)member;
    /* Gives the thread a cache, with room in the victim's bin. */
    free_between(freed_count, count);
    free_victim_again();
}

/* The first free is another thread's, which keeps its cache or has ended; or the second is. */
CASE_WITH(across_threads, .variants = SIZES * 3 * 2) {
    size = sizes[choose(SIZES)];
    const size_t way = choose(3);
    const bool is_first_here = way == 0, is_recent = choose(2);
    /* A thread's start allocates, and must not take the victim. */
    crew_start(2, crew_idle);
    crew_stop();
    build_for(SHUFFLED);
    freed_count = count - 3;
    victim = blocks[is_recent ? freed_count - 1 : random_below(freed_count)];
    if (is_first_here)
        free_between(0, freed_count);
    crew_start(1, is_first_here ? free_again_as_member : free_all_as_member);
    crew_await_sleepers();
    REQUIRE(!is_first_here);
    if (way == 2)
        crew_stop();
    free_victim_again();
}

/* Its neighbours stay, and the bin is deep. */
CASE_WITH(among_live_blocks, .variants = SIZES * 2) {
    size = sizes[choose(SIZES)];
    build();
    free_between(0, count / 3);
    ebb_trim();
    const size_t chosen = count / 2 + random_below(count / 4);
    victim = blocks[chosen];
    free(victim);
    free(blocks[choose(2) ? chosen + 1 : count - 1]);
    free_victim_again();
}
