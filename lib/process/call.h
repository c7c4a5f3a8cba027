/* The start and end of every slow path. All of it is entered with no lock held. */
#ifndef EBB_PROCESS_CALL_H
#define EBB_PROCESS_CALL_H

#include "process/gate.h"
#include "process/start.h"

/* Returns the thread's own cache, or NULL if it has to do without. */
static ALWAYS_INLINE struct cache *ebb_call_begin(void) {
    struct cache *const cache = LIKELY(ebb_own_cache) ? ebb_own_cache : ebb_thread_start();
    ebb_clock_advance();
    return cache;
}

/* `caller` is NULL on the way out of a free. `moved` is how many bytes the call took from the
 * central layers, or gave to them. */
void ebb_call_end(const void *caller, size_t moved);

#endif
