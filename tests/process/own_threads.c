/* What the heap's own threads are given: a stack, cores and descriptors. Built with TLS_BYTES of
 * TLS. */
#include <dirent.h>
#include <errno.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"
#include "tasks.h"

static _Thread_local volatile char ballast[TLS_BYTES];
static pthread_t main_thread;

/* Never uses the heap, so that the reclaimer outlives it and runs the exit handlers. */
static void *outlive_main(void *unused) {
    join_thread(main_thread);
    sleep_milliseconds(20);
    return unused;
}

static void leave_the_reclaimer_last(void (*handler)(void)) {
    start_with_options("background=on");
    ballast[0] = 1;
    burst(8 * MIB);
    REQUIRE_EQUAL(task_count(), 2);
    atexit(handler);
    main_thread = pthread_self();
    start_thread(outlive_main, NULL, TLS_BYTES + MIB);
    pthread_exit(NULL);
}

static __attribute__((noinline)) void use_much_stack(void) {
    volatile char frame[900 * KIB];
    for (size_t i = sizeof frame; i > 0; i -= KIB)
        frame[i - 1] = 1;
    REQUIRE(frame[KIB - 1]);
}

static atomic_bool wants_stack, has_used_stack;

/* The reclaimer calls this at every tick. */
int clock_gettime(clockid_t clock, struct timespec *now) {
    if (wants_stack && !pthread_equal(pthread_self(), main_thread)) {
        use_much_stack();
        has_used_stack = true;
    }
    return (int)syscall(SYS_clock_gettime, clock, now);
}

CASE_WITH(static_tls_leaves_the_reclaimer_its_whole_stack, .variants = 2) {
    if (variant) {
        skip_if_emulated("the tunable leaves the emulator's own threads no stack");
        setenv("GLIBC_TUNABLES", "glibc.rtld.optional_static_tls=900000", 1);
    }
    start_with_options("background=on,decay=40ms");
    main_thread = pthread_self();
    wants_stack = true;
    burst(8 * MIB);
    AWAIT_AT_MOST(!has_used_stack, 0);
}

static int ends[2];

static void use_the_pipe(void) {
    char byte = 0;
    /* Without standard error a failure could only show in the status. */
    if (write(ends[1], "x", 1) != 1 || read(ends[0], &byte, 1) != 1)
        _exit(EXIT_FAILURE);
}

CASE(exit_handlers_have_the_programs_files_on_any_thread) {
    REQUIRE_EQUAL(pipe(ends), 0);
    leave_the_reclaimer_last(use_the_pipe);
}

CASE(the_reclaimer_holds_none_of_the_programs_files) {
    enum { CLOSE_RANGE = 436 };
    if (syscall(CLOSE_RANGE, ~0U, ~0U, 0) != 0 || !(ON_MUSL || GLIBC_IS_AT_LEAST(34)))
        skip_because("close_range is missing, or may not be tried under a filter");
    start_with_options("background=on");
    await_reclaimer();
    char path[64], target[8];
    snprintf(path, sizeof path, "/proc/self/task/%d/fd/2", thread_named("ebb-reclaimer"));
    REQUIRE(readlink(path, target, sizeof target) < 0 && errno == ENOENT);
}

static cpu_set_t cpus_of_the_other_thread(void) {
    DIR *const tasks = opendir("/proc/self/task");
    cpu_set_t cpus = {0};
    REQUIRE(tasks);
    REQUIRE_EQUAL(task_count(), 2);
    for (const struct dirent *task; (task = readdir(tasks));) {
        const pid_t id = (pid_t)strtol(task->d_name, NULL, 10);
        if (id != 0 && id != getpid())
            REQUIRE_EQUAL(sched_getaffinity(id, sizeof cpus, &cpus), 0);
    }
    closedir(tasks);
    return cpus;
}

CASE_WITH(a_thread_of_the_heap_leaves_a_pinned_starter_its_core, .variants = 2) {
    cpu_set_t given, pinned;
    REQUIRE_EQUAL(sched_getaffinity(0, sizeof given, &given), 0);
    if (CPU_COUNT(&given) < 2)
        skip_because("there is only one CPU");
    if (prctl(PR_GET_SECCOMP) != 0)
        skip_because("under a filter, the heap leaves its CPUs alone");
    pin_to_highest_cpu();
    REQUIRE_EQUAL(sched_getaffinity(0, sizeof pinned, &pinned), 0);
    REQUIRE(ebb_configure(variant ? "control=on" : "background=on"));
    burst(8 * MIB);
    const cpu_set_t ours = cpus_of_the_other_thread();
    CPU_XOR(&given, &given, &pinned);
    REQUIRE(CPU_EQUAL(&ours, &given));
}

CASE(a_process_that_was_given_one_core_stays_on_it) {
    pin_to_highest_cpu();
    start_with_options("background=on");
    burst(8 * MIB);
    const cpu_set_t ours = cpus_of_the_other_thread();
    REQUIRE(CPU_COUNT(&ours) == 1 && CPU_ISSET(sched_getcpu(), &ours));
}
