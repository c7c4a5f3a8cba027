/* The thread that gives memory back while the program makes no calls. */
#ifndef EBB_RECLAIM_RECLAIMER_H
#define EBB_RECLAIM_RECLAIMER_H

#include "base/build.h"

bool ebb_reclaimer_is_running(void);

/* Starts the thread if the settings and the process call for it. Only from an allocation. */
void ebb_reclaimer_consider(void);

/* Tells a sleeping reclaimer that there may be work. */
void ebb_reclaimer_nudge(void);

/* A thread has left the registry. If the program has no more use for the reclaimer, that is gone
 * when this returns. */
void ebb_reclaimer_note_exit(void);

/* It is gone when this returns, and stays away for a while. As safe as ebb_thread_dismiss. */
void ebb_reclaimer_step_aside(void);

/* For a heap that would not hear of a sandbox: from now on only background=on starts it. */
void ebb_reclaimer_wait_to_be_asked(void);

void ebb_reclaimer_reset_in_child(void);

#endif
