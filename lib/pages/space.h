/* The state of a region's pages, as three bitmaps. Free space is nothing else, so it needs no
 * merging. The lock of the region's heap guards it.
 *
 *     used      in a run, or claimed by a purge
 *     idle      free, but maybe resident. A page that is neither is fresh.
 *     written   handed out since its last purge. An idle page that is not is blank.
 *
 * Ages are kept for groups of 64 pages. A binary tree over the huge pages sums up the rows of free
 * pages and of idle ones, so the lowest place for a size is found in one descent.
 */
#ifndef EBB_PAGES_SPACE_H
#define EBB_PAGES_SPACE_H

#include "pages/region.h"

/* For a region that has just been reserved, and for an end of it that has just been unmapped. */
void ebb_space_open(struct region *region);
void ebb_space_close(struct region *region, struct extent end);

static inline size_t space_longest(const struct region *region, enum page_set set) {
    return region->tree[1][set].longest[0] * PAGE_BYTES;
}

static inline const struct rows *rows_of(const struct region *region,
                                         const struct huge_page *page) {
    return region->tree[region->leaves + (size_t)(page - region->pages)];
}

static inline bool is_unused(const struct region *region, const struct huge_page *page) {
    return rows_of(region, page)[PAGES_FREE].front == HUGE_PAGES;
}

static inline bool is_fresh(const struct region *region, const struct huge_page *page) {
    return is_unused(region, page) && rows_of(region, page)[PAGES_IDLE].longest[0] == 0;
}

/* The lowest place of this size and alignment whose pages are all in the set, or NULL. */
char *ebb_space_find(const struct region *region, enum page_set set, size_t size, size_t alignment);

/* The first bit from `from` on that is `wanted` among a huge page's; or HUGE_PAGES. */
size_t ebb_space_next(const uint64_t words[HUGE_GROUPS], size_t from, bool wanted);

/* Bytes of a range. */
struct makeup {
    size_t used, idle, blank;
};

struct makeup ebb_space_makeup(struct region *region, struct extent range);

/* For at most 64 free pages: a bit for each that is fresh. */
uint64_t ebb_space_fresh_mask(struct region *region, struct extent range);

/* Free pages go into use. Sets the request's dirty range. */
void ebb_space_take(struct region *region, struct extent range, struct request *request);

/* Pages in use become idle. */
void ebb_space_give(struct region *region, struct extent range);

/* Takes free pages out of everyone's reach for a purge, and puts them back as they were. */
void ebb_space_claim(struct region *region, struct extent range, bool is_claimed);

/* Fresh pages have become blank, or free or claimed ones fresh. The second returns how many bytes
 * had been idle. */
void ebb_space_fill(struct region *region, struct extent range);
size_t ebb_space_forget(struct region *region, struct extent range);

/* Whether the tree agrees with the bitmaps. */
bool ebb_space_check(const struct region *region);

#endif
