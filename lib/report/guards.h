/* Guarded blocks: each has pages of its own between inaccessible ones, and loses them at its free.
 *
 * They lie in the slots of one reservation, the pool, of which the address map knows nothing. So
 * their frees leave the fast path. There is no lock: a thread claims a slot by changing its state,
 * and a fork that cuts it off costs the child that slot. Nothing here changes errno.
 */
#ifndef EBB_REPORT_GUARDS_H
#define EBB_REPORT_GUARDS_H

#include "cache/cache.h"

struct sample;

/* Counts an allocation of a thread that has ATTENTION_GUARDING. Hold no lock. */
bool ebb_guard_is_due(struct owner *owner);

/* Inside the gate: a block of zeros, or NULL if this one is to go unguarded. */
void *ebb_guard_take(size_t size, size_t alignment, const void *caller);

bool ebb_guard_contains(const void *address);

/* How many are live. */
size_t ebb_guard_count(void);

/* The rest are for addresses in the pool. */

/* The size of a live block. Any other pointer is reported, a freed block as `if_freed`. */
size_t ebb_guard_size(const void *block, const char *if_freed);

/* Where a live block's sample for the profiler is kept. It starts as NULL. */
struct sample **ebb_guard_sample(const void *block);

/* Frees a block that was found live, or reports the writes around it. */
void ebb_guard_give(void *block, const void *caller, bool is_inside_gate);

#endif
