/* Large blocks: each is a mapping of its own, resized by mremap. Freed ones wait in one shared
 * cache, which is bounded in size and age.
 *
 * The large lock guards the lists. No system call is made under it.
 */
#ifndef EBB_PAGES_LARGE_H
#define EBB_PAGES_LARGE_H

#include "pages/pages.h"

/* A block, entered in the address map; or NULL. */
struct run *ebb_large_take(struct request *request);

/* Returns false, and does nothing, if the block is free already. */
bool ebb_large_give(struct run *block);

/* Resizes a block to the request's size without copying. Its start may change. */
bool ebb_large_resize(struct run *block, struct request *request);

/* Unmaps cached blocks. While that is beyond its bound, neither their
 * age nor the goal counts. */
bool ebb_large_sweep(struct sweep *sweep);

/* Unmaps unused descriptors. */
void ebb_large_release(void);

struct large_totals {
    size_t live, cached; /* bytes */
    size_t blocks;       /* that are live */
};

/* It takes no lock. */
struct large_totals ebb_large_totals(void);

enum place ebb_large_locate(const void *address);

bool ebb_large_check(void);

/* For fork. */
void ebb_large_lock(void);
void ebb_large_unlock(void);

#endif
