/* Numbers that are read without a lock. They are relaxed: no other memory is read on the strength
 * of one, and a stale value only shifts a decision or a statistic by a moment. */
#ifndef EBB_BASE_RELAXED_H
#define EBB_BASE_RELAXED_H

#include <stdatomic.h>

#include "base/counts.h"

static inline size_t load_count(const _Atomic size_t *count) {
    return atomic_load_explicit(count, memory_order_relaxed);
}

static inline void set_count(_Atomic size_t *count, size_t value) {
    atomic_store_explicit(count, value, memory_order_relaxed);
}

/* For the holder of the lock that guards the count. `amount` may be negated. */
static inline void add_count(_Atomic size_t *count, size_t amount) {
    set_count(count, load_count(count) + amount);
}

/* The same where there is no one lock. */
static inline void add_shared(_Atomic size_t *count, size_t amount) {
    tally(COUNT_ATOMIC);
    atomic_fetch_add_explicit(count, amount, memory_order_relaxed);
}

static inline bool load_flag(const _Atomic bool *flag) {
    return atomic_load_explicit(flag, memory_order_relaxed);
}

static inline void store_flag(_Atomic bool *flag, bool on) {
    atomic_store_explicit(flag, on, memory_order_relaxed);
}

#endif
