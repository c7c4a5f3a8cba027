/* A page heap: regions, their ledger, their free runs and the probes in them, under one lock. Not
 * for other layers. A thread that holds one heap's lock may only try another's.
 */
#ifndef EBB_PAGES_HEAP_H
#define EBB_PAGES_HEAP_H

#include "base/lock.h"
#include "pages/fit.h"
#include "pages/huge.h"
#include "pages/ledger.h"
#include "pages/pages.h"
#include "pages/probes.h"

struct page_heap {
    _Alignas(CACHE_LINE) struct lock lock;
    uint8_t shard, kind;
    struct list torn;

    /* The purge under way; see sweep.c. The lock guards the range, and the gate the result. */
    struct {
        struct lock gate;
        struct region *region; /* NULL if there is none */
        struct extent range;
        bool succeeded;
        size_t bytes; /* that it gave back, once booked */
    } flight;

    /* Relaxed: they serve heuristics and the statistics. */
    _Alignas(CACHE_LINE) _Atomic uint32_t lender; /* the number of the heap to ask first */
    struct contention contention;
    _Atomic size_t largest_free; /* as last seen by the statistics */
    struct regions regions;
    struct ledger ledger;
    struct free_runs runs;
    struct probes probes;
};

/* HEAP_KINDS for each open shard. Set before the shard is counted as open. */
extern INTERNAL struct page_heap *ebb_page_heaps[MAX_SHARDS];

/* Numbers the heaps of the open shards. */
static inline uint32_t heap_count(void) {
    return shard_count() * HEAP_KINDS;
}

static inline struct page_heap *heap_number(uint32_t number) {
    return &ebb_page_heaps[number / HEAP_KINDS][number % HEAP_KINDS];
}

static inline struct page_heap *heap_of(const struct run *run) {
    return &ebb_page_heaps[run->owner][run->kind];
}

static inline uint8_t kind_for(const struct request *request) {
    return request->purpose == PURPOSE_DENSE ? HEAP_DENSE : HEAP_PLAIN;
}

static inline bool heap_try(struct page_heap *heap) {
    if (LIKELY(lock_try(&heap->lock, RANK_PAGES)))
        return true;
    ebb_note_collision(&heap->contention);
    return false;
}

static inline void heap_lock(struct page_heap *heap) {
    if (!heap_try(heap))
        lock_acquire(&heap->lock, RANK_PAGES);
}

static inline void heap_unlock(struct page_heap *heap) {
    lock_release(&heap->lock, RANK_PAGES);
}

/* borrow.c. A place in another heap comes with that one's lock held. */

/* A place that takes fewer fresh pages than `own`, the heap's best; or else that. The caller holds
 * the heap's lock. */
struct fit ebb_borrow_warm(struct page_heap *heap, const struct request *request, struct fit own);

/* Any place in a heap of the same kind that lends, or for a caller that is desperate in any at all.
 * It holds no heap's lock. */
struct fit ebb_borrow_cold(struct page_heap *heap, const struct request *request,
                           bool is_desperate);

/* sweep.c. If a purge of part of this range is under way, waits for it, books it and returns true.
 */
bool ebb_sweep_wait(struct page_heap *heap, const char *start, size_t size);

#endif
