/* jemalloc's arenas. Each that a program creates is a named heap, which takes its address space
 * from the arena's `alloc` hook. Arena 0 is the default heap.
 *
 * The calls that return an int give 0, or the error number that jemalloc has for such a failure. */
#ifndef EBB_COMPAT_ARENAS_H
#define EBB_COMPAT_ARENAS_H

#include <ebbmalloc.h>

#include "compat/figures.h"

#define ALL_ARENAS 4096

/* jemalloc's extent_hooks_t. */
struct extent_hooks;

/* One more than the highest number so far. Those of destroyed arenas are used again. */
uint32_t ebb_arenas_count(void);

/* Both are NULL for arena 0, and for a number that no arena has. */
ebb_heap *ebb_arena_heap(size_t number);
struct figures *ebb_arena_figures(size_t number);

/* 0 for a heap that is no arena's. */
uint32_t ebb_arena_of(const ebb_heap *heap);

/* NULL hooks are the usual ones. */
int ebb_arena_create(struct extent_hooks *hooks, uint32_t *number);

/* Reads an arena's hooks, and replaces them unless `next` is NULL. */
int ebb_arena_swap_hooks(size_t number, struct extent_hooks *next, struct extent_hooks **former);

/* Frees all of its blocks, and perhaps ends it. */
int ebb_arena_reset(size_t number, bool ends);

#endif
