/* What slow paths do for the sake of giving memory back, and what precedes and follows growth. */
#include "reclaim/reclaim.h"

#include "cache/handover.h"
#include "os/system.h"
#include "os/thread.h"
#include "pages/density.h"
#include "pages/huge.h"
#include "pages/large.h"
#include "pages/usage.h"
#include "reclaim/retention.h"

/* The clock moves in steps, so that its cache line is seldom written. */
#define CLOCK_STEP_MILLISECONDS 8

/* Whether to start a reclaimer is asked so often, however rare the ticks. */
#define CONSIDER_MILLISECONDS 250

/* Gathering before growth takes at most this share of the time, after a start. */
#define DUTY_SHARE 20
#define DUTY_CREDIT_MICROSECONDS 50000

/* Each time it looks at so many shards, and at caches for so long. The next goes on from there. */
#define SHARDS_GATHERED 4
#define GATHERING_WORK (SLICE / 4)

/* What has been shed for growth is added up over this time. */
#define SHEDDING_MILLISECONDS 250

static struct {
    /* Guarded by the reclaim lock. */
    uint64_t busy_until; /* microseconds; the duty that has been used up */
    uint32_t next_shard;
    /* Relaxed: numbers on their own, which only steer a heuristic. */
    _Atomic uint64_t cost;
    _Atomic size_t peak_in_use, shed;
    _Atomic uint32_t shed_since;
} growth;

static THREAD_LOCAL bool reading_clock;

void ebb_reclaim_read_clock(void) {
    if (reading_clock)
        return;
    reading_clock = true;
    const uint32_t now = (uint32_t)ebb_os_coarse_milliseconds() | 1;
    reading_clock = false;
    if (UNLIKELY(now - heap_time() + CLOCK_STEP_MILLISECONDS >= 2 * CLOCK_STEP_MILLISECONDS))
        atomic_store_explicit(&ebb_usage.now, now, memory_order_relaxed);
}

static void gather(void) {
    const uint32_t shards = (uint32_t)max_size(shard_count(), 1);
    const uint32_t first = growth.next_shard;
    const uint32_t count = (uint32_t)min_size(shards, SHARDS_GATHERED);
    struct sweep sweep = {.work = GATHERING_WORK};
    ebb_caches_hand_over_idle(&sweep);
    for (uint32_t i = 0; i < count; i++)
        ebb_central_drain_queues((first + i) % shards, &sweep);
    for (uint32_t i = 0; i < count; i++)
        ebb_spares_flush((first + i) % shards, &sweep);
    growth.next_shard = (first + count) % shards;
}

void ebb_reclaim_make_room(void) {
    if (reading_clock)
        return;
    reading_clock = true;
    const uint64_t start = ebb_os_microseconds();
    if (ebb_reclaim_try_lock()) {
        growth.busy_until +=
            atomic_exchange_explicit(&growth.cost, 0, memory_order_relaxed) * DUTY_SHARE;
        const bool allowed = growth.busy_until <= start + DUTY_CREDIT_MICROSECONDS;
        if (allowed) {
            growth.busy_until = max_size(growth.busy_until, start);
            gather();
        }
        ebb_reclaim_unlock();
        if (allowed)
            atomic_store_explicit(&growth.cost, ebb_os_microseconds() - start,
                                  memory_order_relaxed);
    }
    reading_clock = false;
}

void ebb_reclaim_forget_peak(void) {
    set_count(&growth.peak_in_use, 0);
}

size_t ebb_reclaim_free_bytes(void) {
    return ebb_pages_idle_bytes() + ebb_central_spares().resident + ebb_large_totals().cached;
}

bool ebb_reclaim_sweep(struct sweep *sweep, enum reach reach, bool may_wait) {
    bool is_done = reach == REACH_REMNANTS || ebb_large_sweep(sweep);
    sweep->reach = reach;
    for (uint32_t shard = 0; is_done && sweep->goal > 0 && shard < shard_count(); shard++) {
        if (may_wait)
            ebb_shard_lock_sweeps(shard);
        else if (!ebb_shard_try_sweeps(shard))
            continue;
        is_done = ebb_pages_sweep(shard, sweep);
        ebb_shard_unlock_sweeps(shard);
    }
    return is_done;
}

/* The heap has grown by an allowance. Free pages that it has all the same must be the wrong shape.
 * Giving them back may take as long as it will take to touch what the call has allocated. */
static COLD void after_growth(size_t moved) {
    atomic_store_explicit(&ebb_usage.grew, false, memory_order_relaxed);
    const size_t resident = gauge(GAUGE_RESIDENT);
    const size_t idle = ebb_pages_idle_bytes() + ebb_large_totals().cached;
    ebb_retention_set_budget();
    ebb_usage_note_live(excess(resident, idle));
    const size_t peak = max_size(load_count(&growth.peak_in_use), excess(resident, idle));
    set_count(&growth.peak_in_use, peak);
    if (!is_recent(&growth.shed_since, SHEDDING_MILLISECONDS)) {
        set_stamp(&growth.shed_since);
        set_count(&growth.shed, 0);
    }
    const size_t goal =
        min_size(excess(resident, ebb_retention_ceiling(peak, load_count(&growth.shed))),
                 excess(idle, ebb_retention_keep(false, false)));
    struct sweep sweep = {.goal = goal, .work = SLICE + cost_of_purge(moved)};
    const bool is_done = sweep.goal == 0 || ebb_reclaim_sweep(&sweep, REACH_WHOLE, false);
    add_count(&growth.shed, goal - sweep.goal);
    if (!is_done)
        atomic_store_explicit(&ebb_usage.grew, true, memory_order_relaxed);
}

static bool is_time_to_consider(void) {
    /* Relaxed: at worst two threads both consider it. */
    static _Atomic uint32_t considered_at;
    if (ebb_threads_are_aside())
        return true;
    if (is_recent(&considered_at, CONSIDER_MILLISECONDS))
        return false;
    set_stamp(&considered_at);
    return true;
}

bool ebb_reclaim_after_call(bool allocating, size_t moved) {
    const bool grew = allocating && atomic_load_explicit(&ebb_usage.grew, memory_order_relaxed);
    const bool has_reclaimer = ebb_reclaimer_is_running();
    const bool is_pressed = over_soft_limit();
    if (UNLIKELY(is_pressed) || (!has_reclaimer && ebb_retention_is_prompt()))
        ebb_prompt_after_call(allocating, moved, is_pressed);
    else
        ebb_prompt_skip();
    if (grew)
        after_growth(moved);
    if (has_reclaimer) {
        ebb_reclaimer_nudge();
        return false;
    }
    /* The cache of large blocks has its bound even where nothing else goes back. */
    if (UNLIKELY(moved > MAX_RUN_BYTES) && !allocating)
        ebb_large_sweep(&(struct sweep){.work = SIZE_MAX});
    if (LIKELY(!ebb_reclaim_slice_is_due()))
        return grew || (allocating && is_time_to_consider());
    ebb_reclaim_slice();
    return allocating;
}

void ebb_reclaim_reset_in_child(void) {
    ebb_usage_reset_in_child();
    ebb_huge_reset_in_child();
    ebb_density_start_over();
    ebb_prompt_start_over();
    ebb_passes_reset_in_child();
    ebb_reclaimer_reset_in_child();
}
