/* Whether a thread is in the middle of the heap's own work.
 *
 * Such work can be interrupted by code that allocates: a hook in libc's mmap, a stand-in for the
 * clock, an unwinder, a signal handler. While a thread is busy its fast paths find no cache, and
 * the slow paths turn it away from every lock; process/gate.h says where to.
 */
#ifndef EBB_BASE_BUSY_H
#define EBB_BASE_BUSY_H

#include <stdatomic.h>

#include "base/bits.h"
#include "base/build.h"

struct cache;

/* Zeros that nobody writes to: as a cache, all its bins are both empty and full. */
extern INTERNAL char ebb_no_cache[12 * KIB];
#define NO_CACHE ((struct cache *)(void *)ebb_no_cache)

/* The cache of the fast paths. Never NULL. */
extern INTERNAL THREAD_LOCAL struct cache *ebb_thread_cache;
extern INTERNAL THREAD_LOCAL bool ebb_is_busy;

/* The fences order the two stores against a signal handler on this thread. */
static ALWAYS_INLINE void set_busy(bool is_busy, struct cache *cache) {
    atomic_signal_fence(memory_order_seq_cst);
    ebb_is_busy = is_busy;
    ebb_thread_cache = cache;
    atomic_signal_fence(memory_order_seq_cst);
}

/* What a thread had before it became busy. */
struct pause {
    struct cache *cache;
    bool was_busy;
};

static ALWAYS_INLINE struct pause busy_begin(void) {
    const struct pause pause = {ebb_thread_cache, ebb_is_busy};
    set_busy(true, NO_CACHE);
    return pause;
}

static ALWAYS_INLINE void busy_end(struct pause pause) {
    set_busy(pause.was_busy, pause.cache);
}

#endif
