/* Validates the page heaps. */
#include "pages/map.h"
#include "pages/pages.h"
#include "pages/space.h"

/* What the walk over its regions finds of one heap, in bytes. */
struct tally {
    size_t reserved, committed, used, idle, blank, free_runs;
};

static bool check_bitmaps(const struct region *region, struct tally *tally) {
    uint64_t was_free = 0;
    for (size_t i = 0; i < region->size / PAGE_BYTES / GROUP_PAGES; i++) {
        const struct huge_page *const page = &region->pages[i / HUGE_GROUPS];
        const uint64_t used = page->used[i % HUGE_GROUPS], idle = page->idle[i % HUGE_GROUPS];
        const uint64_t written = page->written[i % HUGE_GROUPS];
        if (!SOUND(!(written & ~(used | idle)) && (page->is_committed || !(used | idle)),
                   start_of(region, page)))
            return false;
        /* A purge has claimed the used pages that are idle or not written. */
        tally->used += count_bits(used & written & ~idle) * PAGE_BYTES;
        tally->idle += count_bits(idle) * PAGE_BYTES;
        tally->blank += count_bits(idle & ~written) * PAGE_BYTES;
        tally->committed += page->is_committed ? GROUP_PAGES * PAGE_BYTES : 0;
        tally->free_runs += count_bits(~used & ~(~used << 1 | was_free));
        was_free = ~used >> 63;
    }
    tally->reserved += region->size;
    return ebb_space_check(region);
}

static bool check_runs(struct region *region, run_checker *check_run, void *context) {
    const char *end = region->base; /* of the last run */
    const struct run *last = NULL;
    for (char *at = region->base; at < region->base + region->size; at += UNIT_BYTES) {
        const uintptr_t slot = huge_page_at(region, at)->is_committed ? unit_slot(map_unit(at)) : 0;
        const struct run *const run = (void *)align_down(slot, SLOT_KINDS);
        if (!run || run == last)
            continue;
        if (!SOUND(run->region == region && (size_t)(run->start - at) < UNIT_BYTES, at) ||
            !SOUND(run->start >= end && run_end(run) <= region->base + region->size, at) ||
            !SOUND(ebb_space_makeup(region, (struct extent){run->start, run->size}).used ==
                       run->size,
                   at) ||
            !check_run(run, context))
            return false;
        last = run;
        end = run_end(run);
    }
    return true;
}

static bool check_heap(const struct page_heap *heap, run_checker *check_run, void *context) {
    struct tally tally = {0};
    LIST_EACH (at, &heap->regions)
        if (!SOUND(list_link_is_sound(&heap->regions, at) && region_of(at)->heap == heap, heap) ||
            !check_bitmaps(region_of(at), &tally) || !check_runs(region_of(at), check_run, context))
            return false;
    return SOUND(tally.free_runs == load_count(&heap->free_runs), heap) &&
           SOUND(tally.reserved == load_count(&heap->reserved), heap) &&
           SOUND(tally.committed == load_count(&heap->committed), heap) &&
           SOUND(tally.used == load_count(&heap->used), heap) &&
           SOUND(tally.idle == load_count(&heap->idle), heap) &&
           SOUND(tally.blank == load_count(&heap->blank), heap);
}

bool ebb_pages_check(run_checker *check_run, void *context) {
    bool sound = true;
    ebb_pages_lock();
    EACH_PAGE_HEAP (heap)
        sound = sound && check_heap(heap, check_run, context);
    ebb_pages_unlock();
    return sound;
}
