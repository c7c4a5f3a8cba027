/* The policy for free memory: what goes back to the kernel, and when?
 *
 * With a reclaimer thread, most pages go once they have been free for the delay. Without one nobody
 * may come back for them, so they go in the free that takes the process over what it may keep; and
 * likewise above the soft limit. It may keep a margin, and what it has had to fetch again.
 *
 * Its inputs are its arguments, the gauges, the clock and the options. It makes no system call and
 * takes no lock.
 */
#ifndef EBB_RECLAIM_RETENTION_H
#define EBB_RECLAIM_RETENTION_H

#include "base/tuning.h"

/* By age. */

/* Starts over with the `decay` option. */
void ebb_retention_reset_delay(void);

/* At a tick: follows what was wanted again late since the last one. */
void ebb_retention_adapt_delay(void);

/* For how long memory must have been free to go at a tick, or UINT32_MAX if none is to. */
uint32_t ebb_retention_min_age(bool is_pressed);
uint32_t ebb_retention_tick_interval(bool is_pressed);

/* By amount. */

/* Whether a process without a reclaimer gives back as it frees. A `decay` above the default asks
 * for memory to be kept. */
bool ebb_retention_is_prompt(void);

/* The free bytes to keep: those that the program has asked for, and if `by_need` those that it has
 * shown to need. */
size_t ebb_retention_keep(bool by_need, bool is_pressed);
size_t ebb_retention_margin(size_t in_use);

/* With a reclaimer, how much of a drain may wait for its ticks. More goes back at once, since the
 * program may be moving it to memory of its own. */
size_t ebb_retention_backlog(void);

/* As the heap grows: how much may be resident, given the most that was in use lately. A heap that
 * has just given back more than that for this reason, and grown again, needs more holes. */
size_t ebb_retention_ceiling(size_t peak_in_use, size_t shed_lately);

/* What mallopt asks for, which is kept whatever else holds but the soft limit. */
enum wish { WISH_THRESHOLD, WISH_PAD, WISHES };
void ebb_retention_wish(enum wish wish, size_t bytes);

/* After a trim, and in a child of fork. */
void ebb_retention_forget(void);

#endif
