/* A thread's caches for named heaps. They are few, so each is for the heap that was last used much
 * among those whose homes share its place. */
#ifndef EBB_CACHE_GUESTS_H
#define EBB_CACHE_GUESTS_H

#include "cache/cache.h"

/* For an allocation by a thread that has its own cache: the one for this heap, or NULL as yet. */
struct cache *ebb_guest_for(struct ebb_heap *heap);

/* Forgets the blocks in all caches of a heap. The caller holds the heap's lock, and the program has
 * seen to it that no thread is using the heap. */
void ebb_guests_drop_blocks(struct ebb_heap *heap);

#endif
