/* Gives memory back: as it is freed, by age, as the heap grows, and on request. retention.h decides
 * what and when.
 *
 * Work that covers the whole heap is a pass: a tick or a trim. The reclaimer thread runs the ticks
 * if there is one, and otherwise slow paths do, a slice at a time. No call here may be made with
 * another of the heap's locks held, unless it says so.
 */
#ifndef EBB_RECLAIM_RECLAIM_H
#define EBB_RECLAIM_RECLAIM_H

#include "central/heaps.h"
#include "reclaim/limits.h"

/* reclaim.c */

/* Every slow path ends with this, which returns true if it is a time for ebb_reclaimer_consider.
 * `moved` is how many bytes the call took from the central layers, or gave to them. */
bool ebb_reclaim_after_call(bool allocating, size_t moved);

/* Before a step of growth: gathers what idle caches and the queues hold. */
void ebb_reclaim_make_room(void);

/* Memory has gone back, so a peak above what is left is no measure of need any more. */
void ebb_reclaim_lower_peak(void);

/* In a child of fork, which has yet to show what it needs. */
void ebb_reclaim_reset_in_child(void);

/* prompt.c: giving back inside calls. */

/* Counts the call, and if `gives_back` holds the process to what it may keep. Returns whether the
 * process has just freed so much that it is worth watching the clock for ticks. */
bool ebb_prompt_after_call(bool allocating, size_t moved, bool gives_back);

/* With a reclaimer: a thread that frees far more than it allocates gives back what may not wait. */
void ebb_prompt_shed(bool allocating, size_t moved);

/* Whether it has since allocated so much that ticks would find little to give back. */
bool ebb_prompt_has_resumed(void);

/* What may be kept has fallen. */
void ebb_prompt_start_over(void);

/* passes.c */

/* Purges the free pages of all page heaps, or those inside chunks, as far as `reach`. The second is
 * for the holder of the RANK_PASS lock. */
void ebb_reclaim_sweep(struct sweep *sweep, enum reach reach);
void ebb_reclaim_sweep_chunks(struct sweep *sweep);

/* An estimate of the bytes that are free inside all chunks of the default heap. */
size_t ebb_reclaim_free_in_chunks(void);

/* Gives back all that is free, and returns how much. With `address_space`, that includes the unused
 * ends of regions. */
size_t ebb_reclaim_trim(bool address_space);

/* Gives back at once what a lone process would have given as it freed it, and for a few
 * milliseconds what ticks would have. For a program that is about to be alone. */
void ebb_reclaim_settle(void);

/* One tick. Returns true if a later one will have work to do. */
bool ebb_reclaim_tick(void);
uint32_t ebb_reclaim_tick_interval(void);

/* Has the reclaimer's tick return soon. Async-signal-safe. */
void ebb_reclaim_interrupt(void);

/* Does a slice of a tick if one is due or unfinished, unless another thread is at work. Returns
 * whether it was due. */
bool ebb_reclaim_slice(void);
bool ebb_reclaim_is_under_way(void);

/* How long it may take until what is freed now has gone back. */
uint32_t ebb_reclaim_horizon(void);

/* Keeps passes out. A tick yields to the first, and a trim is waited for. */
void ebb_passes_lock(void);
bool ebb_passes_try_lock(void);
void ebb_passes_unlock(void);
void ebb_passes_reset_in_child(void);

/* For walks over the thread caches: keeps them mapped, and their blocks from being collected. */
void ebb_reclaim_lock(void);
bool ebb_reclaim_try_lock(void);
void ebb_reclaim_unlock(void);

#endif
