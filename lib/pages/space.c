#include "pages/space.h"

#include <string.h>

#define UNIT_PAGES (UNIT_BYTES / PAGE_BYTES)

/* Steps through the groups of a range: `while (walk_next(&walk)) use(walk.group, walk.mask)`. */
struct walk {
    struct huge_page *page;
    size_t group;
    uint64_t mask;
    struct region *region;
    size_t next, end; /* numbers of pages in the region */
};

static ALWAYS_INLINE struct walk walk_over(struct region *region, struct extent range) {
    ASSERT(lock_is_held(&region->heap->lock));
    const size_t first = page_number(region, range.start);
    return (struct walk){.region = region, .next = first, .end = first + range.size / PAGE_BYTES};
}

static ALWAYS_INLINE bool walk_next(struct walk *walk) {
    if (walk->next == walk->end)
        return false;
    const size_t count = min_size(GROUP_PAGES - walk->next % GROUP_PAGES, walk->end - walk->next);
    walk->page = &walk->region->pages[walk->next / HUGE_PAGES];
    walk->group = walk->next % HUGE_PAGES / GROUP_PAGES;
    walk->mask = bit_range(walk->next % GROUP_PAGES, (uint32_t)count);
    walk->next += count;
    return true;
}

static size_t bytes_in(uint64_t mask) {
    return (mask == 0 ? 0 : mask == UINT64_MAX ? GROUP_PAGES : count_bits(mask)) * PAGE_BYTES;
}

size_t ebb_space_next(const uint64_t words[HUGE_GROUPS], size_t from, bool wanted) {
    for (; from < HUGE_PAGES; from = align_down(from, GROUP_PAGES) + GROUP_PAGES) {
        const uint64_t word = words[from / GROUP_PAGES];
        const uint64_t found = (wanted ? word : ~word) >> from % GROUP_PAGES;
        if (found)
            return from + lowest_bit(found);
    }
    return HUGE_PAGES;
}

static ALWAYS_INLINE uint64_t pages_in(const struct huge_page *page, enum page_set set,
                                       size_t group) {
    return ~page->used[group] & (set == PAGES_IDLE ? page->idle[group] : UINT64_MAX);
}

static ALWAYS_INLINE uint32_t larger(uint32_t a, uint32_t b) {
    return a > b ? a : b;
}

/* Sums up a huge page's rows. It stops at the first that has room for `wanted` pages, and then
 * stores where. */
static ALWAYS_INLINE struct rows scan(const struct huge_page *page, enum page_set set,
                                      size_t wanted, bool is_aligned, size_t *place) {
    struct rows rows = {0};
    uint32_t first = 0;
    uint64_t inside = 0; /* whether the last page was in the set */
    for (uint32_t group = 0; group <= HUGE_GROUPS; group++) {
        const uint64_t word = group < HUGE_GROUPS ? pages_in(page, set, group) : 0;
        for (uint64_t edges = word ^ (word << 1 | inside); edges; edges &= edges - 1) {
            const uint32_t at = group * GROUP_PAGES + lowest_bit(edges);
            inside ^= 1;
            if (inside) {
                first = at;
                continue;
            }
            const size_t starts[] = {first, align_up(first, UNIT_PAGES)};
            rows.front = first == 0 ? at : rows.front;
            rows.back = at == HUGE_PAGES ? at - first : 0;
            rows.longest[0] = larger(rows.longest[0], at - first);
            rows.longest[1] =
                larger(rows.longest[1], (uint32_t)excess(align_down(at, UNIT_PAGES), starts[1]));
            if (place && rows.longest[is_aligned] >= wanted) {
                *place = starts[is_aligned];
                return rows;
            }
        }
    }
    return rows;
}

/* Of the row in which two parts meet: how much lies in one of them. */
static ALWAYS_INLINE uint32_t usable(uint32_t pages, bool is_aligned) {
    return is_aligned ? (uint32_t)align_down(pages, UNIT_PAGES) : pages;
}

/* `width` is that of each part. */
static ALWAYS_INLINE struct rows join(struct rows low, struct rows high, size_t width) {
    struct rows rows = {low.front + (low.front == width ? high.front : 0),
                        high.back + (high.back == width ? low.back : 0),
                        {0, 0}};
    for (size_t aligned = 0; aligned < 2; aligned++)
        rows.longest[aligned] = larger(larger(low.longest[aligned], high.longest[aligned]),
                                       usable(low.back, aligned) + usable(high.front, aligned));
    return rows;
}

/* After the leaves from `first` to `last` have changed. */
static void sum_up(struct region *region, size_t first, size_t last) {
    struct rows(*const tree)[PAGE_SETS] = region->tree;
    first += region->leaves;
    last += region->leaves;
    for (size_t width = HUGE_PAGES; first > 1; width *= 2) {
        first /= 2;
        last /= 2;
        for (size_t node = first; node <= last; node++)
            for (size_t set = 0; set < PAGE_SETS; set++)
                tree[node][set] = join(tree[2 * node][set], tree[2 * node + 1][set], width);
    }
}

static struct rows one_row(uint32_t pages) {
    return (struct rows){pages, pages, {pages, pages}};
}

static void update(struct region *region, struct extent range) {
    const size_t first = page_number(region, range.start) / HUGE_PAGES;
    const size_t last = page_number(region, range.start + range.size - 1) / HUGE_PAGES;
    for (size_t i = first; i <= last; i++) {
        const struct huge_page *const page = &region->pages[i];
        struct rows *const leaf = region->tree[region->leaves + i];
        uint64_t used = 0, free = 0, fresh = 0;
        for (size_t group = 0; group < HUGE_GROUPS; group++) {
            used |= page->used[group];
            free |= ~page->used[group];
            fresh |= ~(page->used[group] | page->idle[group]);
        }
        leaf[PAGES_FREE] =
            used && free ? scan(page, PAGES_FREE, 0, false, NULL) : one_row(used ? 0 : HUGE_PAGES);
        leaf[PAGES_IDLE] = fresh ? scan(page, PAGES_IDLE, 0, false, NULL) : leaf[PAGES_FREE];
    }
    sum_up(region, first, last);
}

static bool is_free_at(const struct region *region, size_t page) {
    return page < region->size / PAGE_BYTES &&
           pages_in(&region->pages[page / HUGE_PAGES], PAGES_FREE,
                    page % HUGE_PAGES / GROUP_PAGES) &
               bit(page % GROUP_PAGES);
}

static size_t free_neighbours(const struct region *region, struct extent range) {
    const size_t first = page_number(region, range.start);
    return (size_t)is_free_at(region, first - 1) +
           is_free_at(region, first + range.size / PAGE_BYTES);
}

/* Without a look at the bitmaps, whose pages need not be touched yet. */
static void set_leaves(struct region *region, struct extent range, uint32_t pages) {
    const size_t first = page_number(region, range.start) / HUGE_PAGES;
    const size_t last = first + range.size / HUGE_BYTES - 1;
    for (size_t i = first; i <= last; i++)
        region->tree[region->leaves + i][PAGES_FREE] = one_row(pages);
    sum_up(region, first, last);
}

void ebb_space_open(struct region *region) {
    set_leaves(region, (struct extent){region->base, region->size}, HUGE_PAGES);
    add_count(&region->heap->free_runs, 1);
}

void ebb_space_close(struct region *region, struct extent end) {
    set_leaves(region, end, 0);
    add_count(&region->heap->free_runs, free_neighbours(region, end) - 1);
}

char *ebb_space_find(const struct region *region, enum page_set set, size_t size,
                     size_t alignment) {
    ASSERT(lock_is_held(&region->heap->lock));
    const bool is_aligned = alignment > PAGE_BYTES;
    const size_t pages =
        (is_aligned ? align_up(size, UNIT_BYTES) + excess(alignment, UNIT_BYTES) : size) /
        PAGE_BYTES;
    if (region->tree[1][set].longest[is_aligned] < pages)
        return NULL;
    size_t node = 1, first = 0, inside = 0;
    for (size_t width = region->leaves * HUGE_PAGES / 2; node < region->leaves; width /= 2) {
        node *= 2;
        const struct rows low = region->tree[node][set], high = region->tree[node + 1][set];
        if (low.longest[is_aligned] >= pages)
            continue;
        first += width;
        if (usable(low.back, is_aligned) + usable(high.front, is_aligned) >= pages)
            return align_pointer_up(
                region->base + (first - usable(low.back, is_aligned)) * PAGE_BYTES, alignment);
        node++;
    }
    scan(&region->pages[node - region->leaves], set, pages, is_aligned, &inside);
    return align_pointer_up(region->base + (first + inside) * PAGE_BYTES, alignment);
}

struct makeup ebb_space_makeup(struct region *region, struct extent range) {
    struct makeup makeup = {0};
    for (struct walk walk = walk_over(region, range); walk_next(&walk);) {
        const uint64_t idle = walk.page->idle[walk.group] & walk.mask;
        makeup.used += bytes_in(walk.page->used[walk.group] & walk.mask);
        makeup.idle += bytes_in(idle);
        makeup.blank += bytes_in(idle & ~walk.page->written[walk.group]);
    }
    return makeup;
}

uint64_t ebb_space_fresh_mask(struct region *region, struct extent range) {
    uint64_t fresh = 0;
    size_t done = 0;
    for (struct walk walk = walk_over(region, range); walk_next(&walk);) {
        fresh |= (~walk.page->idle[walk.group] & walk.mask) >> lowest_bit(walk.mask) << done;
        done += count_bits(walk.mask);
    }
    return fresh;
}

/* `bytes` may be negated. */
static void add_blank(struct page_heap *heap, size_t bytes) {
    if (bytes == 0)
        return;
    add_count(&heap->blank, bytes);
    ebb_gauge_add(GAUGE_BLANK, bytes);
}

/* Clears the idle bits, and returns how many bytes they stood for. */
static ALWAYS_INLINE size_t end_idleness(const struct walk *walk, size_t *blank) {
    const uint64_t idle = walk->page->idle[walk->group] & walk->mask;
    walk->page->idle[walk->group] &= ~idle;
    *blank += bytes_in(idle & ~walk->page->written[walk->group]);
    return bytes_in(idle);
}

void ebb_space_take(struct region *region, struct extent range, struct request *request) {
    struct page_heap *const heap = region->heap;
    const size_t first = page_number(region, range.start);
    size_t idle = 0, blank = 0;
    request->dirty_from = request->dirty_to = 0;
    for (struct walk walk = walk_over(region, range); walk_next(&walk);) {
        const uint64_t dirty = walk.page->written[walk.group] & walk.mask;
        const size_t base = align_down(walk.next - 1, GROUP_PAGES) - first;
        ASSERT(!(walk.page->used[walk.group] & walk.mask));
        if (dirty && request->dirty_to == 0)
            request->dirty_from = (base + lowest_bit(dirty)) * PAGE_BYTES;
        if (dirty)
            request->dirty_to = (base + highest_bit(dirty) + 1) * PAGE_BYTES;
        if (UNLIKELY(walk.page->freed_at[walk.group] != heap_time()) && dirty)
            ebb_usage_note_reuse(bytes_in(dirty), walk.page->freed_at[walk.group]);
        idle += end_idleness(&walk, &blank);
        walk.page->used[walk.group] |= walk.mask;
        walk.page->written[walk.group] |= walk.mask;
    }
    update(region, range);
    add_count(&heap->idle, -idle);
    add_blank(heap, -blank);
    add_count(&heap->used, range.size);
    add_count(&heap->free_runs, free_neighbours(region, range) - 1);
}

void ebb_space_give(struct region *region, struct extent range) {
    struct page_heap *const heap = region->heap;
    for (struct walk walk = walk_over(region, range); walk_next(&walk);) {
        ASSERT((walk.page->used[walk.group] & walk.mask) == walk.mask);
        walk.page->used[walk.group] &= ~walk.mask;
        walk.page->idle[walk.group] |= walk.mask;
        walk.page->freed_at[walk.group] = heap_time();
    }
    update(region, range);
    const size_t neighbours = free_neighbours(region, range);
    add_count(&heap->idle, range.size);
    add_count(&heap->used, -range.size);
    add_count(&heap->free_runs, 1 - neighbours);
    add_count(&heap->coalesces, neighbours);
}

void ebb_space_claim(struct region *region, struct extent range, bool is_claimed) {
    const size_t change = free_neighbours(region, range) - 1;
    for (struct walk walk = walk_over(region, range); walk_next(&walk);) {
        ASSERT((walk.page->used[walk.group] & walk.mask) == (is_claimed ? 0 : walk.mask));
        walk.page->used[walk.group] ^= walk.mask;
    }
    update(region, range);
    add_count(&region->heap->free_runs, is_claimed ? change : -change);
}

void ebb_space_fill(struct region *region, struct extent range) {
    for (struct walk walk = walk_over(region, range); walk_next(&walk);) {
        walk.page->idle[walk.group] |= walk.mask;
        walk.page->freed_at[walk.group] = heap_time();
    }
    update(region, range);
    add_count(&region->heap->idle, range.size);
    add_blank(region->heap, range.size);
}

size_t ebb_space_forget(struct region *region, struct extent range) {
    size_t idle = 0, blank = 0;
    for (struct walk walk = walk_over(region, range); walk_next(&walk);) {
        idle += end_idleness(&walk, &blank);
        walk.page->written[walk.group] &= ~walk.mask;
        walk.page->has_table = true;
    }
    update(region, range);
    add_count(&region->heap->idle, -idle);
    add_blank(region->heap, -blank);
    region->was_purged = true;
    return idle;
}

bool ebb_space_check(const struct region *region) {
    for (size_t i = 0; i < PAGE_SETS * (region->leaves + region->size / HUGE_BYTES); i++) {
        const size_t node = i / PAGE_SETS, set = i % PAGE_SETS;
        if (node == 0)
            continue;
        const struct rows rows =
            node >= region->leaves
                ? scan(&region->pages[node - region->leaves], (enum page_set)set, 0, false, NULL)
                : join(region->tree[2 * node][set], region->tree[2 * node + 1][set],
                       region->leaves * HUGE_PAGES >> highest_bit(2 * node));
        if (!SOUND(memcmp(&rows, &region->tree[node][set], sizeof rows) == 0, region->base))
            return false;
    }
    return true;
}
