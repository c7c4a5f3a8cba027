/* What slow paths do for the sake of giving memory back, and what precedes and follows growth. */
#include "reclaim/reclaim.h"

#include "cache/depths.h"
#include "cache/handover.h"
#include "pages/growth.h"
#include "reclaim/reclaimer.h"
#include "reclaim/retention.h"
#include "reclaim/watch.h"

/* Whether to start a reclaimer is asked so often, however rare the ticks. What has been shed for
 * growth is added up over as long. */
#define LATELY_MILLISECONDS 250

/* Numbers on their own, which only steer a heuristic. */
static struct {
    _Atomic uint32_t gathered_at, considered_at, shed_since;
    _Atomic size_t peak_in_use, shed, cached;
} growth;

static size_t cache_capacity(void) {
    return ebb_caches_capacity(BUDGET_BLOCKS) + ebb_caches_capacity(BUDGET_RUNS);
}

/* Half a slice in each step of the clock is a small share of the time. So is one for each few MiB
 * that caches have gained, as they do when a crowd of threads take turns. */
void ebb_reclaim_make_room(void) {
    if ((is_recent(&growth.gathered_at, 1) &&
         cache_capacity() < load_count(&growth.cached) + MIN_HEADROOM) ||
        !ebb_reclaim_try_lock())
        return;
    set_stamp(&growth.gathered_at);
    ebb_caches_hand_over(
        HANDOVER_IDLE, true,
        &(struct sweep){.deadline = ebb_os_microseconds() + SLICE_MICROSECONDS / 2});
    ebb_central_drain_queues();
    set_count(&growth.cached, cache_capacity());
    ebb_reclaim_unlock();
}

void ebb_reclaim_lower_peak(void) {
    set_count(&growth.peak_in_use,
              min_size(load_count(&growth.peak_in_use), gauge(GAUGE_RESIDENT)));
}

/* The heap has grown by a step. Free pages that it has all the same must be the wrong shape. Giving
 * them back may take as long as it will take to touch what the call has allocated. */
static COLD void after_growth(size_t moved) {
    store_flag(&ebb_has_grown, false);
    const size_t resident = gauge(GAUGE_RESIDENT);
    const size_t in_use = ebb_limits_in_use();
    const size_t peak = max_size(load_count(&growth.peak_in_use), in_use);
    ebb_depth_review_budget();
    ebb_usage_note_live(in_use);
    set_count(&growth.peak_in_use, peak);
    if (!is_recent(&growth.shed_since, LATELY_MILLISECONDS)) {
        set_stamp(&growth.shed_since);
        set_count(&growth.shed, 0);
    }
    const size_t goal = min_size(excess(resident - min_size(resident, gauge(GAUGE_BLANK)),
                                        ebb_retention_ceiling(peak, load_count(&growth.shed))),
                                 excess(resident, in_use + ebb_retention_keep(false, false)));
    if (goal == 0)
        return;
    struct sweep sweep = {
        .goal = goal, .deadline = ebb_os_microseconds() + SLICE_MICROSECONDS + moved / PAGE_BYTES};
    ebb_reclaim_sweep(&sweep, REACH_WHOLE);
    /* Holes cost more, so they wait for twice the headroom, and a single page is not worth one. */
    if (sweep.goal > MIN_HEADROOM + peak / HEADROOM_SHARE && ebb_passes_try_lock()) {
        sweep.too_little = PAGE_BYTES;
        ebb_reclaim_sweep(&sweep, REACH_HUGE_PAGES);
        ebb_reclaim_sweep_chunks(&sweep);
        ebb_passes_unlock();
    }
    add_count(&growth.shed, goal - sweep.goal);
    if (sweep.is_cut_short)
        store_flag(&ebb_has_grown, true);
}

static bool is_time_to_consider(void) {
    if (is_recent(&growth.considered_at, LATELY_MILLISECONDS))
        return false;
    set_stamp(&growth.considered_at);
    return true;
}

bool ebb_reclaim_after_call(bool allocating, size_t moved) {
    struct cache *const own = ebb_own_cache;
    const bool grew = allocating && load_flag(&ebb_has_grown);
    const bool has_reclaimer = ebb_reclaimer_is_running();
    const bool is_pressed = over_soft_limit();
    if (has_reclaimer && LIKELY(!is_pressed)) {
        if (own)
            ebb_prompt_shed(allocating, moved);
    } else if (ebb_prompt_after_call(allocating, moved, is_pressed || ebb_retention_is_prompt()) &&
               !has_reclaimer) {
        ebb_watch_begin(own);
    }
    if (grew)
        after_growth(moved);
    if (has_reclaimer) {
        ebb_reclaimer_nudge();
        return false;
    }
    return (ebb_reclaim_slice() || grew || (allocating && is_time_to_consider())) && allocating;
}

void ebb_reclaim_reset_in_child(void) {
    ebb_usage_reset_in_child();
    ebb_prompt_start_over();
    ebb_passes_reset_in_child();
    ebb_reclaimer_reset_in_child();
}
