/* The segment layer: reserves address space as regions, commits it in steps, and releases it. */
#include "base/poison.h"
#include "os/mapping.h"
#include "pages/map.h"
#include "pages/region.h"
#include "pages/usage.h"

/* Small regions first, so that a small process or an address limit costs little. */
#define MIN_REGION_BYTES (4 * MIB)
#define MAX_REGION_BYTES GIB

/* Committing runs an eighth ahead of need. More would be faulted in under mlockall, and fewer
 * steps keep the number of mappings down. */
#define COMMIT_SHARE 8
#define MAX_COMMIT_STEP (256 * MIB)

static size_t descriptor_bytes(size_t size) {
    return sizeof(struct region) + size / GROUP_BYTES * sizeof(struct group);
}

/* What the ledger and the address map take for this much of a region. */
static size_t table_bytes(size_t size) {
    return size / GROUP_BYTES * sizeof(struct group) +
           size / UNIT_BYTES * (sizeof(struct leaf) / LEAF_UNITS);
}

static struct region *reserve(size_t size) {
    char *const base = ebb_os_reserve(size, HUGE_BYTES);
    if (!base)
        return NULL;
    struct region *const region = ebb_map_cover(base, size) && ebb_map_admit_units(base, size)
                                      ? ebb_metadata_map(descriptor_bytes(size), 0)
                                      : NULL;
    if (!region) {
        ebb_os_unmap(base, size);
        return NULL;
    }
    ebb_os_advise_huge(base, size, false);
    watch_for_pointers(base, size);
    region->base = base;
    region->size = region->created_size = size;
    return region;
}

struct region *ebb_segment_create(size_t size) {
    const size_t least = power_of_two_above(max_size(size, MIN_REGION_BYTES));
    /* Few regions, since runs cannot merge or grow across their ends. */
    const size_t ample = max_size(3 * ebb_pages.reserved, size > HUGE_BYTES ? 4 * least : least);
    struct region *region = NULL;
    for (size_t tried = min_size(power_of_two_above(ample), MAX_REGION_BYTES);
         !region && tried >= least; tried /= 2)
        region = reserve(tried);
    /* The last scraps under an address limit. */
    if (!region && align_up(size, HUGE_BYTES) < least)
        region = reserve(align_up(size, HUGE_BYTES));
    if (!region)
        return NULL;
    list_push_back(&ebb_pages.regions, &region->link);
    ebb_pages.reserved += region->size;
    ebb_gauge_add(GAUGE_MAPPED, region->size);
    return region;
}

bool ebb_segment_commit(struct region *region, size_t size) {
    char *const end = region->base + region->committed;
    const size_t least = align_up(size, HUGE_BYTES);
    const size_t ahead = min_size(ebb_pages.committed / COMMIT_SHARE, MAX_COMMIT_STEP);
    size_t step = min_size(align_up(size + ahead, HUGE_BYTES), region->size - region->committed);
    if (!ebb_os_commit(end, step)) {
        if (step == least || !ebb_os_commit(end, least))
            return false;
        step = least;
    }
    region->committed += step;
    ebb_pages.committed += step;
    ebb_gauge_add(GAUGE_METADATA, table_bytes(step));
    return true;
}

bool ebb_segment_truncate(struct region *region, size_t size) {
    char *const end = region->base + size;
    const size_t cut = region->size - size;
    const size_t uncommitted = region->committed - min_size(size, region->committed);
    /* First, while the range is still ours: it may be mapped again at once. */
    ebb_map_forget(end, uncommitted);
    unpoison(end, uncommitted);
    if (!ebb_os_unmap(end, cut))
        return false;
    region->size = size;
    region->committed -= uncommitted;
    ebb_pages.reserved -= cut;
    ebb_pages.committed -= uncommitted;
    gauge_subtract(GAUGE_MAPPED, cut);
    gauge_subtract(GAUGE_METADATA, table_bytes(uncommitted));
    if (size == 0) {
        stop_watching(region->base, region->created_size);
        list_remove(&ebb_pages.regions, &region->link);
        ebb_metadata_unmap(region, descriptor_bytes(region->created_size));
    }
    return true;
}
