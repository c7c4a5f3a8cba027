/* Ticks and trims: passes over the whole heap, one at a time.
 *
 * Free memory moves down from the caches and queues into the chunks and page heaps, and from there
 * to the kernel. A pass that is cut short begins again later, and finds that much less to do.
 */
#include "cache/depths.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "cache/walks.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"
#include "reclaim/retention.h"

static struct {
    struct lock lock, reclaim_lock;
    /* These only say when to take the lock, or to yield it. The first counts the threads that wait
     * for it, and has INTERRUPTED set. */
    _Atomic size_t rivals;
    _Atomic uint32_t ticked_at, sliced_at;
    _Atomic bool is_under_way;
    /* The first lock guards the rest. */
    uint32_t ticks;
    bool has_gathered; /* the pass that is under way */
} pass;

#define INTERRUPTED ((size_t)1 << 32)

bool ebb_passes_try_lock(void) {
    return lock_try(&pass.lock, RANK_PASS);
}

void ebb_passes_lock(void) {
    if (ebb_passes_try_lock())
        return;
    add_shared(&pass.rivals, 1);
    lock_acquire(&pass.lock, RANK_PASS);
    add_shared(&pass.rivals, SIZE_MAX);
}

void ebb_passes_unlock(void) {
    lock_release(&pass.lock, RANK_PASS);
}

void ebb_reclaim_interrupt(void) {
    atomic_fetch_or_explicit(&pass.rivals, INTERRUPTED, memory_order_relaxed);
}

static void end_interruption(void) {
    atomic_fetch_and_explicit(&pass.rivals, ~INTERRUPTED, memory_order_relaxed);
}

void ebb_passes_reset_in_child(void) {
    set_count(&pass.rivals, 0);
}

void ebb_reclaim_lock(void) {
    lock_acquire(&pass.reclaim_lock, RANK_RECLAIM);
}

bool ebb_reclaim_try_lock(void) {
    return lock_try(&pass.reclaim_lock, RANK_RECLAIM);
}

void ebb_reclaim_unlock(void) {
    lock_release(&pass.reclaim_lock, RANK_RECLAIM);
}

uint32_t ebb_reclaim_tick_interval(void) {
    return ebb_retention_tick_interval(over_soft_limit());
}

uint32_t ebb_reclaim_horizon(void) {
    const uint32_t age = ebb_retention_min_age(over_soft_limit());
    return age == UINT32_MAX ? 0 : age + (TICKS_PER_DELAY + 2) * ebb_reclaim_tick_interval();
}

void ebb_reclaim_sweep(struct sweep *sweep, enum reach reach) {
    sweep->reach = reach;
    EACH_PAGE_HEAP (heap)
        if (sweep_goes_on(sweep))
            ebb_pages_sweep(heap, sweep);
}

void ebb_reclaim_sweep_chunks(struct sweep *sweep) {
    ASSERT(lock_is_held(&pass.lock));
    EACH_HOME (home)
        if (sweep_goes_on(sweep))
            ebb_central_sweep(home, sweep);
}

size_t ebb_reclaim_free_in_chunks(void) {
    size_t bytes = 0;
    EACH_HOME (home)
        bytes += ebb_central_free_bytes(home);
    return bytes;
}

/* Statistics and searches see no blocks in transit. */
static void gather(enum handover mode, bool goes_on, struct sweep *sweep) {
    ebb_reclaim_lock();
    if (!goes_on)
        ebb_registry_find_dead();
    /* With decay=off a tick only finds the threads that have died. */
    if (sweep->min_age != UINT32_MAX) {
        ebb_caches_hand_over(mode, goes_on, sweep);
        ebb_central_drain_queues();
    }
    ebb_reclaim_unlock();
}

/* Whether a pass breaks huge pages, and goes into chunks, depends on what the whole ones have left.
 * A named heap's chunks are always looked at, since a reset keeps whole ones. */
static void purge(struct sweep *sweep, size_t keep, bool is_thorough) {
    sweep->goal = keep ? excess(ebb_pages_idle_bytes(), keep) : SIZE_MAX;
    ebb_reclaim_sweep(sweep, REACH_WHOLE);
    const size_t pieces = ebb_pages_idle_bytes() + ebb_reclaim_free_in_chunks();
    const size_t wanted = excess(pieces, keep);
    const enum reach reach = is_thorough || (over_soft_limit() && wanted > 0) ? REACH_ALL
                             : wanted > excess(gauge(GAUGE_RESIDENT), pieces) / HOLES_SHARE
                                 ? REACH_HUGE_PAGES
                                 : REACH_SMALL_PAGES;
    const size_t goal = sweep->goal;
    sweep->goal = SIZE_MAX;
    sweep->reach = reach;
    for (uint32_t home = next_home(shard_count() - 1); home < MAX_HOMES && !sweep->is_cut_short;
         home = next_home(home))
        ebb_central_sweep(home, sweep);
    sweep->goal = goal;
    ebb_reclaim_sweep(sweep, reach);
    sweep->goal =
        keep ? excess(ebb_pages_idle_bytes() + ebb_reclaim_free_in_chunks(), keep) : SIZE_MAX;
    if (reach >= REACH_HUGE_PAGES)
        ebb_reclaim_sweep_chunks(sweep);
    /* That may have found chunks which were never used. */
    if (is_thorough)
        ebb_reclaim_sweep(sweep, reach);
}

/* Tables go when the memory that they described does. */
static void release(struct sweep *sweep, bool is_desperate) {
    EACH_PAGE_HEAP (heap)
        ebb_pages_release(heap, is_desperate);
    ebb_reclaim_lock();
    ebb_caches_sweep(sweep);
    ebb_reclaim_unlock();
    ebb_depth_review_budget();
}

size_t ebb_reclaim_trim(bool address_space) {
    const struct pause pause = busy_begin();
    struct sweep sweep = {0};
    ebb_passes_lock();
    const size_t before = gauge(GAUGE_RETURNED);
    gather(HANDOVER_ALL, false, &sweep);
    purge(&sweep, 0, true);
    release(&sweep, address_space);
    const size_t returned = gauge(GAUGE_RETURNED) - before;
    ebb_reclaim_lower_peak();
    ebb_prompt_start_over();
    ebb_passes_unlock();
    busy_end(pause);
    return returned;
}

void ebb_reclaim_settle(void) {
    const struct pause pause = busy_begin();
    ebb_passes_lock();
    end_interruption();
    struct sweep sweep = {0};
    gather(HANDOVER_ALL, false, &sweep);
    const size_t keep = ebb_retention_keep(true, over_soft_limit());
    sweep.goal = ebb_retention_is_prompt() ? excess(ebb_pages_idle_bytes(), keep) : 0;
    ebb_reclaim_sweep(&sweep, REACH_WHOLE);
    sweep.deadline = ebb_os_microseconds() + 4 * (uint64_t)SLICE_MICROSECONDS;
    if (ebb_retention_is_prompt()) {
        purge(&sweep, keep, false);
        release(&sweep, false);
    }
    ebb_passes_unlock();
    busy_end(pause);
}

/* Begins a tick, or goes on with the one that was cut short. */
static void tick(struct sweep *sweep, bool is_by_reclaimer) {
    const bool is_pressed = over_soft_limit(), goes_on = load_flag(&pass.is_under_way);
    const size_t before = gauge(GAUGE_RETURNED);
    if (!goes_on) {
        set_stamp(&pass.ticked_at);
        ebb_retention_adapt_delay();
        pass.ticks++;
        pass.has_gathered = false;
    }
    sweep->min_age = ebb_retention_min_age(is_pressed);
    if (!pass.has_gathered)
        gather(pass.ticks % TICKS_PER_DELAY ? HANDOVER_IDLE : HANDOVER_FLUSH, goes_on, sweep);
    pass.has_gathered |= !sweep->is_cut_short;
    if (sweep->min_age != UINT32_MAX && !sweep->is_cut_short)
        purge(sweep, ebb_retention_keep(!is_by_reclaimer, is_pressed), false);
    if (sweep->min_age != UINT32_MAX && !sweep->is_cut_short)
        release(sweep, false);
    if (gauge(GAUGE_RETURNED) != before)
        ebb_reclaim_lower_peak();
    store_flag(&pass.is_under_way, sweep->is_cut_short);
}

bool ebb_reclaim_tick(void) {
    const struct pause pause = busy_begin();
    ebb_clock_advance();
    ebb_limits_review();
    ebb_passes_lock();
    /* A tick that began earlier may have gone by the memory that this one was roused for. */
    struct sweep sweep = {.rivals = &pass.rivals, .pending = load_flag(&pass.is_under_way)};
    tick(&sweep, true);
    end_interruption();
    ebb_passes_unlock();
    busy_end(pause);
    return sweep.pending || sweep.is_cut_short;
}

bool ebb_reclaim_is_under_way(void) {
    return load_flag(&pass.is_under_way);
}

static bool is_slice_due(void) {
    return ebb_reclaim_is_under_way() ? load_stamp(&pass.sliced_at) != heap_time()
                                      : !is_recent(&pass.ticked_at, ebb_reclaim_tick_interval());
}

bool ebb_reclaim_slice(void) {
    if (LIKELY(!is_slice_due()))
        return false;
    if (!ebb_reclaim_is_under_way())
        ebb_limits_review();
    if (!ebb_passes_try_lock())
        return true;
    /* A new process has nothing to give back. */
    if (load_stamp(&pass.ticked_at) == 0)
        set_stamp(&pass.ticked_at);
    /* No call waits for a walk over the caches. */
    if (is_slice_due() && !lock_is_held(&pass.reclaim_lock)) {
        set_stamp(&pass.sliced_at);
        tick(&(struct sweep){.deadline = ebb_os_microseconds() + SLICE_MICROSECONDS}, false);
    }
    ebb_passes_unlock();
    return true;
}
