/* Gives memory back: as it is freed, by age, before the heap grows, and on request. retention.h
 * decides what and when.
 *
 * Work that covers the whole heap is done in passes, and those in slices of about a millisecond. A
 * tick is such a pass. The reclaimer thread runs the ticks if there is one, and otherwise slow
 * paths run a slice now and then. No call here may be made with another of the heap's locks held,
 * unless it says so.
 */
#ifndef EBB_RECLAIM_RECLAIM_H
#define EBB_RECLAIM_RECLAIM_H

#include "pages/sweep.h"
#include "reclaim/reclaimer.h"

/* The work of one slice. */
#define SLICE ((size_t)1000000)

/* reclaim.c */

/* Every slow path starts with the first and ends with the second, which returns true if this is
 * a time for ebb_reclaimer_consider. `moved` is how many bytes the call took from the central
 * layers, or gave to them. */
void ebb_reclaim_read_clock(void);
bool ebb_reclaim_after_call(bool allocating, size_t moved);

/* Before the heap grows: gathers what some idle caches, queues and spares hold. */
void ebb_reclaim_make_room(void);

/* Memory has gone back, so what was in use before is no measure of need any more. */
void ebb_reclaim_forget_peak(void);

/* In a child of fork, which has yet to show what it needs. */
void ebb_reclaim_reset_in_child(void);

/* The bytes that are resident and free outside chunks. It takes no lock. */
size_t ebb_reclaim_free_bytes(void);

/* Purges free pages as far as `reach`, in all shards. Without `may_wait` it passes over those where
 * another thread is sweeping. */
bool ebb_reclaim_sweep(struct sweep *sweep, enum reach reach, bool may_wait);

/* prompt.c: giving back inside calls. */

/* Holds the process to its allowance, and tells the thread's cache whether it is draining. */
void ebb_prompt_after_call(bool allocating, size_t moved, bool is_pressed);

/* Where no allowance applies. */
void ebb_prompt_skip(void);

/* The allowance may have fallen. */
void ebb_prompt_start_over(void);

/* passes.c */

/* Gives back all that is free, and returns how much. With `address_space`, that includes the
 * unused ends of regions. */
size_t ebb_reclaim_trim(bool address_space);

/* For a reclaimer that is about to end: gives back at once what ticks would have given in time. */
void ebb_reclaim_settle(void);

/* Whether the delay has been lengthened for a load that comes in waves. */
bool ebb_reclaim_expects_waves(void);

/* One whole tick. Returns true if a later one will have work to do. */
bool ebb_reclaim_tick(void);
uint32_t ebb_reclaim_tick_interval(void);

/* Whether a tick is due or unfinished, and one slice of it unless another thread is at work. */
bool ebb_reclaim_slice_is_due(void);
bool ebb_reclaim_is_under_way(void);
void ebb_reclaim_slice(void);

/* How long it may take until what is freed now has gone back. */
uint32_t ebb_reclaim_horizon(void);

/* Keeps slices out, for fork and validation. It waits for one at most. */
void ebb_passes_lock(void);
void ebb_passes_unlock(void);

/* For walks over the thread caches: keeps them mapped, and their blocks from being collected. */
void ebb_reclaim_lock(void);
bool ebb_reclaim_try_lock(void);
void ebb_reclaim_unlock(void);

void ebb_passes_reset_in_child(void);

/* limits.c */

void ebb_options_lock(void);
void ebb_options_unlock(void);

/* What percentages in options refer to: the container's limit, or else the machine's memory.
 * The caller holds the options lock, as for the next one. */
uint64_t ebb_limits_memory_bytes(void);

/* Follows a change of settings. */
void ebb_limits_apply_options(void);

/* Looks up the container's memory limit and the process's CPUs. It opens files, so it is for
 * start-up and for a thread with descriptors of its own. */
void ebb_limits_discover(void);

/* Before a tick. On a thread with descriptors of its own, it follows the container's limits on
 * memory and CPUs. And blocks count as resident whether the program touches them or not: if the
 * heap seems to be above the soft limit, this raises that by as much as the kernel says is not
 * there. */
void ebb_limits_review(void);

/* For a thread that cannot wait for a trim: whether so many more bytes would be within `limit`
 * after one. */
bool ebb_limits_would_allow(size_t bytes);

/* Whether a trim could help a request that has failed. */
bool ebb_limits_may_be_met(const struct request *request);

/* Between these, no other thread gets any of the room that is left under `limit`. */
void ebb_limits_claim_room(void);
void ebb_limits_yield_room(void);

#endif
