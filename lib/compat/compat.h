/* This layer answers to the names of jemalloc and of gperftools' tcmalloc. docs/switching.md lists
 * them. It stands on the ebb_ calls and never on malloc, which a program may define in terms of
 * these very names. It runs nothing at start-up, and has no lock, so fork needs no care here. */
#ifndef EBB_COMPAT_COMPAT_H
#define EBB_COMPAT_COMPAT_H

#include <ebbmalloc.h>

#include "base/bits.h"
#include "report/version.h"

/* Weak, so that a static link prefers a program's own stand-in for one of the names. */
#define COMPAT_API EBB_API __attribute__((weak))

/* Programs read the numbers from its start, or show it whole. */
#define COMPAT_VERSION EBB_VERSION_TEXT "-ebbmalloc"

/* heap.c: what the ebb_ calls don't offer, */

/* The usable bytes that every block of this size and alignment has, however it is placed; or 0 if
 * there can be no such block. The alignment is a power of two. */
size_t ebb_compat_sure_size(size_t size, size_t alignment);

/* A block whose first `size` bytes are zeros. A large one stays untouched, as calloc's does. */
void *ebb_compat_zeroed(ebb_heap *heap, size_t size, size_t alignment, const void *caller);

/* The heap that the calling thread has entered. */
ebb_heap *ebb_compat_entered(void);

/* The context of a heap that was created with this callback, or else NULL. */
void *ebb_compat_context_of(const ebb_heap *heap, ebb_map_callback *map);

/* Whether a named heap has no live block, and no thread is in it. */
bool ebb_compat_is_deserted(ebb_heap *heap);

/* Has the calling thread's bytes counted from now on, and returns the count of those that it
 * allocates or frees; NULL if it can't be counted. */
uint64_t *ebb_compat_counter(bool of_freed);

/* For the calling thread's caches. */
void ebb_compat_flush_cache(void);
size_t ebb_compat_cached_bytes(void);

#endif
