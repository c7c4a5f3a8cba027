/* Where a load's blocks come from. What glibc lacks, named heaps and mallocx, is looked up at run
 * time, and an allocator without it gets libc's nearest call. */
#ifndef HUNT_SOURCE_H
#define HUNT_SOURCE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

void source_prepare(void);

/* The main thread calls these around each wave, while no other is at work. */
void source_open_heaps(void);
void source_end_heaps(bool blocks_are_held);

/* Whether source_end_heaps will free the wave's blocks, so that the load must not. */
bool source_frees_at_once(void);

/* The calling thread's blocks come from the heap that `choice` picks, until it leaves. */
void source_enter(uint64_t choice);
void source_leave(void);

/* Never NULL, and aligned as the load says. */
void *source_allocate(size_t size);

#endif
