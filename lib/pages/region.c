#include "pages/region.h"

#include "base/lock.h"
#include "base/poison.h"
#include "os/mapping.h"
#include "os/system.h"
#include "pages/map.h"
#include "pages/usage.h"

/* Small regions first, so that a small process costs little. */
#define MIN_REGION_BYTES (4 * MIB)
#define DOUBLING_BYTES (128 * MIB)

/* Under a limit on addresses, the heaps of each kind reserve at most this share of it ahead of
 * need. The rest is left to the program's own mappings. */
#define LIMITED_SHARE 32

/* Committing runs an eighth ahead of need, which saves calls. More would be faulted in under
 * mlockall. */
#define COMMIT_SHARE 8

/* What the ledger and the address map take for a huge page. */
#define TABLE_BYTES (sizeof(struct huge_page) + HUGE_BYTES / UNIT_BYTES * sizeof(struct unit))

#define REMEMBERED 16

/* For addresses that the map knows nothing of. The lock guards all of it. */
static struct {
    struct lock lock;
    struct list list;
    struct {
        uintptr_t start;
        size_t size;
    } unmapped[REMEMBERED];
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
        const struct region *const region = CONTAINER_OF(at, struct region, link);
        found |= (uintptr_t)address - (uintptr_t)region->base < region->size;
    }
    ebb_regions_unlock();
    return found;
}

void ebb_regions_remember(const char *start, size_t size) {
    ebb_regions_lock();
    const size_t place = all.unmapped_count++ % REMEMBERED;
    all.unmapped[place].start = (uintptr_t)start;
    all.unmapped[place].size = size;
    ebb_regions_unlock();
}

bool ebb_regions_contained(const void *address) {
    bool found = false;
    ebb_regions_lock();
    for (size_t i = 0; i < REMEMBERED; i++)
        found |= (uintptr_t)address - all.unmapped[i].start < all.unmapped[i].size;
    ebb_regions_unlock();
    return found;
}

static size_t descriptor_bytes(size_t size) {
    return sizeof(struct region) + size / HUGE_BYTES * sizeof(struct huge_page);
}

/* Tries ever smaller sizes, down to `least`. */
static char *reserve(size_t *size, size_t least) {
    char *base = ebb_os_reserve(*size, HUGE_BYTES);
    while (!base && *size > least) {
        *size = max_size(align_down(*size / 2, HUGE_BYTES), least);
        base = ebb_os_reserve(*size, HUGE_BYTES);
    }
    /* After mlockall a reservation counts against the limit on locked memory. */
    const size_t share = max_size(align_down(*size / LIMITED_SHARE, HUGE_BYTES), least);
    if (base && *size > max_size(share, MIN_REGION_BYTES) && ebb_os_is_locked(base) &&
        ebb_os_unmap(base + share, *size - share))
        *size = share;
    return base;
}

/* Few regions, since runs cannot merge or grow across their ends. The heap's address space doubles
 * at first, and then grows by a quarter. */
static size_t ample_size(size_t reserved, size_t least) {
    const size_t step = max_size(min_size(reserved, DOUBLING_BYTES), reserved / 4);
    const size_t ample = align_up(clamp_size(max_size(step, least > HUGE_BYTES ? 4 * least : 0),
                                             MIN_REGION_BYTES, MAX_REGION_BYTES),
                                  HUGE_BYTES);
    /* A sandbox may kill for the question, so there the heap's own size stands in for a limit. */
    const size_t limit = option_is_on(OPTION_SANDBOX) ? gauge(GAUGE_MAPPED) * LIMITED_SHARE / 4
                                                      : ebb_os_address_limit();
    return clamp_size(ample, least,
                      least + align_down(limit / LIMITED_SHARE / shard_count(), HUGE_BYTES));
}

struct region *ebb_region_create(struct regions *regions, size_t least) {
    least = align_up(least, HUGE_BYTES);
    size_t size = ample_size(load_count(&regions->reserved), least);
    char *const base = reserve(&size, least);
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
    region->base = base;
    region->size = region->created_size = size;
    list_push_back(&regions->list, &region->kept_link);
    add_count(&regions->reserved, size);
    ebb_gauge_add(GAUGE_MAPPED, size);
    ebb_regions_lock();
    list_push_back(&all.list, &region->link);
    ebb_regions_unlock();
    return region;
}

static void set_committed(struct regions *regions, struct region *region, const char *start,
                          size_t size, bool is_committed) {
    size_t change = 0; /* in huge pages, perhaps negated */
    EACH_HUGE_PAGE (page, region, start, size) {
        if (page->is_committed == is_committed)
            continue;
        page->region = region;
        page->is_committed = is_committed;
        page->has_table = false;
        change += is_committed ? 1 : SIZE_MAX;
    }
    add_count(&regions->committed, change * HUGE_BYTES);
    ebb_gauge_add(GAUGE_METADATA, change * TABLE_BYTES);
}

static size_t index_of(const struct region *region, const char *address) {
    return offset_in(region, address) / HUGE_BYTES;
}

static bool commit_pages(struct regions *regions, struct region *region, size_t first, size_t end) {
    char *const start = region->base + first * HUGE_BYTES;
    if (!ebb_os_commit(start, (end - first) * HUGE_BYTES))
        return false;
    set_committed(regions, region, start, (end - first) * HUGE_BYTES, true);
    return true;
}

bool ebb_region_commit(struct regions *regions, struct region *region, char *start, size_t size,
                       const char *bound) {
    const size_t needed = index_of(region, start + size - 1) + 1;
    const size_t most = min_size(index_of(region, bound), needed + load_count(&regions->committed) /
                                                                       COMMIT_SHARE / HUGE_BYTES);
    /* Committed pages are left alone, since the program may have protected a block there. */
    for (size_t first = index_of(region, start), end = 0; first < needed; first = end + 1) {
        for (end = first; end < max_size(needed, most) && !region->pages[end].is_committed;)
            end++;
        if (end > first && !commit_pages(regions, region, first, end) &&
            (end <= needed || !commit_pages(regions, region, first, needed)))
            return false;
    }
    return true;
}

void ebb_region_decommit(struct regions *regions, struct region *region, char *start, size_t size) {
    /* If that fails, committing them again does no harm. */
    ebb_os_decommit(start, size);
    ebb_os_advise_huge(start, size, false);
    ebb_map_forget(start, size);
    set_committed(regions, region, start, size, false);
}

static void set_size(struct region *region, size_t size) {
    ebb_regions_lock();
    region->size = size;
    ebb_regions_unlock();
}

bool ebb_region_truncate(struct regions *regions, struct region *region, size_t size) {
    char *const end = region->base + size;
    const size_t cut = region->size - size;
    /* First, while the range is still ours: it may be mapped again at once. */
    ebb_map_forget(end, cut);
    unpoison(end, cut);
    set_size(region, size);
    if (!ebb_os_unmap(end, cut)) {
        set_size(region, size + cut);
        return false;
    }
    set_committed(regions, region, end, cut, false);
    ebb_regions_remember(end, cut);
    add_count(&regions->reserved, -cut);
    gauge_subtract(GAUGE_MAPPED, cut);
    if (size > 0)
        return true;
    stop_watching(region->base, region->created_size);
    list_remove(&regions->list, &region->kept_link);
    ebb_regions_lock();
    list_remove(&all.list, &region->link);
    ebb_regions_unlock();
    ebb_metadata_unmap(region, descriptor_bytes(region->created_size));
    return true;
}
