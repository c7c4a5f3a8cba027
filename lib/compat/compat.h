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

/* heap.c: what the ebb_ calls don't offer, and all that this layer knows of the heap's insides. */

/* The usable bytes that every block of this size and alignment has, however it is placed; or 0 if
 * there can be no such block. The alignment is a power of two. */
size_t ebb_compat_sure_size(size_t size, size_t alignment);

/* For the calling thread's cache. */
void ebb_compat_flush_cache(void);
size_t ebb_compat_cached_bytes(void);

#endif
