/* The side heap: blocks from outside the heap proper, which need no lock that anyone waits for.
 * Their frees leave the fast path, and the profiler does not see them. Nothing here changes errno.
 *
 * It serves the calls that gate.h turns away, and a preloaded process's first few. A preloaded
 * library is inherited by every command of a shell script, and most of those allocate a few KiB and
 * end. They are spared the system calls and page faults of setting the heap up.
 */
#ifndef EBB_PROCESS_SIDE_H
#define EBB_PROCESS_SIDE_H

#include "central/pieces.h"

/* Until this is called, and once the heap has been set up, there are no first blocks. */
void ebb_first_allow(bool allowed);

/* A first block, with the least alignment, or NULL. */
void *ebb_first_take(size_t size);

/* A block, or NULL. One beyond the classes is zeroed. `alignment` is a power of two. */
void *ebb_side_take(size_t size, size_t alignment);

/* For a block that was found live. Returns false if another thread has freed it since. */
bool ebb_side_give(void *block);

/* The piece in which an address lies, given its slot in the address map. Its size is 0 if that is
 * no part of the side heap. */
struct piece ebb_side_locate(const void *address, uintptr_t slot);

#endif
