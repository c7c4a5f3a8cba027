/* Large blocks: each is a mapping of its own, resized by mremap and unmapped as it is freed. So it
 * takes with it whatever the program has done to its pages. The large lock guards their list. */
#ifndef EBB_PAGES_LARGE_H
#define EBB_PAGES_LARGE_H

#include "pages/pages.h"

/* A block, entered in the address map; or NULL. */
struct run *ebb_large_take(struct request *request);
void ebb_large_give(struct run *block);

/* Resizes a block to about the request's size without copying. Its start may change. */
bool ebb_large_resize(struct run *block, struct request *request);

/* The size of the mapping for a request of this size. */
size_t ebb_large_round(size_t size);

struct large_totals {
    size_t bytes, blocks;
};

/* It takes no lock. */
struct large_totals ebb_large_totals(void);

/* Adds all blocks to the `count` extents, as far as there is room, and returns the new count. */
size_t ebb_large_list(struct extent *extents, size_t room, size_t count);

bool ebb_large_contains(const void *address);
bool ebb_large_check(void);

/* For fork. */
void ebb_large_lock(void);
void ebb_large_unlock(void);

#endif
