/* Makes huge pages, and holes in them. density.h says where there may be any.
 *
 * Regions forbid huge pages, whatever the system's default. The heap asks for them on a range that
 * nobody uses yet. Under a big block that advice lasts until the pages are purged, so they come as
 * the block is touched. Elsewhere the heap faults them in at once and forbids them again. Either
 * way khugepaged refills no hole.
 *
 * A hole frees nothing until its huge page is split, and the kernel splits none that a child of
 * fork shares. Nor does it say whether it has. So a huge page from before a fork is `torn` once it
 * has a hole, and sweeps try the split again at growing intervals.
 *
 * `backed_in` is the process's number of forks plus one when the page was made, or 0 if it is no
 * huge page. The heap's lock guards those fields and its list of torn pages, and every function
 * here expects it unless it says otherwise.
 */
#ifndef EBB_PAGES_HUGE_H
#define EBB_PAGES_HUGE_H

#include "pages/region.h"
#include "pages/sweep.h"

/* Asks for huge pages on committed ones that hold nothing. Returns whether the advice is to last,
 * or else ebb_huge_fault_in must follow. */
bool ebb_huge_open(struct region *region, struct extent range, bool may_last);

/* For the holder of a run in the range, with no lock held: the kernel may have to compact memory.
 * Where it has no huge page, this still saves a fault for each small one. */
void ebb_huge_fault_in(struct extent range);

/* The same where the advice lasts and the block is likely to be filled. It does nothing unless the
 * kernel turns out to give no huge pages. */
void ebb_huge_make_up_for(struct extent range);

/* What must precede a purge, or the pinning of a block. */
struct breakup {
    struct extent unadvised;
    struct {
        char *hole; /* NULL if there is nothing to split */
        bool is_shared;
    } splits[2];
};

/* Takes note that the range is about to be off huge pages, and charges the sweep. */
struct breakup ebb_huge_plan_break(struct list *torn, struct region *region, char *start,
                                   size_t size, struct sweep *sweep);

/* It needs no lock. The range's contents may be lost. */
void ebb_huge_break(const struct breakup *breakup);

/* It is no huge page any more, or no longer there. */
void ebb_huge_forget(struct list *torn, struct huge_page *page);

/* Tries again to split the torn pages that are due. */
bool ebb_huge_mend(struct list *torn, struct sweep *sweep);

/* Where no sweep may follow, or the kernel can't split: copies what little is still used of a torn
 * page, which is then the child's alone to free. */
void ebb_huge_mend_by_copying(struct list *torn, struct huge_page *page, struct sweep *sweep);

/* Before a fork, and in its child. The process's other threads are out of the heap. */
void ebb_huge_note_fork(void);
void ebb_huge_reset_in_child(void);

#endif
