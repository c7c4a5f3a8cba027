#include "reclaim/retention.h"

#include "cache/handover.h"
#include "pages/usage.h"

#define DEFAULT_DECAY_MILLISECONDS 1000

#define TICKS_PER_DELAY 4
#define MIN_TICK_MILLISECONDS 10
#define MAX_TICK_MILLISECONDS 60000

/* Above the soft limit, this is the longest that the delay and the time between ticks may be. */
#define PRESSED_MILLISECONDS 250

/* Longer delays would not survive the clock's wrapping. */
#define MAX_DELAY_MILLISECONDS (UINT32_MAX / 4)

/* Late reuse lengthens the delay if it is this much, and this share of the heap. A longer delay
 * lasts for so many of its own lengths after the last sign of waves. */
#define MIN_WAVE_BYTES MIB
#define WAVE_SHARE 8
#define WAVE_MEMORY 4

/* When the heap grows, it may keep this much more than the most that it recently had in use. */
#define HEADROOM_SHARE 8
#define MIN_HEADROOM (4 * MIB)

/* The margin is this share of what is in use. */
#define MARGIN_SHARE 16

/* What has been fetched again is kept up to this, which glibc may keep too. A child of fork, of
 * which there may be dozens, first has to fetch it again so many more times. */
#define MAX_LASTING_BYTES (64 * MIB)
#define CHILD_PATIENCE 2

/* More is kept while the program would otherwise fetch faster than this, in bytes a millisecond. On
 * small pages that is a few percent of its time. */
#define BEARABLE_RATE (32 * KIB)

/* Above the soft limit, a working set of this share of it is kept, and twice the live buffers for
 * the gaps between them. That is within the second share, or the third if the live data alone is
 * above. */
#define WORKING_SET_SHARE 20
#define FITTING_SHARE 10
#define OVERFULL_SHARE 6
#define MIN_WORKING_SET (2 * MIB)

/* At a tick, holes are worth making for this share of what is in use. In a free it takes as much.
 */
#define TICK_HOLES_SHARE 8

/* The budget for caches is this much and this share of the heap. It stays within that share of the
 * soft limit, or a quarter as much above it. */
#define BASE_BUDGET (6 * MIB)
#define BUDGET_SHARE 8
#define LIMITED_BUDGET_SHARE 16

/* Relaxed: a lost update only shifts what is kept by one call's worth. */
static struct {
    _Atomic size_t returned, fetched; /* the totals, when last seen */
    _Atomic size_t owed;              /* given back, and not fetched again yet */
    _Atomic size_t swing;             /* the most that was ever owed */
    _Atomic size_t again;             /* fetched again, in all */
    _Atomic size_t heat;              /* the same beyond what lasts, less the bearable rate */
    _Atomic uint32_t cooled_at;
    _Atomic size_t wishes[WISHES];
} need;

static uint32_t wave_seen_at; /* guarded by the RANK_PASS lock */

static uint32_t base_delay(void) {
    return (uint32_t)min_size(option(OPTION_DECAY), MAX_DELAY_MILLISECONDS);
}

static uint32_t delay(void) {
    return atomic_load_explicit(&ebb_usage.delay, memory_order_relaxed);
}

static void set_delay(size_t milliseconds) {
    atomic_store_explicit(&ebb_usage.delay, (uint32_t)milliseconds, memory_order_relaxed);
}

uint32_t ebb_retention_longest_delay(void) {
    return (uint32_t)min_size((size_t)base_delay() * MAX_DELAY_FACTOR, MAX_DELAY_MILLISECONDS);
}

void ebb_retention_reset_delay(void) {
    set_delay(base_delay());
}

void ebb_retention_adapt_delay(size_t reused, uint32_t age, size_t resident) {
    if (reused >= max_size(MIN_WAVE_BYTES, resident / WAVE_SHARE)) {
        set_delay(clamp_size(2 * (size_t)age, delay(), ebb_retention_longest_delay()));
        wave_seen_at = heap_time();
    } else if (delay() > base_delay() && age_of(wave_seen_at) / WAVE_MEMORY > delay()) {
        set_delay(base_delay());
    }
}

uint32_t ebb_retention_min_age(bool is_pressed) {
    return is_pressed                   ? (uint32_t)min_size(base_delay(), PRESSED_MILLISECONDS)
           : option_is_on(OPTION_DECAY) ? delay()
                                        : UINT32_MAX;
}

uint32_t ebb_retention_tick_interval(bool is_pressed) {
    return (uint32_t)clamp_size(base_delay() / TICKS_PER_DELAY, MIN_TICK_MILLISECONDS,
                                is_pressed ? PRESSED_MILLISECONDS : MAX_TICK_MILLISECONDS);
}

size_t ebb_retention_ceiling(size_t peak_in_use, size_t shed_lately) {
    if (shed_lately > peak_in_use + MIN_HEADROOM)
        return SIZE_MAX;
    return peak_in_use + peak_in_use / HEADROOM_SHARE + MIN_HEADROOM;
}

bool ebb_retention_is_prompt(void) {
    return option(OPTION_DECAY) <= DEFAULT_DECAY_MILLISECONDS;
}

/* How much a total has grown since it was last seen. */
static size_t growth_of(_Atomic size_t *seen, size_t total) {
    return total <= load_count(seen)
               ? 0
               : excess(total, atomic_exchange_explicit(seen, total, memory_order_relaxed));
}

static size_t lasting(void) {
    return excess(load_count(&need.again),
                  is_child() ? CHILD_PATIENCE * load_count(&need.swing) : 0);
}

static void learn(void) {
    const size_t returned = gauge(GAUGE_RETURNED);
    const size_t given = growth_of(&need.returned, returned);
    const size_t taken = growth_of(&need.fetched, returned + gauge(GAUGE_RESIDENT));
    const uint32_t elapsed = age_of(atomic_load_explicit(&need.cooled_at, memory_order_relaxed));
    if (given == 0 && taken == 0 && elapsed == 0)
        return;
    const size_t owed = load_count(&need.owed) + given;
    const size_t again = min_size(taken, owed);
    const size_t swing = max_size(load_count(&need.swing), owed);
    const size_t beyond = excess(again, excess(MAX_LASTING_BYTES, lasting()));
    set_count(&need.owed, owed - again);
    set_count(&need.swing, swing);
    add_count(&need.again, again - beyond);
    set_count(&need.heat, min_size(excess(load_count(&need.heat) + beyond, elapsed * BEARABLE_RATE),
                                   2 * swing));
    set_stamp(&need.cooled_at);
}

static size_t working_set(void) {
    const size_t kept_runs = ebb_central_spares().bytes + ebb_caches_capacity(BUDGET_RUNS);
    const size_t bytes =
        soft_limit() / WORKING_SET_SHARE + 2 * excess(ebb_pages_buffer_bytes(), kept_runs);
    const bool fits = excess(footprint(), ebb_pages_idle_bytes()) <= soft_limit();
    return max_size(min_size(bytes, soft_limit() / (fits ? FITTING_SHARE : OVERFULL_SHARE)),
                    MIN_WORKING_SET);
}

size_t ebb_retention_keep(bool by_need, bool is_pressed) {
    learn();
    /* Doing a big thing twice is no sign of a third time. */
    const size_t needed = lasting() + excess(load_count(&need.heat),
                                             excess(load_count(&need.swing), MAX_LASTING_BYTES));
    const size_t wished =
        load_count(&need.wishes[WISH_THRESHOLD]) + load_count(&need.wishes[WISH_PAD]);
    return min_size(max_size(by_need && option(OPTION_DECAY) > 0 ? needed : 0, wished),
                    is_pressed ? working_set() : SIZE_MAX);
}

size_t ebb_retention_margin(size_t in_use) {
    return FLOOR_BYTES + in_use / MARGIN_SHARE;
}

bool ebb_retention_wants_holes(size_t pieces, size_t in_use, bool is_in_free) {
    return pieces > 0 && pieces >= (is_in_free ? in_use : in_use / TICK_HOLES_SHARE);
}

void ebb_retention_set_budget(void) {
    const size_t budget =
        min_size(BASE_BUDGET + align_down(gauge(GAUGE_RESIDENT) / BUDGET_SHARE, MIB),
                 soft_limit() / LIMITED_BUDGET_SHARE / (over_soft_limit() ? 4 : 1));
    if (budget != kept_budget())
        set_count(&ebb_usage.budget, budget);
}

void ebb_retention_wish(enum wish wish, size_t bytes) {
    set_count(&need.wishes[wish], bytes);
}

void ebb_retention_forget(void) {
    learn();
    set_count(&need.owed, 0);
    set_count(&need.swing, 0);
    set_count(&need.again, 0);
    set_count(&need.heat, 0);
}
