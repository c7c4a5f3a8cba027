/* Holds every lock across fork, so that the child finds the heap in one piece. gate.h keeps
 * other threads from waiting for them. */

#include <ebbmalloc.h>

#include "cache/registry.h"
#include "os/libc.h"
#include "os/thread.h"
#include "pages/large.h"
#include "process/call.h"
#include "process/gate.h"
#include "process/start.h"
#include "reclaim/reclaim.h"
#include "report/profile.h"

static void lock_all(void) {
    ebb_gate_close();
    ebb_options_lock();
    ebb_limits_claim_room();
    ebb_passes_lock();
    ebb_reclaim_lock();
    ebb_heaps_lock();
    ebb_registry_lock();
    ebb_heaps_lock_each(true);
    ebb_profiler_lock();
    shake();
    ebb_registry_lock_caches();
    ebb_shards_lock();
    shake();
    ebb_large_lock();
    ebb_pages_lock();
    ebb_holding_all_locks = true;
}

static void unlock_all(bool in_child) {
    ebb_holding_all_locks = false;
    ebb_pages_unlock();
    ebb_large_unlock();
    ebb_shards_unlock();
    ebb_registry_unlock_caches(in_child);
    ebb_profiler_unlock(in_child);
    ebb_heaps_lock_each(false);
    ebb_registry_unlock();
    ebb_heaps_unlock();
    ebb_reclaim_unlock();
    ebb_passes_unlock();
    ebb_limits_yield_room();
    ebb_options_unlock();
}

void ebb_await_calls(void) {
    if (never_had_threads() || ebb_holding_all_locks)
        return;
    lock_all();
    ebb_gate_open(unlock_all, false);
}

/* Like glibc, this takes no lock in a program with one thread. That one may be forking from a
 * signal handler, with a lock held already. */
static void before_fork(void) {
    if (!never_had_threads()) {
        /* Other handlers may allocate while the locks are held, but must not add a cache then. */
        ebb_call_begin();
        /* fork takes their lock after the handlers, and a flush under way may yet trim or read the
         * statistics, which do wait. It is not kept, since a later handler may wait for an fopen.
         */
        ebb_libc_await_streams();
        lock_all();
    }
    ebb_registry_hold_alive(false);
}

static void after_fork_in_parent(void) {
    ebb_registry_hold_alive(true);
    if (ebb_holding_all_locks)
        ebb_gate_open(unlock_all, false);
}

static void after_fork_in_child(void) {
    ebb_threads_reset_in_child();
    ebb_thread_become_main();
    ebb_reclaim_reset_in_child();
    ebb_registry_hold_alive(true);
    if (ebb_holding_all_locks)
        ebb_gate_open(unlock_all, true);
}

void ebb_register_fork_handlers(void) {
    static _Atomic bool is_done; /* relaxed: libc orders the handlers itself */
    if (!atomic_exchange_explicit(&is_done, true, memory_order_relaxed))
        ebb_libc_at_fork(before_fork, after_fork_in_parent, after_fork_in_child);
}

/* A sanitizer registers its own before it can run code that it watches. */
#if EBB_GLIBC && !EBB_TSAN && !EBB_ASAN

/* The handlers that are registered first run nearest to the fork. Ours must, or a trim under
 * another's lock would wait for a fork that waits for that lock. A static program gets glibc's
 * function in place of this one, unless it never forks. */
EBB_API __attribute__((weak)) int __register_atfork(void (*before)(void), void (*in_parent)(void),
                                                    void (*in_child)(void), void *image) {
    static _Atomic(void *) known;
    void *const next = ebb_loader_find_next(&known, "__register_atfork");
    ebb_register_fork_handlers();
    return next ? (__extension__(__typeof__(__register_atfork) *) next)(before, in_parent, in_child,
                                                                        image)
                : 0;
}

#endif
