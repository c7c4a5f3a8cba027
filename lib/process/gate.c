#include "process/gate.h"

#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>
#include <time.h>

#include "cache/registry.h"
#include "os/kernel.h"
#include "process/side.h"

/* A call inside may be stuck in another library's clock or unwinder, on a lock that a fork handler
 * has taken. So a fork looks at the calls for about two seconds, and then goes on regardless. */
#define LOOK_NANOSECONDS 50000
#define MAX_LOOKS 20000

/* Kept apart from the block, which may have a guard page and must hold no link. */
struct deferred {
    struct deferred *next;
    void (*release)(void *block);
    void *block;
};

struct gate ebb_gate;

/* Sequentially consistent, as `closed` is. A free pushes and then tries the gate, while a fork
 * opens the gate and then takes the list, so none is left behind. Only the whole list is taken. */
static _Atomic(struct deferred *) deferred;
static _Atomic uint32_t shared_calls, releasers;

gate_pass *ebb_gate_enter_shared(void) {
    if (ebb_is_busy)
        return NULL;
    set_busy(true, NO_CACHE);
    atomic_fetch_add(&shared_calls, 1);
    return atomic_load(&ebb_gate.closed) ? ebb_gate_turn_back(&shared_calls) : &shared_calls;
}

static ALWAYS_INLINE void step_out(gate_pass *pass) {
    /* Release: a fork that sees this finds the call's locks open. */
    if (LIKELY(pass != &shared_calls))
        atomic_store_explicit(pass, atomic_load_explicit(pass, memory_order_relaxed) - 1,
                              memory_order_release);
    else
        atomic_fetch_sub(pass, 1);
    set_busy(false, cache_for_fast_paths());
}

gate_pass *ebb_gate_turn_back(gate_pass *pass) {
    /* The forking thread's other handlers pass through the locks that it holds. */
    if (ebb_holding_all_locks)
        return pass;
    step_out(pass);
    return NULL;
}

static COLD void release_deferred(void) {
    atomic_fetch_add(&releasers, 1);
    for (struct deferred *next = atomic_exchange(&deferred, NULL); next;) {
        const struct deferred entry = *next;
        ebb_side_give(next);
        entry.release(entry.block);
        next = entry.next;
    }
    atomic_fetch_sub(&releasers, 1);
}

gate_pass *ebb_gate_wait(void) {
    gate_pass *pass = NULL;
    while (!(pass = gate_enter()) && !ebb_is_busy)
        ebb_futex_wait(&ebb_gate.closed, 1, 0);
    if (pass && atomic_load(&deferred))
        release_deferred();
    for (uint32_t others = 0; pass && !ebb_holding_all_locks && (others = atomic_load(&releasers));)
        ebb_futex_wait(&releasers, others, 1);
    return pass;
}

void ebb_gate_leave(gate_pass *pass) {
    if (UNLIKELY(atomic_load(&deferred)))
        release_deferred();
    step_out(pass);
}

void ebb_gate_defer(void (*release)(void *block), void *block) {
    struct deferred *const entry = ebb_side_take(sizeof *entry, MIN_ALIGNMENT);
    if (entry) {
        *entry = (struct deferred){atomic_load(&deferred), release, block};
        while (!atomic_compare_exchange_weak(&deferred, &entry->next, entry))
            continue;
    }
    /* With no memory even for that, the free waits after all. In a busy thread it is lost. */
    gate_pass *const pass = entry ? gate_enter() : ebb_gate_wait();
    if (pass && !entry)
        release(block);
    if (pass)
        ebb_gate_leave(pass);
}

void ebb_gate_close(void) {
    while (atomic_exchange(&ebb_gate.closed, 1))
        ebb_futex_wait(&ebb_gate.closed, 1, 0);
    for (size_t looks = 0; looks < MAX_LOOKS &&
                           (atomic_load(&shared_calls) > 0 || ebb_registry_others_are_in_calls());
         looks++)
        ebb_kernel_call(SYS_futex, (long)&ebb_gate.closed, FUTEX_WAIT_PRIVATE, 1,
                        (long)&(struct timespec){.tv_nsec = LOOK_NANOSECONDS}, 0, 0);
}

void ebb_gate_open(void (*unlock)(bool in_child), bool in_child) {
    if (in_child) {
        atomic_store(&shared_calls, 0);
        atomic_store(&releasers, 0);
    }
    /* Entered beforehand, or a row of forks could put the frees off for ever. */
    gate_pass *const pass = gate_enter();
    unlock(in_child);
    atomic_store(&ebb_gate.closed, 0);
    ebb_kernel_call(SYS_futex, (long)&ebb_gate.closed, FUTEX_WAKE_PRIVATE, INT_MAX, 0, 0, 0);
    if (pass)
        ebb_gate_leave(pass);
}
