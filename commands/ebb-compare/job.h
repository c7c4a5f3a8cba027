/* A command with its keeper, as the main process sees it. */
#ifndef EBB_COMPARE_JOB_H
#define EBB_COMPARE_JOB_H

#include "keeper.h"

struct job {
    pid_t keeper, group;
    int events;
    struct event last;
    bool has_exited; /* its first process; `last` then says how */
    bool is_empty;   /* all its processes have */
    bool was_cut_short;
    struct account *shared;
    struct account account; /* after job_end */
};

void job_start(struct job *job, const struct launch *launch);

/* Waits for one event, and returns false if none has come by then. */
bool job_await(struct job *job, double until);

bool job_await_exit(struct job *job, double until);

/* Ends whatever still runs. */
void job_end(struct job *job);

/* After job_end. Returns a new string that says how `subject` failed, or NULL if it didn't. */
char *job_failure(const struct job *job, const char *subject);

#endif
