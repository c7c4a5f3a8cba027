#include "run.h"

#include <math.h>
#include <stdlib.h>
#include <unistd.h>

#include "lifeline.h"
#include "progress.h"

/* Looks cost the command a little, so they grow rarer. */
#define FIRST_LOOK_SECONDS 0.03
#define LONGEST_LOOK_GAP_SECONDS 1.0
/* A new process lacks the library until it is loaded, and a script may have small static helpers.
 * So the preload has missed only if a process without it did nearly all of some real work. */
#define REAL_WORK_SECONDS 0.02
#define NEARLY_ALL 0.8

bool run_fail(struct run *run, char *failure) {
    if (run->allocator->failure)
        free(failure);
    else
        run->allocator->failure = failure;
    return !run->allocator->failure;
}

void run_start_helper(const struct run *run, const char *line, struct job *job) {
    char shell[] = "/bin/sh", flag[] = "-c";
    char *const text = format_string("%s", line);
    char *const name = format_string("EBB_COMPARE_ALLOCATOR=%s", run->allocator->name);
    job_start(job, &(struct launch){.words = (char *[]){shell, flag, text, NULL},
                                    .variables = (char *[]){name, NULL},
                                    .folder = run->folder});
    free(name);
    free(text);
}

static bool run_helper(struct run *run, const char *line, const char *subject, struct job *job) {
    run_start_helper(run, line, job);
    job_await_exit(job, now() + run->plan->timeout_seconds);
    job_end(job);
    return run_fail(run, job_failure(job, subject));
}

bool run_prepare(struct run *run, const struct plan *plan, struct allocator *allocator) {
    *run = (struct run){.plan = plan,
                        .allocator = allocator,
                        .folder = plan->has_scratch ? scratch_make() : NULL,
                        .next_look = FIRST_LOOK_SECONDS};
    struct job job;
    return !plan->prepare || run_helper(run, plan->prepare, "--prepare", &job);
}

void run_start(struct run *run) {
    job_start(&run->job, &(struct launch){.words = run->plan->command,
                                          .preload = run->allocator->preload,
                                          .variables = run->allocator->variables,
                                          .input = run->plan->input,
                                          .folder = run->folder,
                                          .starts_stopped = true,
                                          .has_small_pages = run->plan->has_small_pages});
}

void run_look(struct run *run, double age) {
    if (age < run->next_look)
        return;
    run->next_look = age + fmin(age, LONGEST_LOOK_GAP_SECONDS);
    tree_gather(run->job.keeper, run->allocator->file, &run->evidence);
}

void run_finish(struct run *run, struct sample *sample) {
    const struct evidence *const seen = &run->evidence;
    if (seen->without > fmax(REAL_WORK_SECONDS, NEARLY_ALL * (seen->with + seen->without)))
        run_fail(run, format_string("the preload did not take: %s did the work without it",
                                    seen->stranger));
    struct job speaker = run->job;
    if (run->plan->check && !run->allocator->failure)
        run_helper(run, run->plan->check, "--check", &speaker);
    *sample = run->sample;
    sample->output_digest = speaker.account.output_digest;
    sample->output_bytes = speaker.account.output_bytes;
    if (run->folder)
        scratch_remove(run->folder);
    free(run->folder);
}

size_t draw_order(struct plan *plan, struct allocator *order[MOST_ALLOCATORS]) {
    uint16_t dice[MOST_ALLOCATORS] = {0};
    if (getentropy(dice, sizeof dice) != 0)
        give_up("cannot draw random numbers");
    size_t count = 0;
    for (struct allocator *each = plan->allocators; each < plan->allocators + plan->count; each++) {
        if (each->failure)
            continue;
        const size_t place = dice[count] % (count + 1);
        order[count] = each;
        order[count++] = order[place];
        order[place] = each;
    }
    return count;
}
