/* Pools of equal descriptors, in slabs of their own away from the program's blocks.
 * An all-zero pool is empty. Its user guards it with a lock. */
#ifndef EBB_PAGES_POOL_H
#define EBB_PAGES_POOL_H

#include "pages/run.h"

struct pool {
    struct list roomy; /* slabs with a free item, the empty ones last */
};

/* An uninitialised item, or NULL. `size` is a multiple of CACHE_LINE and the same in each call. */
void *ebb_pool_take(struct pool *pool, size_t size);

void ebb_pool_give(struct pool *pool, void *item);

/* Makes the pool's slab resident, and more of so many bytes for whichever pools next need one. */
void ebb_pool_stock(const struct pool *pool, size_t bytes);

/* Unmaps the empty slabs. */
void ebb_pool_shrink(struct pool *pool);

#endif
