/* Among other things, this is the watch that a thread keeps over what it has freed.
 *
 * Without a reclaimer thread, the holes between live blocks go at a tick, and ticks need calls to
 * run in. A program that then stays on the fast path would make none. So for as long as that memory
 * takes to go back, the thread's allocations look at the clock now and then.
 */
#include "process/call.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "os/libc.h"
#include "pages/usage.h"
#include "process/misuse.h"
#include "process/start.h"
#include "reclaim/reclaim.h"

/* A thread keeps watch once it has freed this much more than it has allocated lately. */
#define SURPLUS_KIB 4096

/* It stops early once it has allocated this much again: then it makes slow calls anyway.
 * Freeing as much again starts the watch afresh. */
#define RESUMED_KIB 1024

/* An allocated byte cancels so many freed ones, so that no steady load drifts into a watch. */
#define ALLOCATION_WEIGHT 2

/* A busy thread looks at the clock once in so many allocations. */
#define MAX_PATIENCE 1024

struct cache *ebb_call_begin(void) {
    struct cache *const cache =
        LIKELY(ebb_thread_cache != &ebb_no_cache) ? ebb_thread_cache : ebb_thread_start();
    ebb_reclaim_read_clock();
    return cache;
}

static bool is_watching(const struct cache *cache) {
    return cache_attention(cache) & ATTENTION_WATCHING;
}

static void set_watching(struct cache *cache, bool on) {
    if (on == is_watching(cache))
        return;
    lock_acquire(&cache->lock, RANK_CACHE);
    cache_set_attention(cache, ATTENTION_WATCHING, on);
    cache_leave(cache);
    cache->watch.countdown = cache->watch.patience = 1;
}

static void track_surplus(struct cache *cache, bool allocating, size_t kib) {
    struct watch *const watch = &cache->watch;
    if (allocating) {
        watch->surplus_kib = (uint16_t)excess(watch->surplus_kib, ALLOCATION_WEIGHT * kib);
        if (watch->surplus_kib < SURPLUS_KIB - RESUMED_KIB)
            set_watching(cache, false);
        return;
    }
    const size_t surplus = watch->surplus_kib + kib;
    const size_t enough = is_watching(cache) ? SURPLUS_KIB + RESUMED_KIB : SURPLUS_KIB;
    watch->surplus_kib = (uint16_t)(surplus < enough ? surplus : SURPLUS_KIB);
    if (surplus >= enough && !ebb_reclaimer_is_running()) {
        watch->looked_at = heap_time();
        watch->watched = 0;
        set_watching(cache, true);
    }
}

void ebb_call_end(const void *caller, size_t moved) {
    if (LIKELY(ebb_thread_cache != &ebb_no_cache))
        track_surplus(ebb_thread_cache, caller != NULL, moved / KIB);
    if (caller && ebb_thread_cache != &ebb_no_cache &&
        UNLIKELY(ebb_shard_is_crowded(ebb_thread_cache->home)))
        ebb_registry_move(ebb_thread_cache);
    /* The loader allocates while its tables are half updated, and pthread_create reads them. */
    if (ebb_reclaim_after_call(caller != NULL, moved) && !ebb_libc_is_loader(caller))
        ebb_reclaimer_consider();
    report_late_misuse();
}

void ebb_watch(struct cache *cache, const void *caller) {
    struct watch *const watch = &cache->watch;
    const uint32_t before = heap_time();
    ebb_reclaim_read_clock();
    watch->patience =
        heap_time() == before ? (uint16_t)min_size(2 * (size_t)watch->patience, MAX_PATIENCE) : 1;
    watch->countdown = watch->patience;
    ebb_call_end(caller, 0);
    /* Time asleep counts for little: blocks that were cached meanwhile have yet to age. */
    watch->watched += (uint32_t)min_size(age_of(watch->looked_at), ebb_reclaim_tick_interval());
    watch->looked_at = heap_time();
    if (ebb_reclaimer_is_running() ||
        (watch->watched >= ebb_reclaim_horizon() && !ebb_reclaim_is_under_way())) {
        watch->surplus_kib = 0;
        set_watching(cache, false);
    }
}
