/* One run of the command on one allocator, with the helpers that come before and after it. */
#ifndef EBB_COMPARE_RUN_H
#define EBB_COMPARE_RUN_H

#include "job.h"
#include "plan.h"
#include "tree.h"

struct run {
    const struct plan *plan;
    struct allocator *allocator;
    char *folder; /* NULL without --scratch */
    struct job job;
    struct sample sample;
    struct evidence evidence;
    double next_look;
};

/* These two return false if the allocator has failed. */
bool run_prepare(struct run *run, const struct plan *plan, struct allocator *allocator);
bool run_fail(struct run *run, char *failure); /* NULL is none; only the first counts */

/* The command is stopped, and SIGCONT to its group sets it going. */
void run_start(struct run *run);

/* Starts a line for the shell in the run's folder, with no preload. */
void run_start_helper(const struct run *run, const char *line, struct job *job);

/* Notes, if it is time to, which processes are on the allocator. `age` is in seconds. */
void run_look(struct run *run, double age);

/* Checks the run and clears up. Its job has ended, if it was started. */
void run_finish(struct run *run, struct sample *sample);

/* Fills `order` with the allocators that haven't failed, shuffled, and returns their number. */
size_t draw_order(struct plan *plan, struct allocator *order[MOST_ALLOCATORS]);

#endif
