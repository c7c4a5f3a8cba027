/* The limits on memory and CPUs. */
#ifndef EBB_RECLAIM_LIMITS_H
#define EBB_RECLAIM_LIMITS_H

#include "pages/run.h"

/* container.c: the soft limit, from the settings and the container. */

void ebb_options_lock(void);
void ebb_options_unlock(void);

/* What percentages in options refer to: the container's limit, or else the machine's memory. The
 * caller holds the options lock, as for the next one. */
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

/* room.c: requests that meet `limit`, or the kernel's refusal. */

/* An estimate of the bytes in live and cached blocks. It takes no lock. */
size_t ebb_limits_in_use(void);

/* For a thread that cannot wait for a trim: whether so many more bytes would be within `limit` if
 * no free memory were in the way. */
bool ebb_limits_would_allow(size_t bytes);

/* Whether a trim could help a request that has failed. */
bool ebb_limits_may_be_met(const struct request *request);

/* Between these, no other thread gets any of the room that is left under `limit`. */
void ebb_limits_claim_room(void);
void ebb_limits_yield_room(void);

#endif
