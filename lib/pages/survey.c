/* Looks at all page heaps: totals, lookups of stray addresses, and validation. */
#include "base/fault.h"
#include "pages/heap.h"

size_t ebb_pages_idle_bytes(void) {
    size_t bytes = 0;
    for (uint32_t number = 0; number < heap_count(); number++)
        bytes += load_count(&heap_number(number)->ledger.idle);
    return bytes;
}

size_t ebb_pages_buffer_bytes(void) {
    size_t bytes = 0;
    for (uint32_t number = 0; number < heap_count(); number++)
        bytes += load_count(&heap_number(number)->ledger.buffers);
    return bytes;
}

struct page_totals ebb_pages_totals(void) {
    struct page_totals totals = {0};
    for (uint32_t number = 0; number < heap_count(); number++) {
        struct page_heap *const heap = heap_number(number);
        if (lock_try(&heap->lock, RANK_PAGES)) {
            set_count(&heap->largest_free, ebb_fit_largest(&heap->runs));
            heap_unlock(heap);
        }
        const size_t used = load_count(&heap->ledger.used);
        const size_t free_bytes = excess(load_count(&heap->regions.committed), used);
        totals.used += used;
        totals.idle += load_count(&heap->ledger.idle);
        totals.free_runs += load_count(&heap->runs.count);
        totals.free_bytes += free_bytes;
        totals.largest_free =
            max_size(totals.largest_free, min_size(load_count(&heap->largest_free), free_bytes));
        totals.coalesces += load_count(&heap->runs.coalesces);
    }
    return totals;
}

/* Two of these locks are otherwise only tried, so taking them in this order cannot deadlock. */
static void lock_heaps(void) {
    for (uint32_t number = 0; number < heap_count(); number++)
        lock_acquire_sibling(&heap_number(number)->lock, RANK_PAGES);
}

static void unlock_heaps(void) {
    for (uint32_t number = 0; number < heap_count(); number++)
        heap_unlock(heap_number(number));
}

void ebb_pages_lock(void) {
    lock_heaps();
    ebb_regions_lock();
}

void ebb_pages_unlock(void) {
    ebb_regions_unlock();
    unlock_heaps();
}

static enum place locate_in(const struct region *region, const char *address) {
    if ((uintptr_t)address - (uintptr_t)region->base >= region->size)
        return PLACE_FOREIGN;
    const struct run *run = region->first;
    while (run_end(run) <= address)
        run = run->after;
    return run->is_free || run->use == RUN_SPARE ? PLACE_FREE : PLACE_IN_RUN;
}

enum place ebb_pages_locate(const void *address) {
    enum place place = PLACE_FOREIGN;
    for (uint32_t number = 0; place == PLACE_FOREIGN && number < heap_count(); number++) {
        struct page_heap *const heap = heap_number(number);
        heap_lock(heap);
        for (struct link *at = heap->regions.list.first; at && place == PLACE_FOREIGN;
             at = at->next)
            place = locate_in(CONTAINER_OF(at, struct region, kept_link), address);
        heap_unlock(heap);
    }
    return place;
}

/* What the walk over its regions finds of one heap, in bytes. */
struct tally {
    size_t reserved, committed, used, idle, blank, free_runs;
};

static bool check_ledger(const struct run *run, struct tally *tally) {
    for (struct walk walk = walk_over(run->region, run->start, run->size); walk_next(&walk);) {
        const uint64_t held = walk.group->held & walk.mask;
        const uint64_t idle = walk.group->idle & walk.mask;
        if (!SOUND(run->is_free ? held == idle : held == walk.mask && idle == 0, run->start) ||
            !SOUND((walk.group->written & ~walk.group->held) == 0, run->start))
            return false;
        tally->idle += count_bits(idle) * PAGE_BYTES;
        tally->blank += count_bits(idle & ~walk.group->written) * PAGE_BYTES;
    }
    return true;
}

static bool check_huge_page(const struct page_heap *heap, const struct huge_page *page) {
    size_t used = 0;
    uint64_t idle = 0;
    for (const struct group *group = page->groups; group < page->groups + HUGE_GROUPS; group++) {
        used += count_bits(group->held & ~group->idle);
        idle |= group->idle;
    }
    return SOUND(used == page->used && page->list < IDLE_LISTS, start_of(page)) &&
           SOUND(page->list == IDLE_UNLISTED
                     ? !idle || used > 0
                     : list_link_is_sound(&heap->ledger.lists[page->list], &page->link),
                 start_of(page));
}

typedef bool run_checker(const struct run *run, void *context);

static bool check_region(const struct page_heap *heap, const struct region *region,
                         struct tally *tally, run_checker *check_used, void *context) {
    const char *end = region->base + region->size;
    const struct run *after = NULL;
    for (const struct run *run = region->last; run; after = run, run = run->before) {
        if (!SOUND(run->region == region && run->after == after, run->start) ||
            !SOUND(heap_of(run) == heap, run->start) ||
            !SOUND(run->size > 0 && run->size % PAGE_BYTES == 0, run->start) ||
            !SOUND(run_end(run) == end && run->start >= region->base, run->start) ||
            !SOUND(!(run->is_free && after && after->is_free), run->start) ||
            !check_ledger(run, tally) || !(run->is_free || check_used(run, context)))
            return false;
        tally->used += run->is_free ? 0 : run->size;
        tally->free_runs += run->is_free;
        end = run->start;
    }
    for (size_t i = 0; i < region->size / HUGE_BYTES; i++) {
        const struct huge_page *const page = &region->pages[i];
        if (page->is_committed ? !check_huge_page(heap, page) : !SOUND(is_untouched(page), page))
            return false;
        tally->committed += page->is_committed ? HUGE_BYTES : 0;
    }
    tally->reserved += region->size;
    return SOUND(end == region->base && region->first == after, region->base);
}

static bool check_heap(const struct page_heap *heap, run_checker *check_used, void *context) {
    struct tally tally = {0};
    LIST_EACH (at, &heap->regions.list)
        if (!check_region(heap, CONTAINER_OF(at, struct region, kept_link), &tally, check_used,
                          context))
            return false;
    return ebb_fit_check(&heap->runs) &&
           SOUND(tally.free_runs == load_count(&heap->runs.count), heap) &&
           SOUND(tally.reserved == load_count(&heap->regions.reserved), heap) &&
           SOUND(tally.committed == load_count(&heap->regions.committed), heap) &&
           SOUND(tally.used == load_count(&heap->ledger.used), heap) &&
           SOUND(tally.idle == load_count(&heap->ledger.idle), heap) &&
           SOUND(tally.blank == load_count(&heap->ledger.blank), heap);
}

bool ebb_pages_check(run_checker *check_used, void *context) {
    bool sound = true;
    lock_heaps();
    for (uint32_t number = 0; sound && number < heap_count(); number++)
        sound = check_heap(heap_number(number), check_used, context);
    unlock_heaps();
    return sound;
}
