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

/* Names the calling thread, and rids it of what it should not have inherited: a core of its
 * starter's own, an unusual scheduling policy, and capabilities that it can never use. */
void ebb_task_settle_in(const char *name);

/* Gives the calling thread an empty descriptor table of its own. False if that cannot be done.
 * Before Linux 5.9 it can only while no thread of the program runs. */
bool ebb_task_leave_descriptors(bool program_waits);

/* A thread's standing is its real and saved ids and its secure bits. A change of effective ids
 * leaves it alone, and has the same outcome in threads of equal standing and capabilities. */
#define STANDING_WORDS 5
void ebb_task_read_standing(uint32_t standing[STANDING_WORDS]);
bool ebb_task_has_capabilities_of(long id);

/* True also if the kernel will not say. */
bool ebb_task_main_has_capabilities(void);

/* Gives up the capabilities that the main thread lacks. Returns false if the calling thread is
 * privileged and the main thread has become another user or group. */
bool ebb_task_follow_main(void);

/* True if a signal that has a handler is blocked, as it is while that handler runs. */
bool ebb_task_may_be_in_handler(void);

#endif
