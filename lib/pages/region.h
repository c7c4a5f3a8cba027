/* Regions: the address space that a page heap cuts its runs from.
 *
 * A region is reserved whole and committed 2 MiB at a time, and stays with the page heap that
 * reserved it. That heap's lock guards it.
 */
#ifndef EBB_PAGES_REGION_H
#define EBB_PAGES_REGION_H

#include "os/confinement.h"
#include "pages/heap.h"

#define GROUP_PAGES 64
#define HUGE_PAGES (HUGE_BYTES / PAGE_BYTES)
#define HUGE_GROUPS (HUGE_PAGES / GROUP_PAGES)

/* An aligned 2 MiB of a region, whatever the size of the kernel's pages there. */
struct huge_page {
    /* See space.h. */
    _Alignas(CACHE_LINE) uint64_t used[HUGE_GROUPS];
    uint64_t idle[HUGE_GROUPS], written[HUGE_GROUPS];
    uint32_t freed_at[HUGE_GROUPS];
    uint32_t refused_at; /* a purge */
    bool is_committed;
    /* See huge.h. */
    bool is_huge, is_advised, has_table;
};

/* Rows of pages in a part of a region: at its two ends, and the longest one without and with the
 * alignment of a unit. */
struct rows {
    uint32_t front, back, longest[2];
};

enum page_set { PAGES_FREE, PAGES_IDLE, PAGE_SETS };

struct region {
    struct page_heap *heap;
    struct link link;
    char *base;                     /* on a huge page's boundary, as is its end */
    size_t size;                    /* changed under the lock of all regions too */
    struct rows (*tree)[PAGE_SETS]; /* see space.h */
    uint32_t leaves;
    /* Doubtful blocks have regions of their own, so that they never land on the rest of a huge page
     * that was opened for dense ones. */
    bool is_dense;
    bool was_purged; /* since release.c last looked at it */
    size_t created_size, era;
    struct link common_link; /* under the lock of all regions */
    struct huge_page pages[];
};

/* The kernel joins a new mapping to a region only in the process that made the region, and only if
 * it can be given the same advice. */
static inline size_t present_era(void) {
    return 2 * load_count(&ebb_usage.generation) + ebb_is_confined();
}

static inline struct region *region_of(struct link *link) {
    return CONTAINER_OF(link, struct region, link);
}

static inline size_t page_number(const struct region *region, const char *address) {
    return (size_t)(address - region->base) / PAGE_BYTES;
}

static inline struct huge_page *huge_page_at(struct region *region, const char *address) {
    return &region->pages[page_number(region, address) / HUGE_PAGES];
}

static inline char *start_of(const struct region *region, const struct huge_page *page) {
    return region->base + (size_t)(page - region->pages) * HUGE_BYTES;
}

/* Steps through the huge pages of which a range has a part. */
#define EACH_HUGE_PAGE(page, region, range)                                                        \
    for (struct huge_page * (page) = huge_page_at(region, (range).start),                          \
                            *const last_ = huge_page_at(region, (range).start + (range).size - 1); \
         (page) <= last_; (page)++)

/* Reserves a region of `least` bytes or more, or gives NULL. */
struct region *ebb_region_create(struct page_heap *heap, size_t least, bool is_dense);

/* Commits the huge pages of a range, and perhaps some that follow. */
bool ebb_region_commit(struct region *region, struct extent range);

/* For committed huge pages that hold nothing. Their page tables go too. */
void ebb_region_decommit(struct region *region, struct extent range);

/* Unmaps all beyond `size`, which holds nothing. With 0 the region is gone. */
bool ebb_region_truncate(struct region *region, size_t size);

/* The rest need no heap's lock. */
bool ebb_regions_contain(const void *address);

/* Just before the process is confined; os/mapping.h says why. */
void ebb_regions_remove_names(void);

/* Stores as many as there is room for, and returns how many there are. */
size_t ebb_regions_list(struct extent *extents, size_t room);

/* The last few ranges that the heap has unmapped are remembered, so that a second free of a block
 * there is still called that. */
void ebb_regions_remember(struct extent range);
bool ebb_regions_contained(const void *address);

/* For fork. */
void ebb_regions_lock(void);
void ebb_regions_unlock(void);

#endif
