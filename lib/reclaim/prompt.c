/* Gives memory back inside the calls that free it, as retention.h decides. Only free runs go: holes
 * in chunks wait for a tick. */
#include "cache/bins.h"
#include "cache/registry.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "reclaim/retention.h"

/* A call may work for a slice, and for as long as it takes to give back this many times what it has
 * freed, which is enough to keep up. */
#define WORK_PER_BYTE_FREED 4

/* An allocated byte cancels so many freed ones, so that no steady load seems to drain. */
#define ALLOCATION_WEIGHT 4

/* Relaxed: each only says when it is worth looking again, or when to drain. */
static struct {
    /* As last judged. A thread judges again once it has stirred more than a step, so those that
     * share nothing seldom read each other's counts. */
    _Alignas(CACHE_LINE) _Atomic size_t allowance, step;
    _Atomic bool has_split; /* a huge page, in the present drain */
    struct {
        _Alignas(CACHE_LINE) _Atomic size_t bytes; /* freed more than allocated, lately */
    } surplus[MAX_SHARDS];
} prompt COLD_DATA;

/* Its cache line is read by every call, so small changes are left out. */
static void publish(_Atomic size_t *count, size_t value) {
    if (value < load_count(count) || value > load_count(count) + load_count(count) / 4)
        set_count(count, value - value / 16);
}

static void judge(size_t moved, bool is_draining, bool is_pressed) {
    const bool is_alone = !ebb_reclaimer_is_running();
    const size_t all_free = ebb_reclaim_free_bytes();
    const size_t in_use = is_pressed ? 0 : excess(ebb_usage_own_bytes(), all_free);
    /* A heap that is growing is about to use its blank pages. */
    const size_t free = excess(all_free, is_draining ? 0 : gauge(GAUGE_BLANK));
    const size_t keep = ebb_retention_keep(true, is_pressed);
    const size_t margin = ebb_retention_margin(in_use);
    publish(&prompt.allowance, keep + margin);
    publish(&prompt.step, excess(keep + margin, free) / max_size(ebb_registry_threads(), 1));
    /* Going well below the allowance makes for fewer and longer purges. */
    struct sweep sweep = {.goal = free > keep + margin ? free - keep - margin / 2 : 0,
                          .work = SLICE + WORK_PER_BYTE_FREED * cost_of_purge(moved),
                          .is_last_chance = is_alone};
    if (!(is_alone && ebb_retention_is_prompt()))
        sweep.goal = min_size(sweep.goal, excess(footprint() + FLOOR_BYTES, soft_limit()));
    /* What is left on a broken huge page would keep the next one from coming, so it is not kept. */
    const bool has_split = atomic_load_explicit(&prompt.has_split, memory_order_relaxed);
    if (has_split && !is_draining)
        atomic_store_explicit(&prompt.has_split, false, memory_order_relaxed);
    if (sweep.goal == 0 && !(has_split && is_draining))
        return;
    const size_t returned = gauge(GAUGE_RETURNED);
    for (uint32_t shard = 0; shard < shard_count(); shard++)
        ebb_spares_flush(shard, &sweep);
    if (has_split && sweep.goal == 0)
        ebb_reclaim_sweep(&(struct sweep){.goal = SIZE_MAX, .work = sweep.work}, REACH_REMNANTS,
                          is_alone);
    /* A reclaimer that is at work sees to it. Any other thread may have looked too early. */
    if (ebb_reclaim_sweep(&sweep, REACH_WHOLE, is_alone) &&
        ebb_retention_wants_holes(sweep.goal, in_use, true))
        ebb_reclaim_sweep(&sweep, REACH_HUGE_PAGES, is_alone);
    if (sweep.has_split)
        atomic_store_explicit(&prompt.has_split, true, memory_order_relaxed);
    for (uint32_t shard = 0;
         is_draining && gauge(GAUGE_RETURNED) != returned && shard < shard_count(); shard++)
        if (ebb_spares_release(shard, &sweep))
            ebb_pages_release(shard, &sweep, 0, false);
}

/* A shard drains once more than the allowance has been freed into it, and little allocated. */
static bool follow_surplus(uint32_t shard, bool allocating, size_t moved) {
    _Atomic size_t *const surplus = &prompt.surplus[shard].bytes;
    const size_t threshold = max_size(load_count(&prompt.allowance), FLOOR_BYTES);
    const size_t bytes = allocating
                             ? excess(load_count(surplus), ALLOCATION_WEIGHT * moved)
                             : min_size(load_count(surplus) + moved, threshold + 2 * FLOOR_BYTES);
    set_count(surplus, bytes);
    return bytes > threshold;
}

/* The last frees may make no slow call, and each block that stays in a cache may keep a chunk. So a
 * thread that frees into a draining shard caches little, for as long as that one drains. Frees into
 * others don't end that, or it would empty its cache at every turn. */
static void follow_free(struct cache *cache, size_t moved) {
    /* A thread that frees into one shard and allocates from another needs its cache. */
    if (!follow_surplus(cache->freed_into, false, moved) ||
        cache->watch.surplus_kib * KIB <= FLOOR_BYTES / 2) {
        cache->is_draining = cache->is_draining && follow_surplus(cache->draining_for, false, 0);
        return;
    }
    cache->draining_for = cache->freed_into;
    if (cache->is_draining)
        return;
    cache->is_draining = true;
    /* Blocks that have gone to other shards may be the last of their chunks too. */
    for (uint64_t homes = ebb_cache_flush(cache); homes; homes &= homes - 1)
        for (uint32_t shard = lowest_bit(homes); shard < shard_count(); shard += 64)
            ebb_central_drain_queues(shard, &(struct sweep){0});
}

void ebb_prompt_after_call(bool allocating, size_t moved, bool is_pressed) {
    struct cache *const cache = ebb_thread_cache;
    if (cache != &ebb_no_cache && moved > 0 && allocating)
        cache->is_draining &= follow_surplus(cache->home, true, moved);
    else if (cache != &ebb_no_cache && moved > 0)
        follow_free(cache, moved);
    if (ebb_stirred > (is_pressed || cache->is_draining ? 0 : load_count(&prompt.step))) {
        judge(moved, cache->is_draining, is_pressed);
        ebb_stirred = 0;
    }
}

void ebb_prompt_skip(void) {
    if (UNLIKELY(ebb_thread_cache->is_draining))
        ebb_thread_cache->is_draining = false;
}

void ebb_prompt_start_over(void) {
    ebb_retention_forget();
    set_count(&prompt.allowance, 0);
    set_count(&prompt.step, 0);
}
