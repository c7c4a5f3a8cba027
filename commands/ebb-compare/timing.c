#include "timing.h"

#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "progress.h"
#include "run.h"

/* Long beside the refilling of the processor's caches, and short beside the machine's drift. */
#define TURN_SECONDS 0.015
#define STOP_POLL_SECONDS 0.001

#define WATCH_SECONDS 0.005 /* between looks at the warm-up */
#define SLEEPY_SHARE 0.2    /* of those looks */
#define SLEEPY_LOOKS 3

#define AIM_SECONDS 20.0 /* for all rounds together */
#define LEAST_ROUNDS 3
#define PLENTY_OF_ROUNDS 30

/* Other allocators may need more than the one that was seen. */
#define MEMORY_MARGIN 1.25
#define MEMORY_SHARE 0.5

static double available_kib(void) {
    const double machine = number_in("/proc/meminfo", "MemAvailable:");
    const double container = number_in("/sys/fs/cgroup/memory.max", "") / 1024;
    return MEMORY_SHARE * (container > 0 ? fmin(machine, container) : machine);
}

/* The host of a virtual machine takes idle pages away. Whoever touched them first would pay. */
static void fetch_memory(double kib) {
    const size_t bytes = (size_t)fmax(0, fmin(kib * MEMORY_MARGIN, available_kib())) * 1024;
    volatile char *const memory =
        mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return;
    madvise((void *)(uintptr_t)memory, bytes, MADV_HUGEPAGE);
    const size_t page = (size_t)sysconf(_SC_PAGESIZE);
    for (size_t offset = 0; offset < bytes; offset += page)
        memory[offset] = 1;
    munmap((void *)(uintptr_t)memory, bytes);
}

static double seconds_of(struct timeval time) {
    return (double)time.tv_sec + (double)time.tv_usec / 1e6;
}

static void end_command(struct run *run, const char *subject) {
    job_end(&run->job);
    run_fail(run, job_failure(&run->job, subject));
    const struct rusage *const usage = &run->job.account.usage;
    run->sample.cpu_seconds = seconds_of(usage->ru_utime) + seconds_of(usage->ru_stime);
    run->sample.peak_kib = (double)usage->ru_maxrss;
    run->sample.faults = (double)(usage->ru_minflt + usage->ru_majflt);
}

/* Returns when its work ceased. A system call that is under way goes on, and is its own cost. A
 * parent in vfork can't stop at all, but neither does it run. */
static double stop(struct job *job) {
    kill(-job->group, SIGSTOP);
    double ceased = now();
    while (!job_await(job, now() + STOP_POLL_SECONDS)) {
        if (!tree_has_state(job->keeper, "R"))
            return ceased;
        ceased = now();
    }
    return fmax(ceased, job->last.time);
}

/* Returns whether the run is over. */
static bool take_turn(struct run *run) {
    struct job *const job = &run->job;
    const double began = now();
    if (!job_await_exit(job, 0))
        kill(-job->group, SIGCONT);
    const double ceased = job_await_exit(job, began + TURN_SECONDS) ? job->last.time : stop(job);
    run->sample.seconds += fmax(0, ceased - began);
    if (job->has_exited || run->sample.seconds > run->plan->timeout_seconds) {
        end_command(run, "the command, taking turns,");
        return true;
    }
    run_look(run, run->sample.seconds);
    return false;
}

static void play_in_turns(struct plan *plan, uint32_t round, double peak_kib) {
    struct allocator *order[MOST_ALLOCATORS];
    static struct run runs[MOST_ALLOCATORS];
    bool is_over[MOST_ALLOCATORS] = {false};
    const size_t count = draw_order(plan, order);
    size_t left = 0;
    double kib = 0;
    show_progress("round %u of %u", round + 1, plan->rounds);
    for (size_t i = 0; i < count; i++) {
        is_over[i] = !run_prepare(&runs[i], plan, order[i]);
        if (is_over[i])
            continue;
        run_start(&runs[i]);
        kib += round > 0 ? order[i]->samples[round - 1].peak_kib : peak_kib;
        left++;
    }
    fetch_memory(kib);
    while (left > 0)
        for (size_t i = 0; i < count; i++)
            if (!is_over[i] && (is_over[i] = take_turn(&runs[i])))
                left--;
    for (size_t i = 0; i < count; i++)
        run_finish(&runs[i], &order[i]->samples[round]);
}

struct habits {
    uint32_t looks, asleep;
    bool strays;
};

/* Watches for `habits` if they are given, and else for the preload. */
static void run_through(struct run *run, struct habits *habits) {
    run_start(run);
    struct job *const job = &run->job;
    const double began = now(), deadline = began + run->plan->timeout_seconds;
    kill(-job->group, SIGCONT);
    while (now() < deadline) {
        const double next = habits ? now() + WATCH_SECONDS : began + run->next_look;
        if (job_await_exit(job, fmin(next, deadline)))
            break;
        if (habits) {
            habits->looks++;
            habits->asleep += !tree_has_state(job->keeper, "RDZ");
            habits->strays |= !tree_is_in_group(job->keeper, job->group);
        } else {
            run_look(run, now() - began);
        }
    }
    run->sample.seconds = job->last.time - began;
    end_command(run, habits ? "the command, with no preload," : "the command");
}

static void play_serially(struct plan *plan, uint32_t round, double peak_kib) {
    struct allocator *order[MOST_ALLOCATORS];
    const size_t count = draw_order(plan, order);
    for (size_t i = 0; i < count; i++) {
        show_progress("round %u of %u: %s", round + 1, plan->rounds, order[i]->name);
        struct run run;
        if (run_prepare(&run, plan, order[i])) {
            fetch_memory(round > 0 ? order[i]->samples[round - 1].peak_kib : peak_kib);
            run_through(&run, NULL);
        }
        run_finish(&run, &order[i]->samples[round]);
    }
}

/* NULL if nothing speaks against turns. */
static const char *objection(const struct run *run, const struct habits *habits) {
    /* A stopped copy's clock runs on, so it would sleep in the others' turns. */
    if (habits->asleep >= SLEEPY_LOOKS && habits->asleep > SLEEPY_SHARE * habits->looks)
        return "the command sleeps";
    if (habits->strays)
        return "the command starts process groups of its own";
    if (run->job.account.wrote_elsewhere && !run->plan->has_scratch)
        return "the command writes to files, pipes or sockets";
    if (run->sample.peak_kib * MEMORY_MARGIN * (double)run->plan->count > available_kib())
        return "memory is too short for all copies at once";
    return NULL;
}

/* A first run brings the command's files into memory, and shows what kind of command it is. */
static struct sample warm_up(struct plan *plan) {
    struct allocator none = {.name = "warm-up"};
    struct habits habits = {0, 0, false};
    struct sample sample;
    struct run run;
    show_progress("warming up");
    if (run_prepare(&run, plan, &none))
        run_through(&run, &habits);
    run_finish(&run, &sample);
    for (size_t i = 0; i < plan->count; i++)
        plan->allocators[i].failure = none.failure;
    if (plan->method == METHOD_OPEN) {
        plan->reason = objection(&run, &habits);
        plan->method = plan->reason ? METHOD_SERIAL : METHOD_TURNS;
    }
    if (plan->rounds == 0) {
        const double fitting = AIM_SECONDS / (sample.seconds * (double)plan->count);
        plan->rounds = (uint32_t)fmax(LEAST_ROUNDS, fmin(fitting, PLENTY_OF_ROUNDS));
    }
    return sample;
}

void time_command(struct plan *plan) {
    const double peak_kib = plan->skips_warm_up ? 0 : warm_up(plan).peak_kib;
    if (plan->method == METHOD_OPEN)
        plan->method = METHOD_SERIAL;
    if (plan->rounds == 0)
        plan->rounds = LEAST_ROUNDS;
    struct allocator *order[MOST_ALLOCATORS];
    for (uint32_t round = 0; round < plan->rounds && draw_order(plan, order) > 0; round++)
        (plan->method == METHOD_TURNS ? play_in_turns : play_serially)(plan, round, peak_kib);
}
