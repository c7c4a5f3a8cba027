/* Whether the process is known never to have had a second thread. glibc tells since 2.32. On an
 * older one the answer is always false, which is safe: it only forgoes the shortcuts. */
#ifndef EBB_BASE_LONE_H
#define EBB_BASE_LONE_H

#include "base/build.h"

#if __GLIBC_PREREQ(2, 32)

#include <sys/single_threaded.h>

static ALWAYS_INLINE bool never_had_threads(void) {
    return __libc_single_threaded;
}

#elif !defined(__GLIBC__)

#include <stdatomic.h>

/* A word that is negative until a thread is started. os/musl.c finds one while there is none. */
extern INTERNAL const _Atomic int *ebb_lone_mark;

/* Relaxed: it is the only thread that ends its negative spell, before it starts another. */
static ALWAYS_INLINE bool never_had_threads(void) {
    return atomic_load_explicit(ebb_lone_mark, memory_order_relaxed) < 0;
}

#else

/* Weak, since what is built with an old glibc often runs on a new one. */
extern char __libc_single_threaded __attribute__((weak, visibility("default")));

static ALWAYS_INLINE bool never_had_threads(void) {
    return &__libc_single_threaded && __libc_single_threaded;
}

#endif

#endif
