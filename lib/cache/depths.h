/* How deep a bin may be. All of this is for the owner, with the cache's lock held. Deepening one
 * bin may move the arrays of all. */
#ifndef EBB_CACHE_DEPTHS_H
#define EBB_CACHE_DEPTHS_H

#include "cache/cache.h"

/* Every open bin has at least this, whatever the budget. */
#define MIN_DEPTH 2

static inline size_t space_in(const struct bin *bin) {
    return depth_of(bin) - bin_count(bin);
}

/* How many blocks make `bytes`, at most. */
static inline size_t blocks_in(size_t bytes, uint32_t class) {
    return (bytes * ebb_classes[class].reciprocal) >> 32;
}

static inline size_t transfer_count(uint32_t class) {
    return clamp_size(blocks_in(TRANSFER_BYTES, class), MIN_DEPTH, BATCH_CAPACITY);
}

/* Sets the budget for the heap's present size and soft limit. For any thread, at any time. */
void ebb_depth_review_budget(void);

/* How many more blocks of the class the budget has room for. */
size_t ebb_depth_affordable(const struct cache *cache, uint32_t class);

/* Whether a thread that allocates the class may have a bin for it. */
bool ebb_depth_may_open(const struct cache *cache, uint32_t class);

/* Deepens the bin towards `wanted`, as far as the budget allows. */
void ebb_depth_raise(struct cache *cache, struct bin *bin, uint32_t class, size_t wanted);

/* Opens or deepens a bin that has run dry or, without `miss`, overflowed. */
void ebb_depth_adapt(struct cache *cache, struct bin *bin, uint32_t class, bool miss);

/* The same for a full outgoing bin, and for a full bin of runs, which may stay shut. */
void ebb_depth_adapt_outgoing(struct cache *cache, struct bin *bin, uint32_t class);
void ebb_depth_adapt_runs(struct cache *cache, struct bin *bin, uint32_t class);

/* Raises or lowers the empty bin of a draining thread. Only here may it get less than MIN_DEPTH. */
void ebb_depth_set_draining(struct cache *cache, struct bin *bin, uint32_t class, size_t most);

#endif
