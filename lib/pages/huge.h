/* Makes huge pages, and holes in them. density.h says where there may be any.
 *
 * Regions forbid huge pages, whatever the system's default. The heap asks for them on a range that
 * nobody uses yet. Under a big block that advice lasts until the pages are purged, so they come as
 * the block is touched. Elsewhere the heap faults them in at once and forbids them again. Either
 * way khugepaged refills no hole.
 */
#ifndef EBB_PAGES_HUGE_H
#define EBB_PAGES_HUGE_H

#include "base/poison.h"
#include "pages/region.h"

/* The first row of fresh huge pages under a place that the policy lets the request have. */
struct extent ebb_huge_choose(struct region *region, struct extent place,
                              const struct request *request);

/* Asks for those huge pages, but for the request's sample. Returns what ebb_huge_fault_in must be
 * given. */
struct extent ebb_huge_open(struct region *region, struct extent range, struct extent place,
                            const struct request *request);

/* With no lock held, since the kernel may have to compact memory. Where it has no huge page, this
 * still saves a fault for each small one. The caller holds `place`. */
void ebb_huge_fault_in(struct extent range, struct extent place);

/* Takes the fault of a page of zeros that nobody has been given yet. Ahead of the advice for huge
 * pages, that keeps its whole 2 MiB on small ones. */
static inline void touch_zeros(char *page) {
    unpoison(page, 1);
    *(volatile char *)page = 0;
}

bool ebb_huge_covers(struct region *region, struct extent range);

/* What must precede a purge, or the pinning of a block. */
struct breakup {
    struct extent unadvised;
    char *holes[2]; /* or NULL */
};

/* Takes note that the range is about to be off huge pages. The second needs no lock. */
struct breakup ebb_huge_plan_break(struct region *region, struct extent range);
void ebb_huge_break(const struct breakup *breakup);

#endif
