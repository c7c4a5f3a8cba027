#include "job.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "lifeline.h"
#include "progress.h"

void job_start(struct job *job, const struct launch *launch) {
    int events[2];
    struct account *const shared =
        mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (shared == MAP_FAILED || pipe2(events, O_CLOEXEC) != 0)
        give_up("cannot start a process: %s", strerror(errno));
    const pid_t keeper = lifeline_fork("ebb-keeper");
    if (keeper == 0)
        keep(launch, events[1], shared);
    close(events[1]);
    *job = (struct job){.keeper = keeper, .events = events[0], .shared = shared};
    job_await(job, INFINITY);
    job->group = job->last.value;
    if (launch->starts_stopped)
        job_await(job, INFINITY);
}

bool job_await(struct job *job, double until) {
    double whole = 0;
    const double fraction = modf(isfinite(until) ? fmax(0, until - now()) : 0, &whole);
    const struct timespec wait = {(time_t)whole, (long)(fraction * 1e9)};
    struct pollfd events = {job->events, POLLIN, 0};
    if (ppoll(&events, 1, isfinite(until) ? &wait : NULL, NULL) <= 0)
        return false;
    struct event event;
    job->is_empty = read(job->events, &event, sizeof event) != sizeof event;
    if (job->is_empty && !job->has_exited)
        give_up("the process that kept the command has gone");
    if (!job->is_empty) {
        job->last = event;
        job->has_exited = event.kind == EVENT_EXITED;
    }
    return true;
}

bool job_await_exit(struct job *job, double until) {
    while (!job->has_exited && job_await(job, until)) {
    }
    return job->has_exited;
}

void job_end(struct job *job) {
    job->was_cut_short = !job_await_exit(job, 0);
    kill(job->keeper, SIGTERM);
    waitpid(job->keeper, NULL, 0);
    job->account = *job->shared;
    munmap(job->shared, sizeof *job->shared);
    close(job->events);
}

char *job_failure(const struct job *job, const char *subject) {
    const int status = job->last.value;
    if (!job->was_cut_short && status == 0)
        return NULL;
    char *const how = job->was_cut_short ? format_string("ran out of time")
                      : WIFSIGNALED(status)
                          ? format_string("was ended by signal %d (%s)", WTERMSIG(status),
                                          strsignal(WTERMSIG(status)))
                          : format_string("exited with status %d", WEXITSTATUS(status));
    const char *const tail = job->account.tail;
    int length = (int)strlen(tail);
    while (length > 0 && tail[length - 1] == '\n')
        length--;
    char *const text = format_string("%s %s%s%.*s", subject, how, length ? ": " : "", length, tail);
    free(how);
    return text;
}
