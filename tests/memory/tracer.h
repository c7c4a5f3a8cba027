/* Counts the system calls of a case's first thread, from another process. */
#ifndef MEMORY_TRACER_H
#define MEMORY_TRACER_H

#include <stddef.h>

/* Returns in a new image of the case that is traced, and is no forked child to the heap. */
void start_traced(void);

size_t system_calls(void);

#endif
