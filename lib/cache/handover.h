/* Who holds a cache's lock, and how another thread empties the cache. handover.c has the protocol.
 *
 * A cache is open, closed or emptied, and changes only under its lock. An emptied one is closed
 * too, and its bins hold nothing, whatever their tops say.
 */
#ifndef EBB_CACHE_HANDOVER_H
#define EBB_CACHE_HANDOVER_H

#include "cache/cache.h"

/* Takes the lock for the owner. */
void ebb_cache_enter(struct cache *cache);

/* Takes the lock for the holder of the RANK_RECLAIM lock, ahead of the owner. */
void ebb_cache_visit(struct cache *cache);

/* Has the owners of this and all older caches stand back at once. Each must then be visited. */
void ebb_caches_announce(struct cache *first);

static inline void cache_leave(struct cache *cache) {
    lock_release(&cache->lock, RANK_CACHE);
}

/* For an owner that has pushed or popped and then found the cache closed: reopens it. Returns
 * false if that push or pop came too late and does not count. */
bool ebb_cache_confirm(struct cache *cache, const struct bin *bin);

/* The same answer, for when a fork may hold the lock. The cache stays closed. */
bool ebb_cache_settle(struct cache *cache, struct bin *bin);

/* Dissolves all blocks and leaves the cache closed. The caller holds the lock, and knows that the
 * owner cannot complete a push or pop unnoticed. */
void ebb_cache_empty(struct cache *cache);

/* For any thread, without the lock: whether the tops say what the bins hold. */
bool ebb_cache_is_open(const struct cache *cache);

/* How many caches may hold blocks, and about what their bins would hold if full. */
size_t ebb_caches_open(void);
size_t ebb_caches_capacity(enum budget budget);
void ebb_cache_set_capacity(struct cache *cache, enum budget budget, size_t bytes);

/* Counts the mapping as touched up to this many bytes, which may be fewer than before. */
void ebb_cache_set_touched(struct cache *cache, size_t bytes);

enum handover {
    HANDOVER_IDLE,  /* empty the caches that have not been used since the last pass */
    HANDOVER_FLUSH, /* that, and have the others empty themselves at their next call */
    HANDOVER_ALL,   /* empty every cache now */
};

/* The calls that walk caches need the RANK_RECLAIM lock, which keeps them mapped. */

/* Goes from the newest cache to the oldest, or on from where the last call was cut short. The sweep
 * is pending if any cache still holds blocks. */
void ebb_caches_hand_over(enum handover mode, bool goes_on, struct sweep *sweep);

/* Empties every cache of a named heap now. */
void ebb_caches_hand_over_heap(struct ebb_heap *heap);

/* A cache is about to be unmapped. */
void ebb_caches_forget(const struct cache *cache);

#endif
