/* Gives address space, and its commit charge, back to the kernel. */
#include "pages/heap.h"

/* A gap in a region is two more mappings to the kernel. So it has this many huge pages at least,
 * and this share of all that is mapped. */
#define MIN_GAP_PAGES 4
#define GAP_SHARE 2048

static bool is_cold_for(const struct huge_page *page, uint32_t min_age) {
    for (const struct group *group = page->groups; group < page->groups + HUGE_GROUPS; group++)
        if (group->held || (group->freed_at && age_of(group->freed_at) < min_age))
            return false;
    return true;
}

static void forget(struct page_heap *heap, struct region *region, const char *start, size_t size) {
    EACH_HUGE_PAGE (page, region, start, size) {
        if (page->region) {
            ebb_ledger_list(&heap->ledger, page, IDLE_UNLISTED);
            ebb_huge_forget(&heap->torn, page);
        }
    }
}

/* Where the end of the region begins that has held nothing for `min_age`. */
static size_t find_cold_end(const struct region *region, uint32_t min_age) {
    size_t pages = region->size / HUGE_BYTES;
    while (pages > 0 && is_cold_for(&region->pages[pages - 1], min_age))
        pages--;
    return pages * HUGE_BYTES;
}

static bool release_end(struct page_heap *heap, struct region *region, size_t size) {
    char *const start = region->base + size;
    struct run *const tail = ebb_runs_cut(&heap->runs, region->last, start, region->size - size);
    if (!tail)
        return false;
    forget(heap, region, start, tail->size);
    if (!ebb_region_truncate(&heap->regions, region, size)) {
        ebb_runs_merge(&heap->runs, tail);
        return false;
    }
    if (tail->before) {
        tail->before->after = NULL;
        region->last = tail->before;
    }
    ebb_runs_drop_descriptor(&heap->runs, tail);
    return true;
}

static void decommit_gaps(struct page_heap *heap, struct region *region, size_t least,
                          struct sweep *sweep) {
    const size_t count = region->size / HUGE_BYTES;
    for (size_t first = 0, end = 0; first < count; first = end + 1) {
        size_t low = count, high = 0; /* the committed ones among them */
        for (end = first;
             end < count && (!region->pages[end].is_committed || is_untouched(&region->pages[end]));
             end++) {
            if (region->pages[end].is_committed) {
                low = min_size(low, end);
                high = end + 1;
            }
        }
        if (high >= low + least) {
            char *const start = region->base + low * HUGE_BYTES;
            sweep_spend(sweep, 4 * COST_OF_CALL + (high - low) * 4 * COST_OF_PAGE);
            forget(heap, region, start, (high - low) * HUGE_BYTES);
            ebb_region_decommit(&heap->regions, region, start, (high - low) * HUGE_BYTES);
        }
    }
}

static bool release_regions(struct page_heap *heap, struct sweep *sweep, uint32_t min_age,
                            bool is_desperate) {
    const size_t least = max_size(MIN_GAP_PAGES, gauge(GAUGE_MAPPED) / GAP_SHARE / HUGE_BYTES);
    for (struct link *next = heap->regions.list.first; next;) {
        struct region *const region = CONTAINER_OF(next, struct region, kept_link);
        next = next->next;
        const bool may_be_cut = region->last->is_free && (is_desperate || !region->last->before);
        const size_t size = may_be_cut ? find_cold_end(region, min_age) : region->size;
        if (size == 0 || (is_desperate && size < region->size)) {
            if (sweep->work == 0)
                return false;
            /* A refusal costs nothing, or the sweep might never get beyond it. */
            const size_t cut = region->size - size;
            if (release_end(heap, region, size))
                sweep_spend(sweep, 4 * COST_OF_CALL + cut / HUGE_BYTES * COST_OF_PAGE);
        }
        if (size > 0 && region->was_purged) {
            if (!sweep_spend(sweep, region->size / HUGE_BYTES * COST_OF_BLOCK))
                return false;
            region->was_purged = false;
            decommit_gaps(heap, region, is_desperate ? 1 : least, sweep);
        }
    }
    return true;
}

bool ebb_pages_release(uint32_t shard, struct sweep *sweep, uint32_t min_age, bool is_desperate) {
    bool is_done = true;
    for (uint32_t kind = 0; is_done && kind < HEAP_KINDS; kind++) {
        struct page_heap *const heap = &ebb_page_heaps[shard][kind];
        lock_acquire(&heap->lock, RANK_PAGES);
        is_done = release_regions(heap, sweep, min_age, is_desperate) &&
                  ebb_pool_shrink(&heap->runs.descriptors, sweep);
        heap_unlock(heap);
    }
    return is_done;
}
