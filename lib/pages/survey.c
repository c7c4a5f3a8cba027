/* Looks at all page heaps together. */
#include "pages/pages.h"
#include "pages/space.h"

size_t ebb_pages_idle_bytes(void) {
    size_t bytes = 0;
    EACH_PAGE_HEAP (heap)
        bytes += load_count(&heap->idle);
    return bytes;
}

struct page_totals ebb_pages_totals(void) {
    struct page_totals totals = {0};
    EACH_PAGE_HEAP (heap) {
        if (lock_try(&heap->lock, RANK_PAGES)) {
            size_t largest = 0;
            LIST_EACH (at, &heap->regions)
                largest = max_size(largest, space_longest(region_of(at), PAGES_FREE));
            set_count(&heap->largest_free, largest);
            heap_unlock(heap);
        }
        const size_t used = load_count(&heap->used);
        const size_t free_bytes = excess(load_count(&heap->committed), used);
        totals.used += used;
        totals.idle += load_count(&heap->idle);
        totals.free_runs += load_count(&heap->free_runs);
        totals.free_bytes += free_bytes;
        totals.largest_free =
            max_size(totals.largest_free, min_size(load_count(&heap->largest_free), free_bytes));
        totals.coalesces += load_count(&heap->coalesces);
    }
    return totals;
}

enum whereabouts ebb_pages_locate(const void *address) {
    const struct extent page = {(char *)align_down((uintptr_t)address, PAGE_BYTES), PAGE_BYTES};
    enum whereabouts found = LIES_ELSEWHERE;
    EACH_PAGE_HEAP (heap) {
        heap_lock_quietly(heap);
        LIST_EACH (at, &heap->regions)
            if ((uintptr_t)address - (uintptr_t)region_of(at)->base < region_of(at)->size)
                found = ebb_space_makeup(region_of(at), page).used ? LIES_IN_RUN : LIES_FREE;
        heap_unlock(heap);
    }
    return found;
}

/* Two of these locks are otherwise only tried, so taking them in this order cannot deadlock. */
void ebb_pages_lock(void) {
    EACH_PAGE_HEAP (heap)
        lock_acquire_sibling(&heap->lock, RANK_PAGES);
    ebb_regions_lock();
}

void ebb_pages_unlock(void) {
    ebb_regions_unlock();
    EACH_PAGE_HEAP (heap)
        heap_unlock(heap);
}
