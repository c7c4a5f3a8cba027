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

void ebb_reclaimer_reset_in_child(void);

#endif
