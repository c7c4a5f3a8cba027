/* A small heap without locks, for allocations that meet a fork in progress.
 *
 * A small block is a slot in a slab of one power of two, and any other has a mapping of its own.
 * Each change is a single atomic step, so a fork may cut a thread off anywhere: the child then
 * lacks one block at most, or one word's slots. The address map knows nothing of these blocks, so
 * their frees leave the fast path. The profiler does not see them.
 * Nothing here changes errno.
 */
#ifndef EBB_PROCESS_SIDE_H
#define EBB_PROCESS_SIDE_H

#include "base/build.h"

/* Or NULL. A block above MAX_SMALL_BYTES is zeroed. `alignment` is a power of two. */
void *ebb_side_take(size_t size, size_t alignment);

/* The rest cover first.h's blocks too. */

/* For a block that was found live. Returns false if another thread has freed it since. */
bool ebb_side_give(void *block);

enum side_place { SIDE_ELSEWHERE, SIDE_LIVE, SIDE_FREE, SIDE_INSIDE };

/* Where any address lies. For SIDE_LIVE it sets the block's usable size. */
enum side_place ebb_side_locate(const void *address, size_t *usable);

#endif
