/* The ledger: which pages of a heap's regions are resident, free and zero.
 *
 * A page in use is held. A free page is held exactly if it is idle, and only a held page is
 * written. An idle page that is not written is blank, and one that is not held is fresh. Ages are
 * kept for groups of pages and not for runs, or a busy run would keep the idle one beside it young.
 *
 * The heap's lock guards it, and every function here expects that.
 */
#ifndef EBB_PAGES_LEDGER_H
#define EBB_PAGES_LEDGER_H

#include "pages/region.h"
#include "pages/usage.h"

/* Huge pages that have idle pages are listed, so no sweep has to search for them. Taking pages into
 * use leaves the lists alone, and the sweep drops or moves what it finds out of place. The
 * lists are in the order in which they are swept: what stays on huge pages is worth more. */
enum idle_list {
    IDLE_UNLISTED,
    IDLE_WHOLE_SMALL,
    IDLE_WHOLE_HUGE,
    IDLE_PIECES_SMALL,
    IDLE_PIECES_HUGE,
    IDLE_REFUSED,
    IDLE_LISTS
};

struct ledger {
    struct list lists[IDLE_LISTS];
    /* Bytes. Relaxed reads without the lock serve statistics and heuristics. */
    _Atomic size_t used, idle, blank;
    _Atomic size_t buffers; /* of the used ones, those that are not for chunks */
};

static inline bool is_untouched(const struct huge_page *page) {
    uint64_t held = 0;
    for (size_t i = 0; i < HUGE_GROUPS; i++)
        held |= page->groups[i].held;
    return held == 0;
}

/* The kernel refuses to purge locked pages. It is not asked again there for so long. */
#define REFUSAL_MILLISECONDS 4000

static inline bool was_refused_lately(const struct huge_page *page) {
    return page->refused_at && age_of(page->refused_at) < REFUSAL_MILLISECONDS;
}

static inline enum idle_list idle_list_for(const struct huge_page *page) {
    const bool is_huge = page->backed_in && !page->is_torn;
    return was_refused_lately(page) ? IDLE_REFUSED
           : page->used == 0        ? (is_huge ? IDLE_WHOLE_HUGE : IDLE_WHOLE_SMALL)
                                    : (is_huge ? IDLE_PIECES_HUGE : IDLE_PIECES_SMALL);
}

/* Steps through the groups of a range: `while (walk_next(&walk)) use(walk.group, walk.mask)`. */
struct walk {
    struct huge_page *page;
    struct group *group;
    uint64_t mask;
    struct region *region;
    size_t next, end; /* numbers of groups in the region */
    uint64_t next_mask, last_mask;
};

static inline struct walk walk_over(struct region *region, const char *start, size_t size) {
    const size_t page = offset_in(region, start) / PAGE_BYTES;
    const size_t end = page + size / PAGE_BYTES;
    return (struct walk){.region = region,
                         .next = page / GROUP_PAGES,
                         .end = (size ? end + GROUP_PAGES - 1 : page) / GROUP_PAGES,
                         .next_mask = UINT64_MAX << page % GROUP_PAGES,
                         .last_mask = UINT64_MAX >> -end % GROUP_PAGES};
}

static inline bool walk_next(struct walk *walk) {
    if (walk->next == walk->end)
        return false;
    walk->page = &walk->region->pages[walk->next / HUGE_GROUPS];
    walk->group = &walk->page->groups[walk->next++ % HUGE_GROUPS];
    walk->mask = walk->next == walk->end ? walk->next_mask & walk->last_mask : walk->next_mask;
    walk->next_mask = UINT64_MAX;
    return true;
}

static inline bool ledger_is_idle(struct region *region, const char *page) {
    const size_t index = offset_in(region, page) / PAGE_BYTES % HUGE_PAGES;
    const struct group *const group = &huge_page_at(region, page)->groups[index / GROUP_PAGES];
    return (group->idle >> index % GROUP_PAGES) & 1;
}

size_t ebb_ledger_fresh_bytes(struct region *region, const char *start, size_t size);
size_t ebb_ledger_blank_bytes(struct region *region, const char *start, size_t size);

/* For at most 64 pages: a bit for each that is fresh. */
uint64_t ebb_ledger_fresh_mask(struct region *region, const char *start, size_t size);

/* Free pages go into use. Sets the request's dirty range, and returns the bytes that were zeros. */
size_t ebb_ledger_claim(struct ledger *ledger, const struct run *run, struct request *request);

/* A run's pages become free. Those in its mask of absent ones are not resident. */
void ebb_ledger_release(struct ledger *ledger, const struct run *run);

/* A huge page of which nothing was held has become resident. */
void ebb_ledger_fill(struct ledger *ledger, struct huge_page *page);

/* Free pages were purged. Returns how many bytes of them had been idle. */
size_t ebb_ledger_purged(struct ledger *ledger, struct region *region, const char *start,
                         size_t size);

/* Puts a huge page at the back of a list, unless it is in that one. */
void ebb_ledger_list(struct ledger *ledger, struct huge_page *page, enum idle_list list);

#endif
