/* What the kernel keeps for each thread, which it calls a task. Nothing here changes errno. */
#ifndef EBB_OS_TASK_H
#define EBB_OS_TASK_H

#include "base/build.h"

long ebb_task_id(void);
long ebb_task_process_id(void);

/* Whether the kernel still counts this thread of the process, as it does for a moment after
 * pthread_join has returned. */
bool ebb_task_exists(long process, long id);

/* Remembers the caller's CPUs as those that the process was given. */
void ebb_task_note_first_cpus(void);

/* Whether the calling thread may run on one CPU only. */
bool ebb_task_is_pinned(void);

/* Names the calling thread. Where no filter could object, rids it of what it should not have
 * inherited: a core of its starter's own, and an unusual scheduling policy. */
void ebb_task_settle_in(const char *name);

/* Gives the calling thread an empty descriptor table of its own. False if that cannot be done. */
bool ebb_task_leave_descriptors(void);

/* Both are true also if the kernel will not say. */
bool ebb_task_has_filter(void);
bool ebb_task_main_has_capabilities(void);

/* True if a signal that has a handler is blocked, as it is while that handler runs. */
bool ebb_task_may_be_in_handler(void);

#endif
