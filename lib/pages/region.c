#include "pages/region.h"

#include "base/poison.h"
#include "os/confinement.h"
#include "os/mapping.h"
#include "os/system.h"
#include "pages/map.h"
#include "pages/space.h"

/* What a region and the address map take for a huge page. */
#define TABLE_BYTES (sizeof(struct huge_page) + HUGE_BYTES / UNIT_BYTES * sizeof(struct unit))

/* For addresses that the map knows nothing of. The lock guards all of it. */
static struct {
    struct lock lock;
    struct list list;
    struct extent unmapped[16];
    size_t unmapped_count;
} all;

void ebb_regions_lock(void) {
    lock_acquire(&all.lock, RANK_REGIONS);
}

void ebb_regions_unlock(void) {
    lock_release(&all.lock, RANK_REGIONS);
}

bool ebb_regions_contain(const void *address) {
    bool found = false;
    ebb_regions_lock();
    LIST_EACH (at, &all.list) {
        const struct region *const region = CONTAINER_OF(at, struct region, common_link);
        found |= (uintptr_t)address - (uintptr_t)region->base < region->size;
    }
    ebb_regions_unlock();
    return found;
}

void ebb_regions_remove_names(void) {
    if (!ebb_os_stop_naming())
        return;
    ebb_regions_lock();
    LIST_EACH (at, &all.list) {
        const struct region *const region = CONTAINER_OF(at, struct region, common_link);
        if (!region->heap->source.map)
            ebb_os_remove_name(region->base, region->size);
    }
    ebb_regions_unlock();
}

size_t ebb_regions_list(struct extent *extents, size_t room) {
    size_t count = 0;
    ebb_regions_lock();
    LIST_EACH (at, &all.list) {
        const struct region *const region = CONTAINER_OF(at, struct region, common_link);
        if (count++ < room)
            extents[count - 1] = (struct extent){region->base, region->size};
    }
    ebb_regions_unlock();
    return count;
}

void ebb_regions_remember(struct extent range) {
    ebb_regions_lock();
    all.unmapped[all.unmapped_count++ % COUNT_OF(all.unmapped)] = range;
    ebb_regions_unlock();
}

bool ebb_regions_contained(const void *address) {
    bool found = false;
    ebb_regions_lock();
    for (size_t i = 0; i < COUNT_OF(all.unmapped); i++)
        found |= (uintptr_t)address - (uintptr_t)all.unmapped[i].start < all.unmapped[i].size;
    ebb_regions_unlock();
    return found;
}

static size_t descriptor_bytes(size_t size) {
    const size_t count = size / HUGE_BYTES;
    return sizeof(struct region) + count * sizeof(struct huge_page) +
           2 * power_of_two_above(count) * PAGE_SETS * sizeof(struct rows);
}

/* Tries ever smaller sizes, down to `least`. */
static char *reserve(const struct source *source, size_t *size, size_t least) {
    for (;; *size = max_size(align_down(*size / 2, HUGE_BYTES), least)) {
        char *const base = source->map ? source->map(*size, HUGE_BYTES, source->context)
                                       : ebb_os_reserve(*size, HUGE_BYTES);
        /* After mlockall a reservation counts against the limit on locked memory. */
        const size_t share = max_size(align_down(*size / LIMITED_SHARE, HUGE_BYTES), least);
        if (base && *size > max_size(share, MIN_REGION_BYTES) && ebb_os_is_locked(base) &&
            ebb_os_unmap(base + share, *size - share))
            *size = share;
        if (base || *size == least)
            return base;
    }
}

static size_t ample_size(size_t reserved, size_t least) {
    const size_t step = max_size(min_size(reserved, DOUBLING_BYTES), reserved / 4);
    const size_t ample = align_up(clamp_size(max_size(step, least > HUGE_BYTES ? 4 * least : 0),
                                             MIN_REGION_BYTES, MAX_REGION_BYTES),
                                  HUGE_BYTES);
    /* A sandbox may kill for the question, so there the heap's own size stands in for a limit. */
    const size_t limit =
        ebb_is_confined() ? gauge(GAUGE_MAPPED) * LIMITED_SHARE / 4 : ebb_os_address_limit();
    return clamp_size(ample, least,
                      least + align_down(limit / LIMITED_SHARE / shard_count(), HUGE_BYTES));
}

struct region *ebb_region_create(struct page_heap *heap, size_t least, bool is_dense) {
    ASSERT(lock_is_held(&heap->lock));
    least = align_up(least, HUGE_BYTES);
    size_t size = ample_size(load_count(&heap->reserved), least);
    char *const base = reserve(&heap->source, &size, least);
    if (!base)
        return NULL;
    struct region *const region =
        ebb_map_cover(base, size) ? ebb_metadata_map(descriptor_bytes(size), 0) : NULL;
    if (!region) {
        ebb_os_unmap(base, size);
        return NULL;
    }
    ebb_os_advise_huge(base, size, false);
    watch_for_pointers(base, size);
    *region = (struct region){.heap = heap,
                              .base = base,
                              .size = size,
                              .tree = (void *)&region->pages[size / HUGE_BYTES],
                              .leaves = (uint32_t)power_of_two_above(size / HUGE_BYTES),
                              .is_dense = is_dense,
                              .created_size = size,
                              .era = present_era()};
    ebb_space_open(region);
    list_push_back(&heap->regions, &region->link);
    add_count(&heap->reserved, size);
    ebb_gauge_add(GAUGE_MAPPED, size);
    ebb_regions_lock();
    list_push_back(&all.list, &region->common_link);
    ebb_regions_unlock();
    return region;
}

static void set_committed(struct region *region, struct extent range, bool is_committed) {
    size_t change = 0; /* in huge pages, perhaps negated */
    EACH_HUGE_PAGE (page, region, range) {
        if (page->is_committed == is_committed)
            continue;
        page->is_committed = is_committed;
        page->has_table = false;
        change += is_committed ? 1 : SIZE_MAX;
    }
    add_count(&region->heap->committed, change * HUGE_BYTES);
    ebb_gauge_add(GAUGE_METADATA, change * TABLE_BYTES);
}

static bool commit_pages(struct region *region, size_t first, size_t end) {
    const struct extent range = {region->base + first * HUGE_BYTES, (end - first) * HUGE_BYTES};
    if (!region->heap->source.map && !ebb_os_commit(range.start, range.size))
        return false;
    set_committed(region, range, true);
    return true;
}

bool ebb_region_commit(struct region *region, struct extent range) {
    ASSERT(lock_is_held(&region->heap->lock));
    const size_t needed = page_number(region, range.start + range.size - 1) / HUGE_PAGES + 1;
    const size_t most =
        min_size(region->size / HUGE_BYTES,
                 needed + load_count(&region->heap->committed) / COMMIT_SHARE / HUGE_BYTES);
    /* Committed pages are left alone, since the program may have protected a block there. */
    for (size_t first = page_number(region, range.start) / HUGE_PAGES, end = 0; first < needed;
         first = end + 1) {
        for (end = first; end < most && !region->pages[end].is_committed;)
            end++;
        if (end > first && !commit_pages(region, first, end) &&
            (end <= needed || !commit_pages(region, first, needed)))
            return false;
    }
    return true;
}

void ebb_region_decommit(struct region *region, struct extent range) {
    ASSERT(lock_is_held(&region->heap->lock) && !region->heap->source.map);
    /* If that fails, committing them again does no harm. */
    ebb_os_decommit(range.start, range.size);
    ebb_os_advise_huge(range.start, range.size, false);
    ebb_map_forget(range.start, range.size);
    set_committed(region, range, false);
}

static void set_size(struct region *region, size_t size) {
    ebb_regions_lock();
    region->size = size;
    ebb_regions_unlock();
}

bool ebb_region_truncate(struct region *region, size_t size) {
    ASSERT(lock_is_held(&region->heap->lock));
    const struct extent cut = {region->base + size, region->size - size};
    /* First, while the range is still ours: it may be mapped again at once. */
    ebb_map_forget(cut.start, cut.size);
    unpoison(cut.start, cut.size);
    set_size(region, size);
    if (!ebb_os_unmap(cut.start, cut.size)) {
        set_size(region, size + cut.size);
        return false;
    }
    if (region->heap->source.map)
        ebb_usage_note_returned(ebb_space_forget(region, cut), 0);
    ebb_space_close(region, cut);
    set_committed(region, cut, false);
    ebb_regions_remember(cut);
    add_count(&region->heap->reserved, -cut.size);
    gauge_subtract(GAUGE_MAPPED, cut.size);
    if (size > 0)
        return true;
    stop_watching(region->base, region->created_size);
    list_remove(&region->heap->regions, &region->link);
    ebb_regions_lock();
    list_remove(&all.list, &region->common_link);
    ebb_regions_unlock();
    ebb_metadata_unmap(region, descriptor_bytes(region->created_size));
    return true;
}
