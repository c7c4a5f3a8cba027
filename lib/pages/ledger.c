#include "pages/ledger.h"

static size_t pages_in(uint64_t mask) {
    if (LIKELY(mask == 0 || mask == UINT64_MAX))
        return mask ? GROUP_PAGES : 0;
    return count_bits(mask);
}

/* `pages` may be a negated count. */
static void add_blank(struct ledger *ledger, size_t pages) {
    if (pages == 0)
        return;
    add_count(&ledger->blank, pages * PAGE_BYTES);
    ebb_gauge_add(GAUGE_BLANK, pages * PAGE_BYTES);
}

size_t ebb_ledger_fresh_bytes(struct region *region, const char *start, size_t size) {
    size_t pages = 0;
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);)
        pages += pages_in(~walk.group->held & walk.mask);
    return pages * PAGE_BYTES;
}

size_t ebb_ledger_blank_bytes(struct region *region, const char *start, size_t size) {
    size_t pages = 0;
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);)
        pages += pages_in(walk.group->idle & ~walk.group->written & walk.mask);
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

size_t ebb_ledger_claim(struct ledger *ledger, const struct run *run, struct request *request) {
    size_t idle = 0, written = 0, done = 0; /* pages */
    const uint32_t now = heap_time();
    request->dirty_from = request->dirty_to = 0;
    for (struct walk walk = walk_over(run->region, run->start, run->size); walk_next(&walk);) {
        struct group *const group = walk.group;
        const size_t pages = pages_in(walk.mask);
        const uint64_t dirty = (group->written & walk.mask) >> lowest_bit(walk.mask);
        if (dirty) {
            if (written == 0)
                request->dirty_from = (done + lowest_bit(dirty)) * PAGE_BYTES;
            request->dirty_to = (done + highest_bit(dirty) + 1) * PAGE_BYTES;
            written += (group->written & walk.mask) == walk.mask ? pages : count_bits(dirty);
        }
        if (UNLIKELY(group->freed_at != now))
            ebb_usage_note_reuse(pages * PAGE_BYTES, group->freed_at);
        idle += (group->idle & walk.mask) == walk.mask ? pages : pages_in(group->idle & walk.mask);
        group->idle &= ~walk.mask;
        group->held |= walk.mask;
        group->written |= walk.mask;
        walk.page->used = (uint16_t)(walk.page->used + pages);
        done += pages;
    }
    add_count(&ledger->idle, -idle * PAGE_BYTES);
    add_count(&ledger->used, run->size);
    add_count(&ledger->buffers, run->is_for_chunk ? 0 : run->size);
    add_blank(ledger, written - idle);
    return run->size - written * PAGE_BYTES;
}

void ebb_ledger_list(struct ledger *ledger, struct huge_page *page, enum idle_list list) {
    if (page->list == list)
        return;
    if (page->list != IDLE_UNLISTED)
        list_remove(&ledger->lists[page->list], &page->link);
    if (list != IDLE_UNLISTED)
        list_push_back(&ledger->lists[list], &page->link);
    page->list = (uint8_t)list;
}

void ebb_ledger_release(struct ledger *ledger, const struct run *run) {
    const uint32_t now = heap_time();
    uint64_t absent = run->absent;
    add_count(&ledger->idle, run->size - pages_in(absent) * PAGE_BYTES);
    add_count(&ledger->used, -run->size);
    add_count(&ledger->buffers, run->is_for_chunk ? 0 : -run->size);
    add_blank(ledger, run->is_unused ? run->size / PAGE_BYTES - pages_in(absent) : 0);
    for (struct walk walk = walk_over(run->region, run->start, run->size); walk_next(&walk);) {
        struct group *const group = walk.group;
        uint64_t gone = 0;
        if (UNLIKELY(absent)) {
            gone = absent << lowest_bit(walk.mask) & walk.mask;
            absent = absent >> (highest_bit(walk.mask) - lowest_bit(walk.mask)) >> 1;
        }
        group->idle |= walk.mask & ~gone;
        group->held &= ~gone;
        group->written &= run->is_unused ? ~walk.mask : ~gone;
        group->freed_at = now;
        walk.page->used = (uint16_t)(walk.page->used - pages_in(walk.mask));
        if (walk.next == walk.end || walk.next % HUGE_GROUPS == 0)
            ebb_ledger_list(ledger, walk.page, idle_list_for(walk.page));
    }
}

void ebb_ledger_fill(struct ledger *ledger, struct huge_page *page) {
    for (struct group *group = page->groups; group < page->groups + HUGE_GROUPS; group++) {
        ebb_usage_note_reuse(GROUP_BYTES, group->freed_at);
        *group = (struct group){.held = UINT64_MAX, .idle = UINT64_MAX, .freed_at = heap_time()};
    }
    add_count(&ledger->idle, HUGE_BYTES);
    add_blank(ledger, HUGE_PAGES);
    ebb_ledger_list(ledger, page, IDLE_PIECES_HUGE);
}

size_t ebb_ledger_purged(struct ledger *ledger, struct region *region, const char *start,
                         size_t size) {
    size_t idle = 0, written = 0;
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);) {
        struct group *const group = walk.group;
        idle += pages_in(group->idle & walk.mask);
        written += pages_in(group->written & walk.mask);
        group->idle &= ~walk.mask;
        group->held &= ~walk.mask;
        group->written &= ~walk.mask;
    }
    add_count(&ledger->idle, -idle * PAGE_BYTES);
    add_blank(ledger, written - idle);
    return idle * PAGE_BYTES;
}
