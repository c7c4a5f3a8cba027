/* Regions, and the parts of the pages layer that work on them. Not for other layers.
 *
 * A region is a reservation whose committed front is tiled by runs. No two free runs touch.
 * The page lock guards everything here, and every function expects it unless it says otherwise.
 */
#ifndef EBB_PAGES_REGION_H
#define EBB_PAGES_REGION_H

#include "base/lock.h"
#include "pages/pool.h"
#include "pages/run.h"

#define GROUP_PAGES 64
#define GROUP_BYTES (GROUP_PAGES * PAGE_BYTES)
#define HUGE_GROUPS (HUGE_BYTES / GROUP_BYTES)

/* The ledger of 64 pages. A page in use is always held; idle and written pages are held too. */
struct group {
    uint64_t held;     /* in use, or free but maybe resident */
    uint64_t idle;     /* free but maybe resident */
    uint64_t written;  /* handed out since its last purge, so maybe not zero */
    uint32_t freed_at; /* when a page here was last freed */
    /* In the first group of each huge page: */
    bool advised; /* the kernel may use a huge page here */
    bool backed;  /* it has been given the chance to, since the last purge */
};

struct region {
    struct link link;
    char *base; /* on a huge page's boundary, as are the ends of both sizes below */
    size_t size, committed;
    size_t created_size;
    struct run *last;
    size_t idle_pages;
    uint32_t stretches; /* of huge-page advice; each may cost the process two mappings */
    struct group groups[];
};

struct page_heap {
    struct lock lock;
    struct list regions; /* oldest first */
    struct pool descriptors;
    size_t reserved, committed;
    size_t used;      /* bytes in runs that are not free */
    size_t allowance; /* fresh bytes that may be taken without may_grow */
    size_t coalesces;
    /* Written under the lock. Relaxed reads without it only steer a heuristic. */
    _Atomic size_t idle_pages;
};

extern INTERNAL struct page_heap ebb_pages;

static inline struct region *region_of(struct link *link) {
    return CONTAINER_OF(link, struct region, link);
}

static inline size_t offset_in(const struct region *region, const char *address) {
    return (size_t)(address - region->base);
}

/* Steps through the groups of a range: `while (walk_next(&walk)) use(walk.group, walk.mask)`. */
struct walk {
    struct group *group;
    uint64_t mask;
    struct group *next, *end;
    uint64_t next_mask, last_mask;
};

static inline struct walk walk_over(struct region *region, const char *start, size_t size) {
    const size_t page = offset_in(region, start) / PAGE_BYTES;
    const size_t end = page + size / PAGE_BYTES;
    struct group *const first = &region->groups[page / GROUP_PAGES];
    return (struct walk){.next = first,
                         .end =
                             size ? &region->groups[(end + GROUP_PAGES - 1) / GROUP_PAGES] : first,
                         .next_mask = UINT64_MAX << page % GROUP_PAGES,
                         .last_mask = UINT64_MAX >> -end % GROUP_PAGES};
}

static inline bool walk_next(struct walk *walk) {
    if (walk->next == walk->end)
        return false;
    walk->group = walk->next++;
    walk->mask = walk->next == walk->end ? walk->next_mask & walk->last_mask : walk->next_mask;
    walk->next_mask = UINT64_MAX;
    return true;
}

/* segment.c: address space. */

/* Reserves a region of at least `size` bytes and lists it. Nothing in it is committed. */
struct region *ebb_segment_create(size_t size);

/* Commits at least `size` more bytes, which the region has room for. */
bool ebb_segment_commit(struct region *region, size_t size);

/* Unmaps all beyond `size`, which holds no run in use and no idle page. At 0 the region is gone. */
bool ebb_segment_truncate(struct region *region, size_t size);

/* ledger.c: the state of each page. */

static inline bool ledger_is_idle(const struct region *region, const char *page) {
    const size_t index = offset_in(region, page) / PAGE_BYTES;
    return (region->groups[index / GROUP_PAGES].idle >> index % GROUP_PAGES) & 1;
}

size_t ebb_ledger_fresh_bytes(struct region *region, const char *start, size_t size);

/* For at most 64 pages: a bit for each that is not held. */
uint64_t ebb_ledger_fresh_mask(struct region *region, const char *start, size_t size);

/* Free pages go into use. Sets the request's dirty range. */
void ebb_ledger_claim(struct region *region, const char *start, size_t size,
                      struct request *request);

/* Pages in use become free. Those in `absent`, a mask of the first 64, are not resident. */
void ebb_ledger_release(struct region *region, const char *start, size_t size, uint64_t absent);

/* The range's pages that were not held have become resident. Returns their bytes. */
size_t ebb_ledger_add_idle(struct region *region, const char *start, size_t size);

/* Free pages were purged. Returns how many bytes of them had been idle. */
size_t ebb_ledger_purged(struct region *region, const char *start, size_t size);

/* fit.c: lists of free runs by size. */

void ebb_fit_insert(struct run *run);
void ebb_fit_remove(struct run *run);

struct fit {
    struct run *run; /* NULL if nothing fits */
    char *start;
    size_t fresh; /* bytes that are not resident */
};

/* The best fit among resident runs, or else the one that takes the fewest fresh pages. */
struct fit ebb_fit_find(size_t size, size_t alignment);

size_t ebb_fit_count(void);
size_t ebb_fit_largest(void);
bool ebb_fit_check(void);

/* huge.c: where the kernel may use huge pages. */

/* The group that keeps the state of an address's huge page. */
static inline struct group *huge_page_at(struct region *region, const char *address) {
    return &region->groups[offset_in(region, address) / HUGE_BYTES * HUGE_GROUPS];
}

/* Lets the kernel use a huge page at this address, which is in use. */
bool ebb_huge_allow(struct region *region, const char *address);

/* Whether a free range touches a huge page of which nothing is held. */
bool ebb_huge_is_possible(struct region *region, const char *start, size_t size);

/* Before a free range goes into use: puts its untouched huge pages on huge pages, which makes
 * all of each idle, or else keeps them off. */
void ebb_huge_prepare(struct region *region, const char *start, size_t size, bool dense);

/* Before part of a huge page is purged: keeps the kernel from filling the hole again. Returns
 * true if the caller should split the huge page. */
bool ebb_huge_prepare_hole(struct region *region, const char *address);

/* sweep.c: if a purge of part of this range is under way, waits for it, books it and returns true.
 */
bool ebb_sweep_wait(const char *start, size_t size);

#endif
