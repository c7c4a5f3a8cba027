/* Fetches profiles from processes and files. On failure these say why and return false. */
#ifndef EBB_CTL_LOAD_H
#define EBB_CTL_LOAD_H

#include "commands.h"
#include "stacks.h"

/* Adds the profile of the invocation's process. */
bool load_process(struct stacks *stacks, const struct invocation *invocation);

/* Sets the stacks to the profile of the invocation's process or file, less its base. Of a process,
 * it also stores the live bytes by the heap's own count. */
bool load(struct stacks *stacks, const struct invocation *invocation, double *live_bytes);

#endif
