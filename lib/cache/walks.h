/* Walks over all caches that leave their blocks alone: purging, counting, searching, checking.
 * They need the RANK_RECLAIM lock, which keeps the caches mapped. */
#ifndef EBB_CACHE_WALKS_H
#define EBB_CACHE_WALKS_H

#include "cache/cache.h"

/* Gives back the memory of caches that have been empty for long enough. */
bool ebb_caches_sweep(struct cache **next, struct sweep *sweep);

/* Adds the cached blocks of each class from `first` on, to as many counters. It stops no
 * owner, so it is exact only for those that make no call meanwhile. */
void ebb_caches_count(uint32_t first, size_t classes, size_t *blocks);

bool ebb_caches_hold(uint32_t class, const void *block);
bool ebb_caches_check(void);

/* At exit: notes a cached block that is free twice or has lost its tag. It passes over what is
 * locked. */
void ebb_caches_look_for_misuse(void);

#endif
