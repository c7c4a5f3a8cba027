/* The owner's slow paths. Each takes the cache's lock, and reopens the cache if it is closed. */
#ifndef EBB_CACHE_BINS_H
#define EBB_CACHE_BINS_H

#include "cache/cache.h"

/* A small block of the class, or NULL. The cache may be NULL too, and the request then names the
 * home. Sets how many bytes came from the central lists. */
void *ebb_cache_take(struct cache *cache, uint32_t class, struct request *request, size_t *moved);

/* Caches a block of the cache's heap. Returns how many bytes left the cache, or can now be added
 * without a call. */
size_t ebb_cache_put(struct cache *cache, void *block, uint32_t class);

/* Dissolves the blocks of one class, or all blocks. */
void ebb_cache_flush_class(struct cache *cache, uint32_t class);
void ebb_cache_flush(struct cache *cache);

#endif
