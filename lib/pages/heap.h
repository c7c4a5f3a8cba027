/* A page heap: regions and the state of their pages, under one lock. Each shard has one, and so has
 * a named heap with address space of its own. A thread that holds one's lock may only try
 * another's.
 */
#ifndef EBB_PAGES_HEAP_H
#define EBB_PAGES_HEAP_H

#include "base/fault.h"
#include "base/lock.h"
#include "base/options.h"
#include "pages/pool.h"
#include "pages/usage.h"

#define DESCRIPTOR_POOLS 6

/* Where a page heap gets writable mappings from, if not from the kernel. They keep the advice that
 * they come with, so nothing is ever mapped over them. */
struct source {
    void *(*map)(size_t size, size_t alignment, void *context);
    void *context;
};

struct page_heap {
    _Alignas(CACHE_LINE) struct lock lock;
    struct list regions; /* oldest first */
    struct pool descriptors[DESCRIPTOR_POOLS];
    /* Written under the lock, and read without it by statistics and other heaps. In bytes. */
    _Alignas(CACHE_LINE) _Atomic size_t used, idle, blank, committed;
    _Atomic size_t free_runs, coalesces;

    _Alignas(CACHE_LINE) _Atomic size_t reserved;
    _Atomic size_t lender;       /* the shard to ask first */
    _Atomic size_t largest_free; /* as last seen by the statistics */
    struct contention contention;
    struct source source;   /* changed only while it has no region */
    struct page_heap *next; /* constant */
};

/* The heaps of the open shards, and a list of all. Both only grow. Acquire pairs with the releases
 * in ebb_pages_open: what is counted or listed is set up. */
extern INTERNAL struct page_heaps {
    _Alignas(CACHE_LINE) _Atomic uint32_t shards;
    _Atomic(struct page_heap *) first;
    struct page_heap *of_shard[MAX_SHARDS];
} ebb_page_heaps;

static inline uint32_t shard_count(void) {
    return atomic_load_explicit(&ebb_page_heaps.shards, memory_order_acquire);
}

#define EACH_PAGE_HEAP(heap)                                                                       \
    for (struct page_heap * (heap) =                                                               \
             atomic_load_explicit(&ebb_page_heaps.first, memory_order_acquire);                    \
         (heap); (heap) = (heap)->next)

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

/* For a sweep, which is no sign that threads are in each other's way. */
static inline void heap_lock_quietly(struct page_heap *heap) {
    lock_acquire(&heap->lock, RANK_PAGES);
}

static inline void heap_unlock(struct page_heap *heap) {
    lock_release(&heap->lock, RANK_PAGES);
}

#endif
