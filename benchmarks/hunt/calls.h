/* Counts the system calls that manage memory, whichever allocator makes them. */
#ifndef HUNT_CALLS_H
#define HUNT_CALLS_H

#include <stdint.h>

/* Call it once, before the program starts a thread. */
void calls_watch(void);

uint64_t calls_made(void);

/* The bytes that mremap has moved for the calling thread. */
uint64_t calls_remapped_bytes(void);

#endif
