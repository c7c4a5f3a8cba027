#include "base/lock.h"

#include <errno.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "base/fault.h"

/* About as long as a futex round trip: most critical sections end sooner. */
#define SPINS 128

THREAD_LOCAL bool ebb_holding_all_locks;
/* A bit for each rank held. With several locks of a rank, the first release clears it. */
static THREAD_LOCAL uint16_t held_ranks;

void ebb_lock_note_rank(enum rank rank, bool held, bool waited) {
    if (ebb_holding_all_locks)
        return;
    ASSERT(!waited || held_ranks >> rank == 0);
    held_ranks = (uint16_t)(held ? held_ranks | 1U << rank : held_ranks & ~(1U << rank));
}

bool ebb_lock_is_held(enum rank rank) {
    return held_ranks >> rank & 1;
}

static void futex(_Atomic uint32_t *word, int operation, uint32_t value,
                  const struct timespec *timeout) {
    const int saved_errno = errno;
    tally(COUNT_SYSTEM_CALL);
    syscall(SYS_futex, word, operation, value, timeout);
    errno = saved_errno;
}

void ebb_futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t milliseconds) {
    const struct timespec timeout = {.tv_sec = (time_t)(milliseconds / 1000),
                                     .tv_nsec = (long)(milliseconds % 1000) * 1000000};
    futex(word, FUTEX_WAIT_PRIVATE, expected, milliseconds ? &timeout : NULL);
}

void ebb_futex_wake(_Atomic uint32_t *word) {
    futex(word, FUTEX_WAKE_PRIVATE, 1, NULL);
}

static void relax(void) {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

void ebb_lock_wait(struct lock *lock) {
    if (ebb_holding_all_locks) {
        lock->reentries++;
        return;
    }
    for (uint32_t spin = 0; spin < SPINS; spin++) {
        /* Relaxed: only a hint, lock_grab does the acquiring. */
        if (atomic_load_explicit(&lock->state, memory_order_relaxed) == LOCK_OPEN &&
            lock_grab(lock))
            return;
        relax();
    }
    /* Acquire, as in lock_grab. Other sleepers may remain, so the lock stays marked as awaited. */
    while (atomic_exchange_explicit(&lock->state, LOCK_AWAITED, memory_order_acquire) != LOCK_OPEN)
        ebb_futex_wait(&lock->state, LOCK_AWAITED, 0);
}

#ifndef __GLIBC__
static const _Atomic int unknown;
const _Atomic int *ebb_lone_mark = &unknown;
#endif
