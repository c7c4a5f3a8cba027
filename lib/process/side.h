/* Blocks from outside the heap proper, of two kinds. The address map knows nothing of them, so
 * their frees leave the fast path. The profiler does not see them. Nothing here changes errno.
 *
 * A process's first few blocks are cut one after another from a small static array and never
 * reused. A preloaded library is inherited by every command of a shell script, and most of those
 * allocate a few KiB and end. They are spared the system calls and page faults of setting the heap
 * up.
 *
 * Allocations that meet a fork in progress go to a small heap without locks. A small block is a
 * slot in a slab of one power of two, and any other has a mapping of its own. Each change is a
 * single atomic step, so a fork may cut a thread off anywhere: the child then lacks one block at
 * most, or one word's slots.
 */
#ifndef EBB_PROCESS_SIDE_H
#define EBB_PROCESS_SIDE_H

#include "base/build.h"

/* Until this is called, and once the heap has been set up, there are no first blocks. */
void ebb_first_allow(bool allowed);

/* A first block, zeroed and with the least alignment, or NULL. */
void *ebb_first_take(size_t size);

/* A block of the heap without locks, or NULL. One above MAX_SMALL_BYTES is zeroed. `alignment` is a
 * power of two. */
void *ebb_side_take(size_t size, size_t alignment);

/* For a block of either kind that was found live. Returns false if another thread has freed it
 * since. */
bool ebb_side_give(void *block);

enum side_place { SIDE_ELSEWHERE, SIDE_LIVE, SIDE_FREE, SIDE_INSIDE };

/* Where any address lies. For SIDE_LIVE it sets the block's usable size. */
enum side_place ebb_side_locate(const void *address, size_t *usable);

#endif
