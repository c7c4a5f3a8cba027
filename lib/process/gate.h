/* The gate that keeps allocation from waiting for a fork.
 *
 * A fork holds all the heap's locks while libc and earlier handlers take theirs, so a thread that
 * waited for ours with one of those held would deadlock. Every path of malloc, realloc and free
 * that may take a lock therefore passes the gate first. The forking thread closes it and lets the
 * calls inside finish, and only then takes the locks. A call that finds it closed allocates from
 * side.h, or leaves its free for later. So does one whose thread is busy with another call.
 *
 * The heap's soundness rests on the locks alone. tests/process/gate.pml checks this with spin.
 */
#ifndef EBB_PROCESS_GATE_H
#define EBB_PROCESS_GATE_H

#include "cache/cache.h"

/* A call counts itself and then reads this; a fork sets this and then reads the counts. All four
 * are sequentially consistent, so one of the two sees the other. */
extern INTERNAL struct gate { _Alignas(CACHE_LINE) _Atomic uint32_t closed; } ebb_gate;

/* Where a call has counted itself. One that is turned away gets NULL. */
typedef _Atomic uint32_t gate_pass;

/* For a thread that has no cache, or is about to give it up. */
gate_pass *ebb_gate_enter_shared(void);

gate_pass *ebb_gate_turn_back(gate_pass *pass);

/* The thread is busy from here until it leaves. */
static ALWAYS_INLINE gate_pass *gate_enter(void) {
    struct cache *const cache = ebb_own_cache;
    if (UNLIKELY(!cache || ebb_is_busy))
        return ebb_gate_enter_shared();
    gate_pass *const pass = &cache->owner.calls;
    set_busy(true, NO_CACHE);
    /* Relaxed: only this thread writes it, and if it is alone no other reads it. */
    const uint32_t calls = atomic_load_explicit(pass, memory_order_relaxed) + 1;
    if (never_had_threads())
        atomic_store_explicit(pass, calls, memory_order_relaxed);
    else
        atomic_store(pass, calls);
    return UNLIKELY(atomic_load(&ebb_gate.closed)) ? ebb_gate_turn_back(pass) : pass;
}

/* The same, but it waits for a fork rather than be turned away, and for all frees that were put
 * off. It still gives NULL to a thread that is busy. */
gate_pass *ebb_gate_wait(void);

/* A block that missed its named heap would outlive a reset, and one that was freed late might be
 * freed twice. libc holds its locks only around calls for a heap that is entered. */
static ALWAYS_INLINE gate_pass *gate_enter_for(const struct ebb_heap *heap) {
    return UNLIKELY(heap && !load_flag(&heap->was_entered)) ? ebb_gate_wait() : gate_enter();
}

/* It first does the frees that were put off. */
void ebb_gate_leave(gate_pass *pass);

/* For a free that was turned away: has `release` called on the block, inside the gate, once the
 * fork or the other call is over. In parent and child alike, and perhaps on another thread. */
void ebb_gate_defer(void (*release)(void *block), void *block);

/* Waits for other forks, closes the gate, and waits for the calls inside. */
void ebb_gate_close(void);

/* The caller holds all locks, which `unlock` gives up. */
void ebb_gate_open(void (*unlock)(bool in_child), bool in_child);

#endif
