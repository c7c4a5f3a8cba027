/* Regions: the address space that a page heap cuts its runs from.
 *
 * A region is reserved whole and committed 2 MiB at a time, and stays with the page heap that
 * reserved it. That heap's lock guards the region and its `struct regions`, and every function here
 * expects it unless it says otherwise.
 */
#ifndef EBB_PAGES_REGION_H
#define EBB_PAGES_REGION_H

#include <stdatomic.h>

#include "pages/run.h"

#define GROUP_PAGES 64
#define GROUP_BYTES (GROUP_PAGES * PAGE_BYTES)
#define HUGE_GROUPS (HUGE_BYTES / GROUP_BYTES)
#define HUGE_PAGES (HUGE_BYTES / PAGE_BYTES)

/* The state of 64 pages; see ledger.h. */
struct group {
    uint64_t held;     /* in use, or free but maybe resident */
    uint64_t idle;     /* free but maybe resident */
    uint64_t written;  /* handed out since its last purge, so maybe not zero */
    uint32_t freed_at; /* when a page here was last freed */
};

/* An aligned 2 MiB of a region, whatever the size of the kernel's pages there. */
struct huge_page {
    _Alignas(CACHE_LINE) struct region *region; /* NULL until it is first committed */
    bool is_committed;

    /* ledger.c's */
    uint8_t list;  /* enum idle_list */
    uint16_t used; /* pages */
    uint32_t refused_at;
    struct link link;
    struct group groups[HUGE_GROUPS];

    /* sweep.c's: the last pass that looked at it, and the page that it has got to */
    uint32_t swept_in;
    uint16_t swept_to;

    /* huge.c's */
    bool is_advised, is_torn, has_table;
    uint32_t backed_in, torn_at, mended_at, mended_in;
    struct link torn_link;
    uint64_t holes[HUGE_GROUPS]; /* in a torn page: what is no part of it any more */
};

struct region {
    struct link link; /* in the list of all, guarded by the lock of that list */
    struct link kept_link;
    char *base;  /* on a huge page's boundary, as is its end */
    size_t size; /* changed under both locks */
    size_t created_size;
    struct run *first, *last;
    bool was_purged; /* since release.c last looked at it */
    struct huge_page pages[];
};

/* One page heap's. Relaxed reads of the counts without its lock serve statistics and heuristics. */
struct regions {
    struct list list;
    _Atomic size_t reserved, committed;
};

static inline size_t offset_in(const struct region *region, const char *address) {
    return (size_t)(address - region->base);
}

static inline struct huge_page *huge_page_at(struct region *region, const char *address) {
    return &region->pages[offset_in(region, address) / HUGE_BYTES];
}

static inline char *start_of(const struct huge_page *page) {
    return page->region->base + (size_t)(page - page->region->pages) * HUGE_BYTES;
}

/* Steps through the huge pages of which a range has a part. */
#define EACH_HUGE_PAGE(page, region, start, size)                                                  \
    for (struct huge_page * (page) = huge_page_at(region, start), *const last_ = huge_page_at(     \
                                                                      region, (start) + (size)-1); \
         (page) <= last_; (page)++)

/* Reserves a region of `least` bytes or more, or gives NULL. */
struct region *ebb_region_create(struct regions *regions, size_t least);

/* Commits the huge pages of a range, and perhaps some that follow, up to `bound`. */
bool ebb_region_commit(struct regions *regions, struct region *region, char *start, size_t size,
                       const char *bound);

/* For committed huge pages that hold nothing. Their page tables go too. */
void ebb_region_decommit(struct regions *regions, struct region *region, char *start, size_t size);

/* Unmaps all beyond `size`, which holds nothing and is in no list. With 0 the region is gone. */
bool ebb_region_truncate(struct regions *regions, struct region *region, size_t size);

/* The rest need no heap's lock. */

bool ebb_regions_contain(const void *address);

/* The last few ranges that the heap has unmapped are remembered, so that a second free of a block
 * there is still called that. */
void ebb_regions_remember(const char *start, size_t size);
bool ebb_regions_contained(const void *address);

/* For fork. */
void ebb_regions_lock(void);
void ebb_regions_unlock(void);

#endif
