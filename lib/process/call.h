/* The start and end of every slow path. All of it is entered with no lock held. */
#ifndef EBB_PROCESS_CALL_H
#define EBB_PROCESS_CALL_H

#include "cache/cache.h"

/* Returns the thread's cache, or NULL if it has to do without. */
struct cache *ebb_call_begin(void);

/* `caller` is NULL on the way out of a free. `moved` is how many bytes the call took from the
 * central layers, or gave to them. */
void ebb_call_end(const void *caller, size_t moved);

/* An allocation that finds ATTENTION_WATCHING calls ebb_watch, unless that can wait. */
void ebb_watch(struct cache *cache, const void *caller);

static ALWAYS_INLINE bool watch_can_wait(struct cache *cache) {
    return cache->watch.countdown > 0 && --cache->watch.countdown > 0;
}

#endif
