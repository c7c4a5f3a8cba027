/* The watch that a thread keeps over what it has freed.
 *
 * Without a reclaimer thread, the holes between live blocks go at a tick, and ticks need calls to
 * run in. A program that then stays on the fast path would make none. So for as long as that memory
 * takes to go back, the thread's allocations look at the clock now and then.
 */
#ifndef EBB_RECLAIM_WATCH_H
#define EBB_RECLAIM_WATCH_H

#include "cache/cache.h"

/* Sets ATTENTION_WATCHING in the thread's own cache, or starts its time afresh. */
void ebb_watch_begin(struct cache *own);

/* An allocation that finds it set takes the slow path unless that can wait, and then calls
 * ebb_watch_look once the clock has been advanced. */
static ALWAYS_INLINE bool watch_can_wait(struct cache *own) {
    return own->owner.watch.countdown > 0 && --own->owner.watch.countdown > 0;
}

void ebb_watch_look(struct cache *own);

#endif
