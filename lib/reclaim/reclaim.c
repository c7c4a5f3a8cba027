#include "reclaim/reclaim.h"

#include "base/options.h"
#include "cache/cache.h"
#include "os/system.h"
#include "pages/large.h"
#include "pages/usage.h"

#define TICKS_PER_DELAY 4
#define MIN_TICK_MILLISECONDS 10
#define MAX_TICK_MILLISECONDS 60000

/* Every so many ticks, even busy threads empty their caches, and their bins shrink. */
#define TICKS_PER_FLUSH 4

/* Longer delays would not survive the clock's wrapping. */
#define MAX_DELAY_MILLISECONDS (UINT32_MAX / 4)

/* The clock moves in steps, so that its cache line is seldom written. */
#define CLOCK_STEP_MILLISECONDS 8

/* Late reuse lengthens the delay if it is this much, and this share of the heap. A longer delay
 * lasts for so many of its own lengths after the last sign of waves. */
#define MIN_WAVE_BYTES (8 * MIB)
#define WAVE_SHARE 8
#define WAVE_MEMORY 4

/* Passes that slow paths make out of turn take at most this share of the time, after a start. */
#define DUTY_SHARE 20
#define DUTY_CREDIT_MICROSECONDS 50000

/* When the heap grows, it may keep this much more than the most that it recently had in use. */
#define HEADROOM_SHARE 8
#define MIN_HEADROOM (4 * MIB)

/* Free blocks in chunks beyond this suggest that a few cached blocks keep the chunks in use. */
#define PINNED_SHARE 4
#define MIN_PINNED_BYTES (2 * MIB)

/* The lock guards all but the atomics. Those are relaxed: each only says when to try the lock. */
static struct {
    _Atomic uint32_t ticked_at;
    struct lock lock;
    uint32_t ticks;
    uint32_t wave_seen_at;
    uint64_t busy_until; /* microseconds; the duty that has been used up */
    size_t peak_used;
} reclaim;

static THREAD_LOCAL bool reading_clock;

void ebb_reclaim_lock(void) {
    lock_acquire(&reclaim.lock, RANK_RECLAIM);
}

void ebb_reclaim_unlock(void) {
    lock_release(&reclaim.lock, RANK_RECLAIM);
}

void ebb_reclaim_read_clock(void) {
    if (reading_clock)
        return;
    reading_clock = true;
    const uint32_t now = (uint32_t)ebb_os_coarse_milliseconds() | 1;
    reading_clock = false;
    if (UNLIKELY(now - heap_time() + CLOCK_STEP_MILLISECONDS >= 2 * CLOCK_STEP_MILLISECONDS))
        atomic_store_explicit(&ebb_usage.now, now, memory_order_relaxed);
}

static uint32_t base_delay(void) {
    return (uint32_t)min_size(option(OPTION_DECAY), MAX_DELAY_MILLISECONDS);
}

static uint32_t delay(void) {
    return atomic_load_explicit(&ebb_usage.delay, memory_order_relaxed);
}

static void set_delay(size_t milliseconds) {
    atomic_store_explicit(&ebb_usage.delay,
                          (uint32_t)min_size(milliseconds, MAX_DELAY_MILLISECONDS),
                          memory_order_relaxed);
}

void ebb_reclaim_apply_options(void) {
    set_delay(base_delay());
    ebb_reclaimer_nudge();
}

uint32_t ebb_reclaim_tick_interval(void) {
    return (uint32_t)clamp_size(base_delay() / TICKS_PER_DELAY, MIN_TICK_MILLISECONDS,
                                MAX_TICK_MILLISECONDS);
}

uint32_t ebb_reclaim_horizon(void) {
    return option_is_on(OPTION_DECAY)
               ? delay() + (TICKS_PER_FLUSH + 2) * ebb_reclaim_tick_interval()
               : 0;
}

static void adapt_delay(void) {
    uint32_t age = 0;
    const size_t reused = ebb_usage_take_late_reuse(&age);
    if (reused >= max_size(MIN_WAVE_BYTES, gauge(GAUGE_RESIDENT) / WAVE_SHARE)) {
        set_delay(clamp_size(2 * (size_t)age, delay(), (size_t)base_delay() * MAX_DELAY_FACTOR));
        reclaim.wave_seen_at = heap_time();
    } else if (delay() > base_delay() && age_of(reclaim.wave_seen_at) / WAVE_MEMORY > delay()) {
        set_delay(base_delay());
    }
}

/* Moves free memory down from caches, queues and spares. Returns true if caches hold more. */
static bool gather(enum handover mode) {
    const bool pending = ebb_caches_hand_over(mode);
    ebb_central_drain_queues();
    ebb_spares_flush(false);
    return pending;
}

static void sweep_pages(struct sweep *sweep) {
    ebb_large_sweep(sweep);
    ebb_pages_sweep(sweep);
}

static void sweep_everything(struct sweep *sweep) {
    ebb_central_sweep(sweep);
    ebb_spares_flush(sweep->min_age == 0);
    sweep_pages(sweep);
    ebb_caches_sweep(sweep);
}

static void trim(bool address_space) {
    struct sweep sweep = {.goal = SIZE_MAX, .reach = REACH_ALL};
    ebb_registry_find_dead();
    gather(HANDOVER_ALL);
    sweep_everything(&sweep);
    ebb_pages_release(0, address_space);
    reclaim.peak_used = 0;
}

size_t ebb_reclaim_trim(bool address_space) {
    ebb_reclaim_lock();
    const size_t before = gauge(GAUGE_RETURNED);
    trim(address_space);
    const size_t returned = gauge(GAUGE_RETURNED) - before;
    ebb_reclaim_unlock();
    return returned;
}

static bool tick(void) {
    atomic_store_explicit(&reclaim.ticked_at, heap_time(), memory_order_relaxed);
    ebb_registry_find_dead();
    ebb_limits_discount_untouched();
    if (over_soft_limit()) {
        trim(false);
        return false;
    }
    if (!option_is_on(OPTION_DECAY))
        return false;
    adapt_delay();
    const size_t returned = gauge(GAUGE_RETURNED);
    struct sweep sweep = {.min_age = delay(), .goal = SIZE_MAX, .reach = REACH_WORTHWHILE};
    sweep.pending = gather(++reclaim.ticks % TICKS_PER_FLUSH ? HANDOVER_IDLE : HANDOVER_FLUSH);
    sweep_everything(&sweep);
    /* Descriptors go when the memory that they described does. Empty regions wait longer, since
     * their ledgers are what recognises the next wave. */
    if (gauge(GAUGE_RETURNED) != returned || !sweep.pending) {
        ebb_spares_flush(true);
        ebb_pages_release((uint32_t)min_size((size_t)base_delay() * MAX_DELAY_FACTOR, UINT32_MAX),
                          false);
        reclaim.peak_used = 0;
    }
    return sweep.pending;
}

bool ebb_reclaim_tick(void) {
    ebb_reclaim_read_clock();
    ebb_reclaim_lock();
    const bool pending = tick();
    ebb_reclaim_unlock();
    return pending;
}

static bool try_lock(void) {
    return lock_try(&reclaim.lock, RANK_RECLAIM);
}

/* Runs a pass with the lock, unless another is under way or too much time has gone into them. */
static void run_within_duty(void (*pass)(void)) {
    static _Atomic uint64_t cost; /* relaxed: a number on its own, added up under the lock */
    if (reading_clock)
        return;
    reading_clock = true;
    const uint64_t start = ebb_os_microseconds();
    if (try_lock()) {
        reclaim.busy_until += atomic_exchange_explicit(&cost, 0, memory_order_relaxed) * DUTY_SHARE;
        const bool allowed = reclaim.busy_until <= start + DUTY_CREDIT_MICROSECONDS;
        if (allowed) {
            reclaim.busy_until = max_size(reclaim.busy_until, start);
            pass();
        }
        ebb_reclaim_unlock();
        if (allowed)
            atomic_store_explicit(&cost, ebb_os_microseconds() - start, memory_order_relaxed);
    }
    reading_clock = false;
}

static void make_room(void) {
    const bool pinned =
        ebb_central_free_bytes() > max_size(MIN_PINNED_BYTES, gauge(GAUGE_RESIDENT) / PINNED_SHARE);
    gather(pinned ? HANDOVER_ALL : HANDOVER_IDLE);
}

void ebb_reclaim_make_room(void) {
    run_within_duty(make_room);
}

/* The heap has grown although it has free pages, which must be the wrong shape. */
static void shed_misfits(void) {
    const size_t resident = gauge(GAUGE_RESIDENT);
    const size_t idle = ebb_pages_idle_bytes() + ebb_large_totals().cached;
    reclaim.peak_used = max_size(reclaim.peak_used, resident - min_size(idle, resident));
    const size_t allowed = reclaim.peak_used + reclaim.peak_used / HEADROOM_SHARE + MIN_HEADROOM;
    if (resident > allowed)
        sweep_pages(&(struct sweep){.goal = resident - allowed, .reach = REACH_HUGE_PAGES});
}

static void trim_for_soft_limit(void) {
    ebb_limits_discount_untouched();
    if (over_soft_limit())
        trim(false);
}

static COLD void relieve_pressure(void) {
    run_within_duty(trim_for_soft_limit);
    if (over_soft_limit() && try_lock()) {
        sweep_pages(&(struct sweep){.goal = SIZE_MAX, .reach = REACH_ALL});
        ebb_reclaim_unlock();
    }
}

static COLD void after_growth(void) {
    atomic_store_explicit(&ebb_usage.grew, false, memory_order_relaxed);
    ebb_limits_discover();
    if (gauge(GAUGE_RESIDENT) < HUGE_BYTES || !try_lock())
        return;
    ebb_shards_promote();
    shed_misfits();
    ebb_reclaim_unlock();
}

static bool tick_is_due(void) {
    return age_of(atomic_load_explicit(&reclaim.ticked_at, memory_order_relaxed)) >=
           ebb_reclaim_tick_interval();
}

static COLD void tick_in_call(void) {
    if (!try_lock())
        return;
    /* A new process has nothing to give back. */
    if (atomic_load_explicit(&reclaim.ticked_at, memory_order_relaxed) == 0)
        atomic_store_explicit(&reclaim.ticked_at, heap_time(), memory_order_relaxed);
    else if (tick_is_due())
        tick();
    ebb_reclaim_unlock();
}

bool ebb_reclaim_after_call(bool allocating) {
    const bool grew = allocating && atomic_load_explicit(&ebb_usage.grew, memory_order_relaxed);
    if (grew)
        after_growth();
    if (UNLIKELY(over_soft_limit()))
        relieve_pressure();
    if (ebb_reclaimer_is_running()) {
        ebb_reclaimer_nudge();
        return false;
    }
    if (LIKELY(!tick_is_due()))
        return grew;
    tick_in_call();
    return allocating;
}
