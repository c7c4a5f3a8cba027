#include "reclaim/watch.h"

#include "cache/handover.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"

/* A busy thread looks at the clock once in so many allocations. */
#define MAX_PATIENCE 1024

static void set_watching(struct cache *own, bool on) {
    if (on == !!(cache_attention(own) & ATTENTION_WATCHING))
        return;
    lock_acquire(&own->lock, RANK_CACHE);
    cache_set_attention(own, ATTENTION_WATCHING, on);
    cache_leave(own);
    own->owner.watch.countdown = own->owner.watch.patience = 1;
}

void ebb_watch_begin(struct cache *own) {
    own->owner.watch.looked_at = heap_time();
    own->owner.watch.watched = 0;
    set_watching(own, true);
}

void ebb_watch_look(struct cache *own) {
    struct owner *const owner = &own->owner;
    const uint32_t age = age_of(owner->watch.looked_at);
    owner->watch.patience =
        age == 0 ? (uint16_t)min_size(2 * (size_t)owner->watch.patience, MAX_PATIENCE) : 1;
    owner->watch.countdown = owner->watch.patience;
    /* Time asleep counts for little: blocks that were cached meanwhile have yet to age. */
    owner->watch.watched += (uint32_t)min_size(age, ebb_reclaim_tick_interval());
    owner->watch.looked_at = heap_time();
    if (ebb_reclaimer_is_running() || ebb_prompt_has_resumed() ||
        (owner->watch.watched >= ebb_reclaim_horizon() && !ebb_reclaim_is_under_way()))
        set_watching(own, false);
}
