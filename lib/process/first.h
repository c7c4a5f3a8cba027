/* A process's first few blocks, cut one after another from a small static array and never reused.
 *
 * A preloaded library is inherited by every command of a shell script, and most of those allocate a
 * few KiB and end. They are spared the system calls and page faults of setting the heap up. The
 * address map knows nothing of these blocks, so their frees leave the fast path.
 */
#ifndef EBB_PROCESS_FIRST_H
#define EBB_PROCESS_FIRST_H

#include "process/side.h"

/* Until this is called, and once the heap has been set up, there are none to be had. */
void ebb_first_allow(bool allowed);

/* A zeroed block with the least alignment, or NULL. */
void *ebb_first_take(size_t size);

/* As for side.h. */
enum side_place ebb_first_locate(const void *address, size_t *usable);
bool ebb_first_give(void *block);

#endif
