/* The life of the process and its threads. */
#ifndef EBB_PROCESS_START_H
#define EBB_PROCESS_START_H

#include "cache/cache.h"

/* Sets the heap up, if no call has yet. */
void ebb_start(void);

/* Gives the calling thread a cache, unless it is ending or there is no memory. */
struct cache *ebb_thread_start(void);

/* Notes that the calling thread is the one whose end leaves the process to the others. */
void ebb_thread_become_main(void);

/* Applies option text; returns false if some of it was bad. */
bool ebb_apply_options(const char *text);

/* fork.c */

void ebb_register_fork_handlers(void);

/* Returns once the calls that other threads are making into the heap have ended. */
void ebb_await_calls(void);

#endif
