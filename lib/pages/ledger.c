/* Which pages of a region are resident, free and zero. */
#include "pages/region.h"
#include "pages/usage.h"

static size_t pages_in(uint64_t mask) {
    if (LIKELY(mask == 0 || mask == UINT64_MAX))
        return mask ? GROUP_PAGES : 0;
    return count_bits(mask);
}

/* `pages` may be a negated count. Only the lock's holder writes, so this need not be one step. */
static void add_idle_pages(struct region *region, size_t pages) {
    const size_t total = atomic_load_explicit(&ebb_pages.idle_pages, memory_order_relaxed);
    atomic_store_explicit(&ebb_pages.idle_pages, total + pages, memory_order_relaxed);
    region->idle_pages += pages;
}

size_t ebb_ledger_fresh_bytes(struct region *region, const char *start, size_t size) {
    size_t pages = 0;
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);)
        pages += pages_in(~walk.group->held & walk.mask);
    return pages * PAGE_BYTES;
}

uint64_t ebb_ledger_fresh_mask(struct region *region, const char *start, size_t size) {
    uint64_t fresh = 0;
    size_t done = 0;
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);) {
        fresh |= (~walk.group->held & walk.mask) >> lowest_bit(walk.mask) << done;
        done += pages_in(walk.mask);
    }
    return fresh;
}

static size_t offset_of_page(const struct region *region, const struct group *group, size_t page) {
    return (size_t)(group - region->groups) * GROUP_BYTES + page * PAGE_BYTES;
}

void ebb_ledger_claim(struct region *region, const char *start, size_t size,
                      struct request *request) {
    size_t idle = 0;
    const struct group *first = NULL, *last = NULL; /* with written pages */
    uint64_t first_written = 0, last_written = 0;
    const uint32_t now = heap_time();
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);) {
        struct group *const group = walk.group;
        if (group->written & walk.mask) {
            last = group;
            last_written = group->written & walk.mask;
            if (!first) {
                first = last;
                first_written = last_written;
            }
        }
        if (UNLIKELY(group->freed_at != now))
            ebb_usage_note_reuse(pages_in(walk.mask) * PAGE_BYTES, group->freed_at);
        idle += pages_in(group->idle & walk.mask);
        group->idle &= ~walk.mask;
        group->held |= walk.mask;
        group->written |= walk.mask;
    }
    add_idle_pages(region, -idle);
    request->dirty_from = request->dirty_to = 0;
    if (first) {
        request->dirty_from =
            offset_of_page(region, first, lowest_bit(first_written)) - offset_in(region, start);
        request->dirty_to =
            offset_of_page(region, last, highest_bit(last_written) + 1) - offset_in(region, start);
    }
}

void ebb_ledger_release(struct region *region, const char *start, size_t size, uint64_t absent) {
    const uint32_t now = heap_time();
    add_idle_pages(region, size / PAGE_BYTES - pages_in(absent));
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);) {
        struct group *const group = walk.group;
        uint64_t gone = 0;
        if (UNLIKELY(absent)) {
            gone = absent << lowest_bit(walk.mask) & walk.mask;
            absent = absent >> (highest_bit(walk.mask) - lowest_bit(walk.mask)) >> 1;
        }
        group->idle |= walk.mask & ~gone;
        group->held &= ~gone;
        group->written &= ~gone;
        group->freed_at = now;
    }
}

size_t ebb_ledger_add_idle(struct region *region, const char *start, size_t size) {
    size_t pages = 0;
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);) {
        const uint64_t fresh = walk.mask & ~walk.group->held;
        ebb_usage_note_reuse(pages_in(fresh) * PAGE_BYTES, walk.group->freed_at);
        pages += pages_in(fresh);
        walk.group->held |= fresh;
        walk.group->idle |= fresh;
        walk.group->freed_at = heap_time();
    }
    add_idle_pages(region, pages);
    return pages * PAGE_BYTES;
}

size_t ebb_ledger_purged(struct region *region, const char *start, size_t size) {
    size_t idle = 0;
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);) {
        struct group *const group = walk.group;
        idle += pages_in(group->idle & walk.mask);
        group->idle &= ~walk.mask;
        group->held &= ~walk.mask;
        group->written &= ~walk.mask;
        group->backed = false;
    }
    add_idle_pages(region, -idle);
    return idle * PAGE_BYTES;
}
