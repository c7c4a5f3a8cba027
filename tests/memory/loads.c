/* What real programs do to the heap, in small. Their time goes to page faults and system calls, so
 * those are counted. Each case names its program. */
#include <sys/prctl.h>

#include "gauges.h"
#include "tracer.h"

#define CALLS_FOR_A_MIB 16

static size_t first_faults, first_calls;

static void start_counting(void) {
    first_faults = page_faults();
    first_calls = system_calls();
}

/* The even variants have huge pages, and the odd ones have none. */
static void begin(void) {
    start_traced();
    skip_unless_pages_are_small();
    if (variant % 2)
        REQUIRE(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
    else
        skip_without_huge_pages();
    start_counting();
}

/* A load should need no more than `fresh` bytes from the kernel, and no more than `small` of them
 * in small pages where there are huge ones. */
static void require_faults_and_calls(size_t fresh, size_t small) {
    const size_t bytes_in_faults = variant % 2 ? allowed_for(fresh) : small;
    REQUIRE_AT_MOST(system_calls() - first_calls, fresh / MIB * CALLS_FOR_A_MIB);
    REQUIRE_AT_MOST(page_faults() - first_faults, bytes_in_faults / page_bytes());
}

static void require_few_faults_and_calls(size_t fresh) {
    require_faults_and_calls(fresh, fresh / 4);
}

/* z3 */
CASE_WITH(a_table_that_doubles_stays_on_huge_pages, .variants = 4) {
    const size_t first = variant / 2 ? 3 * MIB : 8 * MIB;
    size_t written = 0;
    void *table = NULL;
    begin();
    for (size_t size = first; size < 100 * MIB; size *= 2) {
        void *const larger = filled(size + sizeof(size_t));
        free(table);
        table = larger;
        written += size;
    }
    require_few_faults_and_calls(written);
}

/* GraphicsMagick */
CASE_WITH(images_that_are_mostly_written_get_huge_pages, .variants = 4) {
    const size_t largest = variant / 2 ? 18 * MIB : 50 * MIB;
    size_t written = 0;
    void *image = NULL;
    begin();
    for (size_t step = 0; step < 8; step++) {
        const size_t size = step % 2 ? largest / 2 : largest;
        void *const next = memset(take(size), 1, size / 5 * 4);
        free(image);
        image = next;
        written += size / 5 * 4;
    }
    require_faults_and_calls(written, written / 2);
}

/* GraphicsMagick and shuf. The next block is a mapping, a run, or a run of another band. */
CASE_WITH(a_block_that_took_all_the_trust_returns_it_once_filled, .variants = 6) {
    static const size_t mib[][2] = {{56, 56}, {31, 31}, {42, 9}};
    const size_t next = mib[variant / 2][1] * MIB;
    begin();
    filled(mib[variant / 2][0] * MIB);
    start_counting();
    filled(next);
    require_few_faults_and_calls(next);
}

/* Perl, which makes its stacks large and then fills them. */
CASE_WITH(a_block_whose_use_has_hardly_begun_raises_no_doubt, .variants = 2) {
    const size_t size = 14 * MIB;
    begin();
    void *const first = memset(take(size), 1, KIB);
    void *const second = take(size);
    memset(first, 1, size);
    memset(second, 1, size);
    filled(size);
    require_few_faults_and_calls(3 * size);
}

/* CPython: a list grows by eighths and stops short of its room, and then a table is made. */
CASE_WITH(the_room_at_the_end_of_a_list_raises_no_doubt, .variants = 2) {
    size_t used = 0;
    char *list = NULL;
    begin();
    for (size_t size = 30 * MIB; size < 45 * MIB; size += size / 8) {
        list = realloc(list, size + size / 8);
        REQUIRE(list);
        memset(list + used, 1, size - used);
        used = size;
    }
    start_counting();
    filled(40 * MIB);
    require_few_faults_and_calls(40 * MIB);
    free(list);
}

/* sort, which puts text at the start of its buffer and an index of the lines at the end. */
CASE_WITH(a_buffer_that_is_used_from_both_ends_costs_no_more_than_those, .variants = 4) {
    const size_t size = variant / 2 ? 48 * MIB : 600 * MIB;
    const size_t used = 14 * MIB, step = 128 * KIB;
    begin();
    const size_t before = own_bytes();
    char *const buffer = take(size);
    for (size_t done = 0; done < used; done += step) {
        memset(buffer + done, 1, step);
        memset(buffer + size - done - step, 1, step);
    }
    require_faults_and_calls(2 * used, allowed_for(used));
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(2 * used));
}

/* R, where each operation makes a vector and a collection frees a dozen of them at once. */
CASE_WITH(vectors_that_are_collected_in_batches_are_not_fetched_anew, .variants = 4) {
    const size_t column = variant / 2 ? 1200 * KIB : 4 * MIB + 48;
    void *garbage[12];
    begin();
    for (size_t collection = 0; collection < 12; collection++) {
        for (size_t i = 0; i < COUNT_OF(garbage); i++)
            garbage[i] = filled(column >> random_below(2));
        keep_small_blocks(20 * KIB);
        free_at_random(garbage, COUNT_OF(garbage));
    }
    /* The heap may take three rounds to see that the memory comes back. */
    require_few_faults_and_calls(3 * COUNT_OF(garbage) * column);
}

/* Perl: keys of their own, values from arenas of nearly a page, and buckets that double. */
CASE_WITH(a_large_hash_gets_huge_pages, .variants = 2) {
    enum { ENTRIES = 1 << 20, ARENA_BYTES = 4080, ENTRIES_IN_ARENA = 85 };
    char *buckets = NULL;
    size_t written = 0;
    begin();
    for (size_t entry = 1, room = 0; entry < ENTRIES; entry++) {
        const size_t key = 16 * (2 + random_below(2));
        filled(key);
        written += key;
        if (entry % ENTRIES_IN_ARENA == 0) {
            filled(ARENA_BYTES);
            written += ARENA_BYTES;
        }
        if (entry * sizeof(void *) > room) {
            const size_t more = room ? room : 64;
            buckets = require_block(realloc(buckets, room + more), room + more, 16);
            memset(buckets + room, 0, more);
            room += more;
            written += room;
        }
    }
    require_few_faults_and_calls(written);
}

/* jq, whose values die in an order that has nothing to do with their addresses. */
CASE_WITH(tearing_a_heap_down_takes_few_system_calls, .variants = 6) {
    const size_t bytes = 64 * MIB, groups = 37;
    const size_t size = (const size_t[]){400, 4000, 20000}[variant / 2];
    const size_t count = bytes / size;
    start_traced();
    void **const blocks = table_of_filled(count, size);
    start_counting();
    if (variant % 2)
        free_at_random(blocks, count);
    for (size_t group = 0; variant % 2 == 0 && group < groups; group++)
        for (size_t i = group; i < count; i += groups)
            free(blocks[i]);
    REQUIRE_AT_MOST(system_calls() - first_calls, bytes / MIB * CALLS_FOR_A_MIB);
    REQUIRE_AT_MOST(current_stats().returned_bytes, 2 * bytes);
}
