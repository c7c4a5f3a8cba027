/* Ticks and trims: passes over the whole heap, in slices.
 *
 * There is one pass at a time. Whoever holds its lock may do its next slice, so a pass goes on even
 * if the thread that began it does not. The stages that move free memory from layer to
 * layer need the reclaim lock as well, so that statistics and searches see none in transit.
 */
#include "cache/handover.h"
#include "cache/registry.h"
#include "cache/walks.h"
#include "pages/large.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "reclaim/retention.h"

/* Every so many ticks, even busy threads empty their caches, and their bins shrink. */
#define TICKS_PER_FLUSH 4

/* Locks are not fair, so between slices a thread stands back for those that wait, at most so long.
 */
#define COURTESY_MILLISECONDS 2

/* Free memory moves down from stage to stage. */
enum stage {
    STAGE_NONE,
    STAGE_OWNERS,
    STAGE_CACHES,
    STAGE_QUEUES,
    STAGE_SPARES,
    STAGE_WHOLE,
    STAGE_PIECES,
    STAGE_CHUNKS,
    STAGE_TABLES,
    STAGE_ARRAYS,
    STAGES
};

static struct {
    struct lock lock, reclaim_lock;
    /* Relaxed: these only say when to take the lock, or to stand back. */
    _Atomic uint32_t waiters, ticked_at, sliced_at;
    _Atomic bool is_under_way;

    /* The first lock guards the rest. */
    uint32_t ticks;
    enum stage stage;
    struct cache *next_cache;
    uint32_t shard, class;
    struct sweep sweep;
    enum handover handover;
    size_t returned; /* the gauge, when it began */
    size_t keep;     /* free bytes that it is to leave */
    bool is_trim, wants_address_space;
} pass;

static uint32_t stamp(const _Atomic uint32_t *which) {
    return atomic_load_explicit(which, memory_order_relaxed);
}

static void lock_in_turn(struct lock *lock, enum rank rank) {
    if (lock_try(lock, rank))
        return;
    atomic_fetch_add_explicit(&pass.waiters, 1, memory_order_relaxed);
    lock_acquire(lock, rank);
    atomic_fetch_sub_explicit(&pass.waiters, 1, memory_order_relaxed);
    ebb_futex_wake(&pass.waiters);
}

void ebb_passes_lock(void) {
    lock_in_turn(&pass.lock, RANK_PASS);
}

void ebb_passes_unlock(void) {
    lock_release(&pass.lock, RANK_PASS);
}

void ebb_reclaim_lock(void) {
    lock_in_turn(&pass.reclaim_lock, RANK_RECLAIM);
}

bool ebb_reclaim_try_lock(void) {
    return lock_try(&pass.reclaim_lock, RANK_RECLAIM);
}

void ebb_reclaim_unlock(void) {
    lock_release(&pass.reclaim_lock, RANK_RECLAIM);
}

void ebb_passes_reset_in_child(void) {
    atomic_store_explicit(&pass.waiters, 0, memory_order_relaxed);
}

uint32_t ebb_reclaim_tick_interval(void) {
    return ebb_retention_tick_interval(over_soft_limit());
}

uint32_t ebb_reclaim_horizon(void) {
    const uint32_t age = ebb_retention_min_age(over_soft_limit());
    return age == UINT32_MAX ? 0 : age + (TICKS_PER_FLUSH + 2) * ebb_reclaim_tick_interval();
}

static size_t free_bytes_with_chunks(void) {
    size_t bytes = ebb_reclaim_free_bytes();
    for (uint32_t shard = 0; shard < shard_count(); shard++)
        bytes += ebb_central_free_bytes(shard);
    return bytes;
}

static size_t goal_for(size_t free) {
    return pass.keep ? excess(free, pass.keep) : SIZE_MAX;
}

/* Whether a tick breaks huge pages, and goes into chunks, depends on what the whole ones have left.
 */
static enum reach reach_of_pieces(void) {
    const size_t pieces = free_bytes_with_chunks();
    if (pass.is_trim || (over_soft_limit() && pieces > pass.keep))
        return REACH_ALL;
    return ebb_retention_wants_holes(excess(pieces, pass.keep),
                                     excess(gauge(GAUGE_RESIDENT), pieces), false)
               ? REACH_HUGE_PAGES
               : REACH_SMALL_PAGES;
}

static void enter(enum stage stage) {
    if (stage == STAGE_WHOLE) {
        const bool is_pressed = over_soft_limit();
        pass.keep = pass.is_trim ? 0 : ebb_retention_keep(pass.sweep.is_last_chance, is_pressed);
        pass.sweep.goal = goal_for(ebb_reclaim_free_bytes());
    }
    if (stage == STAGE_PIECES)
        pass.sweep.reach = reach_of_pieces();
    if (stage == STAGE_CHUNKS)
        pass.sweep.goal = goal_for(free_bytes_with_chunks());
    if (stage == STAGE_CHUNKS && pass.sweep.reach < REACH_HUGE_PAGES)
        stage++;
    pass.stage = stage == STAGES ? STAGE_NONE : stage;
    pass.shard = pass.class = 0;
    pass.next_cache = stage == STAGE_OWNERS || stage == STAGE_CACHES || stage == STAGE_ARRAYS
                          ? ebb_registry_first()
                          : NULL;
    atomic_store_explicit(&pass.is_under_way, pass.stage != STAGE_NONE, memory_order_relaxed);
}

static void begin(uint32_t min_age, enum handover handover) {
    /* Never 0, and chunks need a bit of it. */
    const uint32_t number = pass.sweep.pass % (UINT32_MAX / 2) + 1;
    pass.sweep = (struct sweep){
        .min_age = min_age, .pass = number, .is_last_chance = !ebb_reclaimer_is_running()};
    pass.handover = handover;
    pass.returned = gauge(GAUGE_RETURNED);
    pass.is_trim = pass.wants_address_space = false;
    enter(STAGE_OWNERS);
}

static void learn_of_waves(void) {
    uint32_t age = 0;
    const size_t reused = ebb_usage_take_late_reuse(&age);
    ebb_retention_adapt_delay(reused, age, gauge(GAUGE_RESIDENT));
}

static void begin_tick(void) {
    const bool is_pressed = over_soft_limit();
    set_stamp(&pass.ticked_at);
    learn_of_waves();
    begin(ebb_retention_min_age(is_pressed),
          ++pass.ticks % TICKS_PER_FLUSH ? HANDOVER_IDLE : HANDOVER_FLUSH);
}

static bool sweep_chunks(uint32_t shard) {
    for (; pass.class < CLASSES; pass.class ++)
        if (!ebb_central_sweep(shard, pass.class, &pass.sweep))
            return false;
    return true;
}

/* Descriptors go when the memory that they described does. */
static bool release_tables(uint32_t shard) {
    if (!pass.is_trim && pass.sweep.pending && gauge(GAUGE_RETURNED) == pass.returned)
        return true;
    if (shard == 0) {
        ebb_large_release();
        ebb_reclaim_forget_peak();
    }
    return ebb_spares_release(shard, &pass.sweep) &&
           ebb_pages_release(shard, &pass.sweep, pass.is_trim ? 0 : ebb_retention_longest_delay(),
                             pass.wants_address_space);
}

static bool work_on_shard(uint32_t shard) {
    if (pass.stage == STAGE_QUEUES || pass.stage == STAGE_SPARES) {
        (pass.stage == STAGE_QUEUES ? ebb_central_drain_queues : ebb_spares_flush)(shard,
                                                                                   &pass.sweep);
        return true;
    }
    if (pass.stage == STAGE_TABLES)
        return release_tables(shard);
    ebb_shard_lock_sweeps(shard);
    const bool is_done =
        pass.stage == STAGE_CHUNKS ? sweep_chunks(shard) : ebb_pages_sweep(shard, &pass.sweep);
    ebb_shard_unlock_sweeps(shard);
    return is_done;
}

static bool advance(void) {
    if (pass.stage == STAGE_OWNERS) {
        while (pass.next_cache && sweep_spend(&pass.sweep, CACHES_AT_ONCE * COST_OF_LOOK))
            pass.next_cache = ebb_registry_find_dead(pass.next_cache);
        return !pass.next_cache;
    }
    if (pass.stage == STAGE_CACHES)
        return ebb_caches_hand_over(pass.handover, &pass.next_cache, &pass.sweep);
    if (pass.stage == STAGE_ARRAYS)
        return ebb_caches_sweep(&pass.next_cache, &pass.sweep);
    if (pass.stage == STAGE_WHOLE && !ebb_large_sweep(&pass.sweep))
        return false;
    for (; pass.shard < shard_count(); pass.shard++, pass.class = 0)
        if (!sweep_spend(&pass.sweep, COST_OF_LOOK) || !work_on_shard(pass.shard))
            return false;
    return true;
}

static bool work_on_stage(bool may_wait) {
    if (pass.stage >= STAGE_WHOLE && pass.stage <= STAGE_TABLES)
        return advance();
    if (may_wait)
        ebb_reclaim_lock();
    else if (!ebb_reclaim_try_lock())
        return false;
    const bool is_done = advance();
    ebb_reclaim_unlock();
    return is_done;
}

static void do_slice(bool may_wait) {
    pass.sweep.work = SLICE;
    /* With decay=off a tick only finds the threads that have died. */
    while (pass.stage != STAGE_NONE && work_on_stage(may_wait))
        enter(pass.sweep.min_age == UINT32_MAX ? STAGE_NONE : pass.stage + 1);
}

/* Drops the lock between slices. Returns once the present pass has ended, or been replaced. */
static void finish(void) {
    const uint32_t number = pass.sweep.pass;
    for (do_slice(true); pass.stage != STAGE_NONE && pass.sweep.pass == number;) {
        ebb_passes_unlock();
        const uint32_t waiters = stamp(&pass.waiters);
        if (waiters > 0)
            ebb_futex_wait(&pass.waiters, waiters, COURTESY_MILLISECONDS);
        ebb_passes_lock();
        if (pass.sweep.pass == number)
            do_slice(true);
    }
}

size_t ebb_reclaim_trim(bool address_space) {
    ebb_passes_lock();
    const size_t before = gauge(GAUGE_RETURNED);
    /* A trim that is under way may have passed what this caller has freed, but one that begins
     * later has not. A tick is simply replaced. */
    if (pass.stage != STAGE_NONE && pass.is_trim)
        finish();
    while (pass.stage != STAGE_NONE && pass.is_trim && address_space && !pass.wants_address_space)
        finish();
    if (pass.stage == STAGE_NONE || !pass.is_trim) {
        begin(0, HANDOVER_ALL);
        pass.is_trim = true;
        pass.wants_address_space = address_space;
    }
    finish();
    const size_t returned = gauge(GAUGE_RETURNED) - before;
    ebb_prompt_start_over();
    ebb_passes_unlock();
    return returned;
}

bool ebb_reclaim_expects_waves(void) {
    if (lock_try(&pass.lock, RANK_PASS)) {
        learn_of_waves();
        ebb_passes_unlock();
    }
    return option_is_on(OPTION_DECAY) &&
           atomic_load_explicit(&ebb_usage.delay, memory_order_relaxed) > option(OPTION_DECAY);
}

void ebb_reclaim_settle(void) {
    ebb_passes_lock();
    if (pass.stage != STAGE_NONE && pass.is_trim)
        finish();
    if (pass.stage == STAGE_NONE || !pass.is_trim) {
        begin(0, HANDOVER_ALL);
        pass.sweep.is_last_chance = true;
    }
    finish();
    ebb_passes_unlock();
}

bool ebb_reclaim_tick(void) {
    ebb_reclaim_read_clock();
    ebb_limits_review();
    ebb_passes_lock();
    /* A pass that began earlier may have gone by the memory that this tick was roused for. */
    const bool is_own = pass.stage == STAGE_NONE;
    if (is_own)
        begin_tick();
    const uint32_t number = pass.sweep.pass;
    finish();
    const bool pending = !is_own || pass.sweep.pass != number || pass.sweep.pending;
    ebb_passes_unlock();
    return pending;
}

bool ebb_reclaim_is_under_way(void) {
    return atomic_load_explicit(&pass.is_under_way, memory_order_relaxed);
}

bool ebb_reclaim_slice_is_due(void) {
    return ebb_reclaim_is_under_way() ? stamp(&pass.sliced_at) != heap_time()
                                      : !is_recent(&pass.ticked_at, ebb_reclaim_tick_interval());
}

void ebb_reclaim_slice(void) {
    if (!ebb_reclaim_is_under_way())
        ebb_limits_review();
    if (stamp(&pass.waiters) > 0 || !lock_try(&pass.lock, RANK_PASS))
        return;
    /* A new process has nothing to give back. */
    if (stamp(&pass.ticked_at) == 0)
        set_stamp(&pass.ticked_at);
    if (ebb_reclaim_slice_is_due()) {
        if (pass.stage == STAGE_NONE)
            begin_tick();
        set_stamp(&pass.sliced_at);
        do_slice(false);
    }
    ebb_passes_unlock();
}
