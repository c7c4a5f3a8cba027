/* A double free is reported before its block has two owners, and wherever glibc would report it. */
#include <string.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"

#define MAX_OWNERS 8192

/* Small blocks within a page and across pages, runs in a bin and beyond, and a mapping. */
static const size_t sizes[] = {16, 100, 1000, 4 * KIB, 20000, 40000, 256 * KIB, 3 * MIB, 34 * MIB};
#define SIZES COUNT_OF(sizes)

/* glibc finds every double free in a thread's cache, which holds the first so many sizes. */
#define CACHED_SIZES 3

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
static void free_victim_again(void) {
    expect_report("double free", victim);
    expect_report("double free or write after free", victim);
    expect_report("pointer inside a block", victim);
    expect_report("pointer not from this heap", victim);
    free(victim);
}

static bool overlap(const char *one, size_t one_size, const char *other, size_t other_size) {
    return (uintptr_t)one < (uintptr_t)other + other_size &&
           (uintptr_t)other < (uintptr_t)one + one_size;
}

/* Keeps a block for good, and fails if it shares any of the victim's bytes with another such. */
static char *claim(char *block, size_t bytes) {
    static struct {
        const char *block;
        size_t bytes;
    } owners[MAX_OWNERS];
    static size_t owner_count;
    if (overlap(block, bytes, victim, size)) {
        for (size_t i = 0; i < owner_count; i++)
            if (overlap(block, bytes, owners[i].block, owners[i].bytes))
                FAIL("%zu bytes at %p overlap %zu at %p", bytes, (void *)block, owners[i].bytes,
                     (const void *)owners[i].block);
        REQUIRE(owner_count < MAX_OWNERS);
        owners[owner_count].block = block;
        owners[owner_count++].bytes = bytes;
    }
    return memset(block, 1, 16);
}

static char *own(size_t bytes) {
    return claim(take(bytes), bytes);
}

static void rebuild(void) {
    for (size_t i = 0; i < 2 * count; i++)
        own(size);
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

CASE_WITH(in_a_teardown, .variants = SIZES * ORDERS * COUNT_OF(gaps) * 2) {
    size = sizes[choose(SIZES)];
    const size_t end = build_for(choose(ORDERS));
    const size_t gap = gaps[choose(COUNT_OF(gaps))];
    const size_t first = random_below(end);
    const size_t again = gap < end - first ? first + gap + 1 : end;
    victim = blocks[first];
    free_between(0, again);
    free_victim_again();
    if (choose(2))
        free_between(again, end);
    rebuild();
}

/* A trim comes between the frees, after them, or both. */
CASE_WITH(around_a_trim, .variants = SIZES * ORDERS * 3) {
    size = sizes[choose(SIZES)];
    const size_t end = build_for(choose(ORDERS));
    const size_t trims = 1 + choose(3);
    victim = blocks[random_below(end)];
    free_between(0, end);
    if (trims & 1)
        ebb_trim();
    free_victim_again();
    if (trims & 2)
        ebb_trim();
    rebuild();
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
    rebuild();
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
    crew_sleep();
}

static void rebuild_as_member(size_t member) {
    (void)member;
    rebuild();
}

/* Each thread that frees keeps its cache while this one rebuilds, or has ended by then. */
CASE_WITH(across_threads, .variants = SIZES * 2 * 2 * 2) {
    size = sizes[choose(SIZES)];
    const bool is_first_here = choose(2), is_recent = choose(2);
    const bool members_stay = choose(2);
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
    if (!is_first_here)
        free_victim_again();
    if (!members_stay)
        crew_stop();
    rebuild();
    /* A copy that sat in a sleeper's cache comes out now. */
    crew_stop();
    crew_start(1, rebuild_as_member);
    crew_stop();
    /* If it has been sent home instead, it comes out here. */
    ebb_trim();
    rebuild();
}

static void free_all_but_two(size_t member) {
    (void)member;
    free_between(2, count);
}

/* The second free leaves a copy in this thread's cache. Then the victim's neighbours go, so that
 * its chunk is released, and blocks of another size take the memory. */
CASE_WITH(when_the_memory_has_gone_to_another_size, .variants = 5 * 4 * 4) {
    size = sizes[choose(5)];
    const size_t other_size =
        (const size_t[]){size > 16 ? 16 : 32, 64, 2 * size, 64 * KIB}[choose(4)];
    start_with_options("decay=off");
    crew_start(1, crew_idle);
    crew_stop();
    build();
    const size_t chosen = count / 4 + random_below(count / 8) * 4 + choose(4);
    victim = blocks[chosen];
    blocks[chosen] = NULL;
    free(victim);
    ebb_trim();
    free_between(0, 2);
    free_victim_again();
    crew_start(1, free_all_but_two);
    crew_stop();
    /* A block that starts where the victim did is freed again, and so looks as the victim did. */
    void *heir = NULL;
    for (size_t done = 0; done < 8 * MIB; done += other_size) {
        char *const block = take(other_size);
        if (block == victim)
            heir = block;
        else
            claim(block, other_size);
    }
    free(heir);
    own(size);
    own(other_size);
    rebuild();
    ebb_trim();
}

/* One copy has an owner, and the other goes back to the heap, which thinks the block free. */
CASE_WITH(before_the_owners_data_is_purged, .variants = 7 * 2) {
    size = (const size_t[]){100, 3000, 6000, 10000, 20000, 40000, 100 * KIB}[choose(7)];
    build();
    /* Deepens the bin. */
    free_between(0, count / 2);
    ebb_trim();
    const size_t chosen = count / 2 + 2 + random_below(count / 4);
    victim = blocks[chosen];
    free(victim);
    free(blocks[choose(2) ? chosen + 1 : count - 1]);
    free_victim_again();
    char *const block = memset(own(size), 7, size);
    ebb_trim();
    REQUIRE(is_all(block, size, 7));
    rebuild();
}

static void free_a_b_a(void) {
    victim = take(size);
    void *const other = take(size);
    free(victim);
    free(other);
    free_victim_again();
}

/* The program allocates too little afterwards to meet both copies. */
CASE_WITH(by_the_time_of_exit, .variants = SIZES * 3) {
    size = sizes[choose(SIZES)];
    const size_t afterwards = choose(3);
    free_a_b_a();
    if (afterwards == 1)
        free(take(size));
    if (afterwards == 2)
        own(size);
    exit(EXIT_SUCCESS);
}

CASE_WITH(by_the_time_of_exit_after_many_frees, .variants = SIZES * ORDERS) {
    size = sizes[choose(SIZES)];
    const size_t end = build_for(choose(ORDERS));
    victim = blocks[random_below(end)];
    free_between(0, end);
    free_victim_again();
    exit(EXIT_SUCCESS);
}

static void free_a_b_a_as_member(size_t member) {
    (void)member;
    free_a_b_a();
    crew_sleep();
}

CASE_WITH(by_the_time_of_exit_on_another_thread, .variants = CACHED_SIZES * 2) {
    size = sizes[choose(CACHED_SIZES)];
    crew_start(1, free_a_b_a_as_member);
    crew_await_sleepers();
    if (choose(2))
        crew_stop();
    exit(EXIT_SUCCESS);
}
