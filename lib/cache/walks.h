/* Walks over all caches that leave their blocks alone: purging, counting, searching, checking.
 * They need the RANK_RECLAIM lock, which keeps the caches mapped. */
#ifndef EBB_CACHE_WALKS_H
#define EBB_CACHE_WALKS_H

#include "cache/cache.h"

/* Gives back the memory of caches that have been empty for long enough. */
void ebb_caches_sweep(struct sweep *sweep);

/* Adds a cache's blocks of each class from `first` on, to as many counters. It stops no owner, so
 * it is exact only for one that makes no call meanwhile. */
void ebb_cache_count(const struct cache *cache, uint32_t first, size_t classes, size_t *blocks);

bool ebb_caches_hold(uint32_t class, const void *block);
bool ebb_caches_check(void);

#endif
