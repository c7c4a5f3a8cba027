/* The list of all thread caches, and who owns each.
 *
 * A cache has one owner at most, and outlives it. The registry's lock guards the list, the owners
 * and their shards. A cache leaves the list only while the RANK_RECLAIM lock is held too.
 */
#ifndef EBB_CACHE_REGISTRY_H
#define EBB_CACHE_REGISTRY_H

#include "cache/cache.h"

/* Gives the calling thread a cache. Returns NULL if there is no memory for one. */
struct cache *ebb_registry_join(void);

/* Gives up the calling thread's cache. Its blocks stay in it for the next thread, until a pass of
 * the hand-over takes them. */
void ebb_registry_leave(void);

/* Moves the calling thread out of its crowded shard, if there is a better one. */
void ebb_registry_move(struct cache *cache);

/* Takes the caches of threads that died without leaving. The caller holds the RANK_RECLAIM lock. */
void ebb_registry_find_dead(void);

/* Gives the calling thread, which has a cache, one more for a place among its guests; or NULL. */
struct cache *ebb_registry_add_guest(size_t place);

/* Whether any thread has entered the heap. */
bool ebb_registry_has_entered(const struct ebb_heap *heap);

size_t ebb_registry_threads(void);
size_t ebb_registry_threads_at(size_t shard);

/* The newest cache, and the next older one. Caches are only added at the front. */
struct cache *ebb_registry_first(void);

static inline struct cache *cache_next(const struct cache *cache) {
    return cache->link.next ? CONTAINER_OF(cache->link.next, struct cache, link) : NULL;
}

/* Unmaps an emptied cache, unless it has an owner or guests. */
void ebb_registry_discard(struct cache *cache);

/* Sets or clears ATTENTION_SAMPLING in all caches, present and future, and has their owners follow
 * the options from their next call on. */
void ebb_registry_apply_options(bool sampling);

/* The registry's lock keeps the number of shards constant. */
void ebb_registry_lock(void);
void ebb_registry_unlock(void);

/* Whether any other thread that has a cache is inside the gate. */
bool ebb_registry_others_are_in_calls(void);

/* For fork, with the registry's lock held. The child disowns the vanished threads' caches. */
void ebb_registry_lock_caches(void);
void ebb_registry_unlock_caches(bool in_child);

/* A child of fork inherits no robust mutex, so the thread lets go of its own and takes it anew. */
void ebb_registry_hold_alive(bool hold);

#endif
