/* A region's bitmaps and tree, against an array with a state for each page. */
#include "pages/space.h"

#include "support/checks.h"

/* No power of two, so the tree has leaves that stand for nothing. */
#define PAGES (5 * HUGE_PAGES)

enum state { FRESH, BLANK, DIRTY, USED };

static uint8_t states[PAGES];
static struct page_heap heap;
static struct region *region;

static struct extent range_of(size_t first, size_t count) {
    return (struct extent){region->base + first * PAGE_BYTES, count * PAGE_BYTES};
}

static size_t bytes_in(size_t first, size_t count, enum state state) {
    size_t bytes = 0;
    for (size_t page = first; page < first + count; page++)
        bytes += states[page] == state ? PAGE_BYTES : 0;
    return bytes;
}

static bool is_in(enum page_set set, size_t page) {
    return states[page] != USED && (set == PAGES_FREE || states[page] != FRESH);
}

static char *find_naively(enum page_set set, size_t count, size_t step) {
    for (size_t page = 0, first = 0; page < PAGES; page++) {
        if (!is_in(set, page))
            first = align_up(page + 1, step);
        else if (page + 1 == first + count)
            return range_of(first, 0).start;
    }
    return NULL;
}

/* Aligned places are whole units, with room to be aligned further. */
static void compare_search(enum page_set set) {
    const size_t count = 1 + random_magnitude(2 * HUGE_PAGES);
    const size_t alignment = UNIT_BYTES << random_below(4);
    const size_t room = align_up(count * PAGE_BYTES, UNIT_BYTES) + alignment - UNIT_BYTES;
    char *const aligned = find_naively(set, room / PAGE_BYTES, UNIT_BYTES / PAGE_BYTES);
    REQUIRE(ebb_space_find(region, set, count * PAGE_BYTES, PAGE_BYTES) ==
            find_naively(set, count, 1));
    REQUIRE(ebb_space_find(region, set, count * PAGE_BYTES, alignment) ==
            (aligned ? align_pointer_up(aligned, alignment) : NULL));
    const size_t longest = space_longest(region, set) / PAGE_BYTES;
    REQUIRE((longest == 0 || find_naively(set, longest, 1)) && !find_naively(set, longest + 1, 1));
}

static void compare(void) {
    size_t rows = 0;
    for (size_t page = 0; page < PAGES; page++)
        rows += states[page] != USED && (page == 0 || states[page - 1] == USED);
    REQUIRE_EQUAL(heap.free_runs, rows);
    REQUIRE_EQUAL(heap.used, bytes_in(0, PAGES, USED));
    REQUIRE_EQUAL(heap.blank, bytes_in(0, PAGES, BLANK));
    REQUIRE_EQUAL(heap.idle, heap.blank + bytes_in(0, PAGES, DIRTY));
    REQUIRE(ebb_space_check(region));
    compare_search(PAGES_FREE);
    compare_search(PAGES_IDLE);
}

static void take(size_t first, size_t count) {
    const struct makeup makeup = ebb_space_makeup(region, range_of(first, count));
    const size_t front = min_size(count, 64);
    const uint64_t fresh = ebb_space_fresh_mask(region, range_of(first, front));
    struct request request = {0};
    size_t from = 0, to = 0;
    REQUIRE(makeup.used == 0 && makeup.blank == bytes_in(first, count, BLANK));
    REQUIRE_EQUAL(makeup.idle, makeup.blank + bytes_in(first, count, DIRTY));
    for (size_t i = 0; i < count; i++) {
        REQUIRE(i >= front || (fresh >> i & 1) == (states[first + i] == FRESH));
        from = states[first + i] == DIRTY && to == 0 ? i : from;
        to = states[first + i] == DIRTY ? i + 1 : to;
    }
    ebb_space_take(region, range_of(first, count), &request);
    REQUIRE(request.dirty_from == from * PAGE_BYTES && request.dirty_to == to * PAGE_BYTES);
}

static void purge(size_t first, size_t count) {
    ebb_space_claim(region, range_of(first, count), true);
    REQUIRE_EQUAL(ebb_space_makeup(region, range_of(first, count)).used, count * PAGE_BYTES);
    REQUIRE_EQUAL(ebb_space_forget(region, range_of(first, count)),
                  count * PAGE_BYTES - bytes_in(first, count, FRESH));
    ebb_space_claim(region, range_of(first, count), false);
}

static void change_a_range(size_t longest) {
    const size_t first = random_below(PAGES),
                 most = min_size(1 + random_magnitude(longest), PAGES - first);
    const bool is_used = states[first] == USED;
    size_t count = 1;
    while (count < most && (states[first + count] == USED) == is_used)
        count++;
    enum state next = is_used ? DIRTY : random_below(3) ? USED : FRESH;
    if (next == FRESH && bytes_in(first, count, FRESH) == count * PAGE_BYTES)
        next = BLANK;
    if (next == DIRTY)
        ebb_space_give(region, range_of(first, count));
    else if (next == BLANK)
        ebb_space_fill(region, range_of(first, count));
    else
        (next == USED ? take : purge)(first, count);
    for (size_t page = first; page < first + count; page++)
        states[page] = (uint8_t)next;
}

TEST_VARIANTS(searches_and_counts_agree_with_a_walk_over_every_page, 4) {
    heap_lock(&heap);
    region = ebb_region_create(&heap, PAGES * PAGE_BYTES, true);
    REQUIRE(region && (region->size == PAGES * PAGE_BYTES ||
                       ebb_region_truncate(region, PAGES * PAGE_BYTES)));
    for (size_t step = 0; step < effort(300); step++) {
        change_a_range((size_t)64 << 2 * variant);
        compare();
    }
    heap_unlock(&heap);
}
