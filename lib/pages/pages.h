/* The page heaps: runs cut from regions at the lowest place that fits, and purged on request.
 * Each call takes the locks that it needs. */
#ifndef EBB_PAGES_PAGES_H
#define EBB_PAGES_PAGES_H

#include "pages/heap.h"
#include "pages/sweep.h"

/* place.c */

/* Enters a zeroed page heap in the list of all, and perhaps as the next shard's. Calls for shards
 * must not overlap. */
void ebb_pages_open(struct page_heap *heap, bool is_of_shard);

struct spot {
    struct region *region; /* NULL if there is none */
    struct extent pages;
    size_t fresh; /* bytes that are not resident */
};

/* Where a request may go, with its fresh bytes admitted and the lock of that region's heap held. */
struct spot ebb_pages_find(struct request *request);

/* supply.c */

/* A run, or NULL. A block's is entered in the address map. */
struct run *ebb_pages_take(struct request *request);
void ebb_pages_give(struct run *run);

/* Resizes a block where it stands, to the request's size. */
bool ebb_pages_resize(struct run *run, struct request *request);

/* Makes a block read as zeros, as far as its request has found it dirty. */
void ebb_pages_clear(const struct run *run, const struct request *request);

/* Another descriptor of up to a page and a line, which lasts no longer than the run; or NULL. */
void *ebb_pages_take_annex(const struct run *run, size_t size);
void ebb_pages_give_annex(const struct run *run, void *annex, size_t size);

/* sweep.c */

/* Purges free pages, newest region and highest address first. */
void ebb_pages_sweep(struct page_heap *heap, struct sweep *sweep);

/* Gives back the whole kernel pages in a range that the caller holds, and returns those; or an
 * empty range. With `renews` they lose their marks too. The caller does the accounts. */
struct extent ebb_pages_purge_held(struct region *region, struct extent range, bool renews);

/* release.c */

/* Unmaps empty slabs and regions, and decommits the large gaps in the others. For a process that is
 * desperate for address space, it takes the unused end of every region and the small gaps too. */
void ebb_pages_release(struct page_heap *heap, bool is_desperate);

/* survey.c */

struct page_totals {
    size_t used, idle, free_runs, free_bytes, largest_free, coalesces;
};

/* Of all page heaps. Neither waits for a lock. */
size_t ebb_pages_idle_bytes(void);
struct page_totals ebb_pages_totals(void);

enum whereabouts { LIES_ELSEWHERE, LIES_FREE, LIES_IN_RUN };

/* Where a stray address lies, for a report. */
enum whereabouts ebb_pages_locate(const void *address);

/* For fork and validation, while no page heap is opened. */
void ebb_pages_lock(void);
void ebb_pages_unlock(void);

/* check.c */

/* Validates the page heaps, and passes each run in the address map to `check_run`. The caller holds
 * whatever locks that needs. */
typedef bool run_checker(const struct run *run, void *context);
bool ebb_pages_check(run_checker *check_run, void *context);

#endif
