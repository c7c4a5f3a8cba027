/* Gives address space, and its commit charge, back to the kernel. */
#include "pages/huge.h"
#include "pages/pages.h"
#include "pages/space.h"

static void decommit_gaps(struct region *region, size_t least) {
    const size_t count = region->size / HUGE_BYTES;
    for (size_t first = 0, end = 0; first < count; first = end + 1) {
        size_t low = count, high = 0; /* the committed ones among them */
        for (end = first; end < count && is_fresh(region, &region->pages[end]); end++) {
            if (region->pages[end].is_committed) {
                low = min_size(low, end);
                high = end + 1;
            }
        }
        if (high >= low + least)
            ebb_region_decommit(region, (struct extent){region->base + low * HUGE_BYTES,
                                                        (high - low) * HUGE_BYTES});
    }
}

static void release_region(struct region *region, bool is_desperate) {
    size_t kept = region->size / HUGE_BYTES;
    while (kept > 0 && is_fresh(region, &region->pages[kept - 1]))
        kept--;
    /* A source's pages may be locked, and then go only with their addresses. */
    if (region->heap->source.map && is_desperate &&
        space_longest(region, PAGES_FREE) == region->size) {
        ebb_huge_plan_break(region, (struct extent){region->base, region->size});
        kept = 0;
    }
    region->was_purged = false;
    if ((kept == 0 || (is_desperate && kept * HUGE_BYTES < region->size)) &&
        ebb_region_truncate(region, kept * HUGE_BYTES) && kept == 0)
        return;
    if (!region->heap->source.map)
        decommit_gaps(region, is_desperate ? 1
                                           : max_size(MIN_GAP_PAGES, gauge(GAUGE_MAPPED) /
                                                                         GAP_SHARE / HUGE_BYTES));
}

void ebb_pages_release(struct page_heap *heap, bool is_desperate) {
    heap_lock_quietly(heap);
    for (struct link *next = heap->regions.first; next;) {
        struct region *const region = region_of(next);
        next = next->next;
        if (region->was_purged || is_desperate || load_count(&heap->used) == 0)
            release_region(region, is_desperate);
    }
    for (size_t pool = 0; pool < DESCRIPTOR_POOLS; pool++)
        ebb_pool_shrink(&heap->descriptors[pool]);
    heap_unlock(heap);
}
