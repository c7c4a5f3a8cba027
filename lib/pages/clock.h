/* The heap's clock, which slow paths advance, and stamps of it. Its atomics are relaxed: a stale
 * time only shifts a decision by a moment. */
#ifndef EBB_PAGES_CLOCK_H
#define EBB_PAGES_CLOCK_H

#include "base/relaxed.h"
#include "base/tuning.h"

/* Milliseconds. It is odd, so that 0 can mean never. */
extern INTERNAL struct clock { _Alignas(CACHE_LINE) _Atomic uint32_t now; } ebb_clock;

void ebb_clock_advance(void);

static inline uint32_t load_stamp(const _Atomic uint32_t *stamp) {
    return atomic_load_explicit(stamp, memory_order_relaxed);
}

static inline void store_stamp(_Atomic uint32_t *stamp, uint32_t time) {
    atomic_store_explicit(stamp, time, memory_order_relaxed);
}

static inline uint32_t heap_time(void) {
    return load_stamp(&ebb_clock.now);
}

static inline void set_stamp(_Atomic uint32_t *stamp) {
    store_stamp(stamp, heap_time());
}

/* The clock wraps after 49 days, which at worst keeps a page for one more delay. A racing update
 * may leave a stamp a little ahead of it. */
static inline uint32_t age_of(uint32_t stamp) {
    const uint32_t age = heap_time() - stamp;
    return age > UINT32_MAX - UINT16_MAX ? 0 : age;
}

/* Whether a stamp has been set, and less than so long ago. */
static inline bool is_recent(const _Atomic uint32_t *stamp, uint32_t milliseconds) {
    const uint32_t time = load_stamp(stamp);
    return time != 0 && age_of(time) < milliseconds;
}

/* How often a lock is found taken. */
struct contention {
    _Atomic uint32_t collisions, collided_at, contended_at;
};

void ebb_note_collision(struct contention *contention);

static inline bool is_contended(const struct contention *contention) {
    return is_recent(&contention->contended_at, CONTENDED_MILLISECONDS);
}

#endif
