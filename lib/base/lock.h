/* Ranked locks that spin briefly and then sleep in a futex. An all-zero lock is open.
 *
 * A thread takes locks in rising rank; debug builds check it. A lock may be tried out of order,
 * since trying never waits. docs/design.md says what each one guards.
 */
#ifndef EBB_BASE_LOCK_H
#define EBB_BASE_LOCK_H

#include <stdatomic.h>

#include "base/counts.h"
#include "base/lone.h"

enum rank {
    RANK_ZONE,     /* libebbzone's, which holds no other */
    RANK_OPTIONS,  /* start-up and changes of settings */
    RANK_ROOM,     /* one request at a time has the room that a trim makes */
    RANK_PASS,     /* one tick or trim at a time */
    RANK_RECLAIM,  /* one walk over the thread caches at a time */
    RANK_HEAPS,    /* the table of named heaps */
    RANK_REGISTRY, /* the list of thread caches */
    RANK_HEAP,     /* one named heap's caches and settings */
    RANK_PROFILE,  /* the profiler's tables */
    RANK_CACHE,    /* one thread cache */
    RANK_CLASS,    /* one size class of one shard, or all of a named heap */
    RANK_LARGE,    /* the list of large blocks */
    RANK_PAGES,    /* one page heap */
    RANK_REGIONS,  /* the list of regions */
};

enum { LOCK_OPEN, LOCK_HELD, LOCK_AWAITED };

struct lock {
    _Atomic uint32_t state;
    uint32_t reentries; /* by the thread that holds all locks; guarded by the lock itself */
};

void ebb_lock_wait(struct lock *lock);
void ebb_lock_note_rank(enum rank rank, bool held, bool waited);

/* By some thread. For assertions. */
static inline bool lock_is_held(const struct lock *lock) {
    return atomic_load_explicit(&lock->state, memory_order_relaxed) != LOCK_OPEN;
}

/* By the calling thread. Only debug builds know. */
bool ebb_lock_is_held(enum rank rank);

/* Around fork, the calling thread holds every lock, yet other fork handlers may allocate. While
 * this is set, that thread passes through locks that it already holds. */
extern INTERNAL THREAD_LOCAL bool ebb_holding_all_locks;

/* Sleeps while *word is `expected`, for at most `milliseconds` unless that is 0. It may return
 * early, and keeps errno. */
void ebb_futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t milliseconds);
void ebb_futex_wake(_Atomic uint32_t *word);

/* The name of a lock that is common to all shards, or NULL. */
static ALWAYS_INLINE const char *common_lock_name(enum rank rank) {
    static const char *const names[RANK_REGIONS + 1] = {
        [RANK_OPTIONS] = "options",   [RANK_PROFILE] = "profile", [RANK_ROOM] = "room",
        [RANK_PASS] = "pass",         [RANK_RECLAIM] = "reclaim", [RANK_LARGE] = "large",
        [RANK_REGISTRY] = "registry", [RANK_REGIONS] = "regions"};
    return names[rank];
}

static ALWAYS_INLINE void lock_time_holding(enum rank rank, bool held) {
    if (EBB_COUNTING && common_lock_name(rank))
        ebb_counts_time_lock(rank, common_lock_name(rank), held);
}

static ALWAYS_INLINE void lock_note_taken(struct lock *lock, enum rank rank, bool waited) {
    if (EBB_DEBUG)
        ebb_lock_note_rank(rank, true, waited);
    if (EBB_COUNTING && rank != RANK_CACHE)
        ebb_counts_add_lock(lock);
}

/* With one thread there is nobody to order against, except a signal handler on that thread. No
 * thread is started with a lock held. */
static ALWAYS_INLINE void lock_set_alone(struct lock *lock, uint32_t state) {
    atomic_signal_fence(memory_order_seq_cst);
    atomic_store_explicit(&lock->state, state, memory_order_relaxed);
    atomic_signal_fence(memory_order_seq_cst);
}

static ALWAYS_INLINE bool lock_grab(struct lock *lock) {
    if (never_had_threads() &&
        atomic_load_explicit(&lock->state, memory_order_relaxed) == LOCK_OPEN) {
        lock_set_alone(lock, LOCK_HELD);
        return true;
    }
    uint32_t open = LOCK_OPEN;
    /* Acquire pairs with the release in lock_release; a failure reads nothing that is guarded. */
    return atomic_compare_exchange_strong_explicit(&lock->state, &open, LOCK_HELD,
                                                   memory_order_acquire, memory_order_relaxed);
}

static ALWAYS_INLINE void lock_acquire(struct lock *lock, enum rank rank) {
    lock_note_taken(lock, rank, true);
    if (UNLIKELY(!lock_grab(lock)))
        ebb_lock_wait(lock);
    lock_time_holding(rank, true);
}

/* For taking all locks of one rank, always in the same order. */
static inline void lock_acquire_sibling(struct lock *lock, enum rank rank) {
    lock_note_taken(lock, rank, false);
    if (!lock_grab(lock))
        ebb_lock_wait(lock);
}

static ALWAYS_INLINE bool lock_try(struct lock *lock, enum rank rank) {
    if (!lock_grab(lock))
        return false;
    lock_note_taken(lock, rank, false);
    lock_time_holding(rank, true);
    return true;
}

static ALWAYS_INLINE void lock_release(struct lock *lock, enum rank rank) {
    if (EBB_DEBUG)
        ebb_lock_note_rank(rank, false, false);
    if (UNLIKELY(lock->reentries > 0)) {
        lock->reentries--;
        return;
    }
    lock_time_holding(rank, false);
    if (never_had_threads()) {
        lock_set_alone(lock, LOCK_OPEN);
        return;
    }
    /* Release publishes the guarded data to the next holder. */
    if (UNLIKELY(atomic_exchange_explicit(&lock->state, LOCK_OPEN, memory_order_release) ==
                 LOCK_AWAITED))
        ebb_futex_wake(&lock->state);
}

#endif
