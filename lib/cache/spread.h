/* How many shards there are, and which one a thread uses.
 *
 * Each shard in use has a partly filled chunk of every class, up to 2 MiB in all. So threads start
 * in a few shards, and more are opened only for those that get in each other's way.
 */
#ifndef EBB_CACHE_SPREAD_H
#define EBB_CACHE_SPREAD_H

#include "base/build.h"

/* Counts the CPUs that the calling thread may run on as the process's. */
void ebb_spread_note_cpus(void);

/* The container's, in CPUs; 0 for none. */
void ebb_spread_note_quota(size_t cpus);

size_t ebb_spread_shards(void);

/* For choice the one that its cache had before. The caller holds the registry's lock. */
uint16_t ebb_spread_choose_shard(uint16_t before, bool is_crowded);

#endif
