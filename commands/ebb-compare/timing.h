/* Times a command that ends by itself.
 *
 * A machine's speed drifts by more than allocators differ. So where it can, a round starts a copy
 * of the command for each allocator, and lets one at a time run for a few milliseconds.
 */
#ifndef EBB_COMPARE_TIMING_H
#define EBB_COMPARE_TIMING_H

#include "plan.h"

/* Settles the plan's method and rounds where they are open, and fills in the samples. */
void time_command(struct plan *plan);

#endif
