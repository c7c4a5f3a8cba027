#include "server.h"

#include <math.h>
#include <signal.h>
#include <stdlib.h>

#include "progress.h"
#include "run.h"

#define ROUNDS 3
#define READY_SECONDS 60 /* unless --timeout says otherwise */
#define READY_GAP_SECONDS 0.05
#define IDLE_LOOKS 10 /* in a row, that far apart, stand in for --ready */

/* The kernel keeps no peak for a tree, so it is sampled. That walks the server's page tables, so
 * most of the time is left free of it, however large they are. */
#define LEAST_GAP_SECONDS 0.01
#define GAP_OVER_READING 4
#define SETTLING_GAP_SECONDS 0.25

struct server {
    struct run run;
    double began;
    double next_reading;
};

/* A daemon's first process exits with success, and leaves the work to others. */
static bool is_alive(struct server *server) {
    struct job *const job = &server->run.job;
    while (!job->is_empty && job_await(job, 0)) {
    }
    return !job->is_empty && !(job->has_exited && job->last.value != 0);
}

static double read_memory(struct server *server) {
    struct run *const run = &server->run;
    const double began = now();
    const double kib = tree_memory_kib(run->job.keeper);
    run->sample.peak_kib = fmax(run->sample.peak_kib, kib);
    server->next_reading = now() + fmax(LEAST_GAP_SECONDS, GAP_OVER_READING * (now() - began));
    run_look(run, now() - server->began);
    return kib;
}

static void watch_until(struct server *server, double until, double gap) {
    while (is_alive(server) && now() < until) {
        job_await(&server->run.job, fmin(until, fmax(server->next_reading, now() + gap)));
        read_memory(server);
    }
}

static void watch_helper(struct server *server, struct job *helper, double until) {
    while (is_alive(server) && now() < until &&
           !job_await_exit(helper, fmin(until, server->next_reading)))
        read_memory(server);
}

/* Were it to succeed now, the load would go to some other server. */
static bool is_place_free(struct run *run, double patience) {
    struct job ready;
    run_start_helper(run, run->plan->ready, &ready);
    job_await_exit(&ready, now() + patience);
    job_end(&ready);
    if (ready.was_cut_short || ready.last.value != 0)
        return true;
    return run_fail(run, format_string("--ready succeeds before the server is started; "
                                       "is another one running?"));
}

static bool await_ready(struct server *server, double patience) {
    struct run *const run = &server->run;
    const double until = now() + patience;
    char *objection = NULL;
    for (uint32_t idle = 0; is_alive(server) && now() < until;) {
        if (run->plan->ready) {
            struct job ready;
            run_start_helper(run, run->plan->ready, &ready);
            watch_helper(server, &ready, until);
            job_end(&ready);
            free(objection);
            if (!(objection = job_failure(&ready, "--ready")))
                return true;
        } else {
            idle = tree_has_state(run->job.keeper, "RD") ? 0 : idle + 1;
            if (idle == IDLE_LOOKS)
                return true;
        }
        watch_until(server, now() + READY_GAP_SECONDS, 0);
    }
    if (is_alive(server))
        run_fail(run, format_string("the server was not ready within %g s: %s", patience,
                                    objection ? objection : "it never fell idle; give --ready"));
    free(objection);
    return false;
}

static void load_and_settle(struct server *server, const char *heading) {
    struct run *const run = &server->run;
    const struct plan *const plan = run->plan;
    show_progress("%s: under load", heading);
    const struct usage before = tree_usage(run->job.keeper);
    const double began = now();
    struct job load;
    run_start_helper(run, plan->load, &load);
    watch_helper(server, &load, began + plan->timeout_seconds);
    const struct usage after = tree_usage(run->job.keeper);
    run->sample.seconds = load.last.time - began;
    run->sample.cpu_seconds = after.cpu_seconds - before.cpu_seconds;
    run->sample.faults = after.faults - before.faults;

    if (load.has_exited && load.last.value == 0) {
        run->next_look = 0;
        read_memory(server);
        show_progress("%s: settling", heading);
        for (size_t i = 0; i < plan->readings; i++) {
            watch_until(server, load.last.time + plan->settle_seconds[i], SETTLING_GAP_SECONDS);
            run->sample.settled_kib[i] = read_memory(server);
        }
    }
    /* Only now, so that clients which the load leaves behind can keep their connections. */
    job_end(&load);
    if (is_alive(server))
        run_fail(run, job_failure(&load, "--load"));
}

static void serve(struct server *server, double patience, const char *heading) {
    struct run *const run = &server->run;
    run_start(run);
    server->began = now();
    kill(-run->job.group, SIGCONT);
    if (await_ready(server, patience))
        load_and_settle(server, heading);
    const bool has_lasted = is_alive(server);
    job_end(&run->job);
    if (!has_lasted) {
        run_fail(run, job_failure(&run->job, "the server"));
        run_fail(run, format_string("the server ended before it was told to"));
    } else if (run->sample.peak_kib == 0) {
        run_fail(run, format_string("the server's memory cannot be read; is it another user's?"));
    }
}

void measure_server(struct plan *plan) {
    const double patience = isfinite(plan->timeout_seconds) ? plan->timeout_seconds : READY_SECONDS;
    if (plan->rounds == 0)
        plan->rounds = ROUNDS;
    for (uint32_t round = 0; round < plan->rounds; round++) {
        struct allocator *order[MOST_ALLOCATORS];
        const size_t count = draw_order(plan, order);
        for (size_t i = 0; i < count; i++) {
            char *const heading =
                format_string("round %u of %u: %s", round + 1, plan->rounds, order[i]->name);
            show_progress("%s: starting", heading);
            struct server server = {.began = 0};
            /* A --ready that waits for the server by itself isn't waited for. */
            if (run_prepare(&server.run, plan, order[i]) &&
                (!plan->ready || is_place_free(&server.run, fmin(patience, 1))))
                serve(&server, patience, heading);
            run_finish(&server.run, &order[i]->samples[round]);
            free(heading);
        }
    }
}
