#include "reclaim/retention.h"

#include "cache/handover.h"

#define DEFAULT_DECAY_MILLISECONDS 1000

/* A lost update only shifts what is kept by one call's worth. */
static struct {
    _Atomic uint32_t delay, wave_seen_at;
    _Atomic size_t forgotten, seen; /* GAUGE_REFETCHED, at the last trim and when last looked at */
    _Atomic size_t heat;            /* what was fetched again faster than is bearable */
    _Atomic uint32_t cooled_at;
    _Atomic size_t wishes[WISHES];
} kept;

/* Longer delays would not survive the clock's wrapping. */
static uint32_t delay_of(size_t factor) {
    return (uint32_t)min_size(min_size(option(OPTION_DECAY), UINT32_MAX) * factor, UINT32_MAX / 4);
}

void ebb_retention_reset_delay(void) {
    store_stamp(&kept.delay, delay_of(1));
}

void ebb_retention_adapt_delay(void) {
    const uint32_t delay = load_stamp(&kept.delay);
    uint32_t age = 0;
    if (ebb_usage_take_late_reuse(&age) >= max_size(MIB, gauge(GAUGE_RESIDENT) / WAVE_SHARE)) {
        store_stamp(&kept.delay,
                    (uint32_t)clamp_size(2 * (size_t)age, delay, delay_of(MAX_DELAY_FACTOR)));
        set_stamp(&kept.wave_seen_at);
    } else if (age_of(load_stamp(&kept.wave_seen_at)) / 4 > delay) {
        ebb_retention_reset_delay();
    }
}

uint32_t ebb_retention_min_age(bool is_pressed) {
    return is_pressed                   ? (uint32_t)min_size(delay_of(1), PRESSED_MILLISECONDS)
           : option_is_on(OPTION_DECAY) ? load_stamp(&kept.delay)
                                        : UINT32_MAX;
}

/* Between a hundredth of a second and a minute. */
uint32_t ebb_retention_tick_interval(bool is_pressed) {
    return (uint32_t)clamp_size(delay_of(1) / TICKS_PER_DELAY, 10,
                                is_pressed ? PRESSED_MILLISECONDS : 60000);
}

size_t ebb_retention_ceiling(size_t peak_in_use, size_t shed_lately) {
    const size_t headroom = peak_in_use / HEADROOM_SHARE + MIN_HEADROOM;
    return peak_in_use + headroom * (shed_lately > peak_in_use + MIN_HEADROOM ? 3 : 1);
}

bool ebb_retention_is_prompt(void) {
    return option(OPTION_DECAY) <= DEFAULT_DECAY_MILLISECONDS;
}

static size_t need(void) {
    const size_t refetched = gauge(GAUGE_REFETCHED);
    const size_t bytes = min_size(excess(refetched, load_count(&kept.forgotten)), MAX_NEED);
    if (!is_child())
        return bytes;
    const size_t more = excess(refetched, load_count(&kept.seen));
    const size_t heat =
        excess(load_count(&kept.heat) + more, age_of(load_stamp(&kept.cooled_at)) * BEARABLE_RATE);
    set_count(&kept.seen, refetched);
    set_count(&kept.heat, min_size(heat, 2 * MAX_NEED));
    set_stamp(&kept.cooled_at);
    /* A few requests in a row are no pace yet. */
    return min_size(bytes, CHILD_NEED + excess(heat, MAX_NEED));
}

static size_t working_set(void) {
    size_t runs = 0;
    for (uint32_t shard = 0; shard < shard_count(); shard++)
        runs += load_count(&ebb_shards[shard]->run_bytes);
    const size_t bytes =
        soft_limit() / WORKING_SET_SHARE + 2 * excess(runs, ebb_caches_capacity(BUDGET_RUNS));
    const bool fits = excess(footprint(), ebb_pages_idle_bytes()) <= soft_limit();
    return max_size(min_size(bytes, soft_limit() / (fits ? FITTING_SHARE : OVERFULL_SHARE)),
                    HUGE_BYTES);
}

size_t ebb_retention_keep(bool by_need, bool is_pressed) {
    const size_t wished =
        load_count(&kept.wishes[WISH_THRESHOLD]) + load_count(&kept.wishes[WISH_PAD]);
    return min_size(max_size(by_need && option(OPTION_DECAY) > 0 ? need() : 0, wished),
                    is_pressed ? working_set() : SIZE_MAX);
}

size_t ebb_retention_backlog(void) {
    if (!ebb_retention_is_prompt())
        return SIZE_MAX;
    return ebb_retention_keep(false, false) + UNPROVEN_BYTES + gauge(GAUGE_REFETCHED);
}

size_t ebb_retention_margin(size_t in_use) {
    return FLOOR_BYTES + in_use / MARGIN_SHARE;
}

void ebb_retention_wish(enum wish wish, size_t bytes) {
    set_count(&kept.wishes[wish], bytes);
}

void ebb_retention_forget(void) {
    ebb_usage_forget_returns();
    set_count(&kept.forgotten, gauge(GAUGE_REFETCHED));
    set_count(&kept.seen, gauge(GAUGE_REFETCHED));
    set_count(&kept.heat, 0);
}
