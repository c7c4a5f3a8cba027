/* Sandboxes that suit glibc's malloc, with no option set. Built for each way of linking. */
#include <errno.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "crew.h"
#include "filter.h"
#include "tasks.h"

#define FOR_LONE_MALLOC SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_write, SYS_exit_group
/* With what libc needs for a thread's sleep and end. */
#define FOR_THREADS                                                                                \
    FOR_LONE_MALLOC, SYS_mprotect, SYS_madvise, SYS_futex, SYS_rt_sigprocmask, SYS_exit

static void work(void) {
    use_every_path();
    burst(24 * MIB);
    REQUIRE(ebb_stats_print(EBB_STATS_TEXT, NULL, 0) > 0);
}

/* The heap is new or in use, and the filter comes in each of three ways. The case then exits. */
CASE_WITH(a_lone_process_needs_only_mappings, .variants = 6) {
    const int allowed[] = {FOR_LONE_MALLOC};
    if (!ON_MUSL && !GLIBC_IS_AT_LEAST(32))
        skip_because("this glibc does not say that the process is alone");
    if (variant % 2)
        work();
    variant < 2 ? allow_only_calls(allowed, COUNT_OF(allowed))
                : allow_thread_only_calls(allowed, COUNT_OF(allowed), variant >= 4);
    work();
}

CASE(a_child_of_a_confined_process_is_confined) {
    const int allowed[] = {FOR_THREADS,
                           SYS_clone,
                           SYS_wait4,
                           SYS_gettid,
#ifdef SYS_fork
                           SYS_fork,
#endif
                           SYS_set_robust_list,
                           SYS_set_tid_address};
    allow_only_calls(allowed, COUNT_OF(allowed));
    const pid_t child = fork();
    if (child == 0) {
        work();
        exit(EXIT_SUCCESS);
    }
    int status = -1;
    REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

static pthread_barrier_t barrier;

static void keep_working(size_t member) {
    churn(10, KIB);
    pthread_barrier_wait(&barrier);
    while (crew_is_working())
        member ? burst(4 * MIB) : (void)ebb_trim();
}

static void confine_amid_work(void) {
    const int allowed[] = {FOR_THREADS};
    pthread_barrier_init(&barrier, NULL, 4);
    crew_start(3, keep_working);
    pthread_barrier_wait(&barrier);
    chain_free(invite_reclaimer());
    allow_only_calls(allowed, COUNT_OF(allowed));
    burst(8 * MIB);
    crew_stop();
}

CASE(a_filter_for_all_threads_lands_while_they_use_the_heap) {
    skip_if_emulated("the emulator takes no filter");
    for (int i = 0; i < 10; i++)
        require_success_of(start_child(confine_amid_work));
}

CASE(a_server_that_forbids_new_threads_gets_none) {
    const int allowed[] = {FOR_THREADS};
    crew_start(1, crew_idle);
    crew_await_sleepers();
    allow_thread_only_calls(allowed, COUNT_OF(allowed), false);
    chain_free(invite_reclaimer());
    work();
    crew_stop();
}

/* Forbids making FIFOs. Older headers lack the names. */
static void enter_landlock(void) {
    enum { CREATE_RULESET = 444, RESTRICT_SELF = 446, MAKE_FIFO = 1 << 10 };
    const uint64_t handled = MAKE_FIFO;
    const long rules = syscall(CREATE_RULESET, &handled, sizeof handled, 0);
    if (rules < 0)
        skip_because("Landlock is not available");
    REQUIRE_EQUAL(syscall(RESTRICT_SELF, rules, 0), 0);
}

static void enter_filter(void) {
    const int allowed[] = {FOR_THREADS,    SYS_openat, SYS_read,  SYS_close, SYS_newfstatat,
#ifdef SYS_open
                           SYS_open,       SYS_stat,
#endif
                           SYS_getdents64, SYS_fstat,  SYS_fcntl, SYS_statx};
    allow_thread_only_calls(allowed, COUNT_OF(allowed), false);
}

CASE_WITH(no_thread_of_ours_is_left_outside, .variants = 2) {
    REQUIRE_EQUAL(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    start_with_options("background=on,control=on");
    await_reclaimer();
    REQUIRE_EQUAL(task_count(), 3);
    variant ? enter_landlock() : enter_filter();
    chain_free(invite_reclaimer());
    REQUIRE_EQUAL(task_count(), 1);
}

CASE(a_confined_program_may_ask_for_the_control_thread) {
    REQUIRE_EQUAL(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    enter_landlock();
    REQUIRE(ebb_configure("control=on"));
    REQUIRE(thread_named("ebb-control"));
}

CASE(asking_what_seccomp_can_do_confines_nothing) {
    crew_start(1, crew_idle);
    await_reclaimer();
    const pid_t reclaimer = thread_named("ebb-reclaimer");
    REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 1, NULL) == -1 && errno == EINVAL);
    REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, NULL) == -1 && errno == EFAULT);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, NULL) == -1 && errno == EFAULT);
    REQUIRE_EQUAL(thread_named("ebb-reclaimer"), reclaimer);
    crew_stop();
}

/* Such a child finds the heap's locks as the other threads had them. */
CASE(a_child_of_a_raw_clone_confines_itself) {
    skip_if_emulated("the emulator takes no filter");
    pthread_barrier_init(&barrier, NULL, 3);
    crew_start(2, keep_working);
    pthread_barrier_wait(&barrier);
    for (int i = 0; i < 20; i++) {
        const pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
        if (child == 0) {
            allow_only_calls((const int[]){SYS_exit_group}, 1);
            _exit(EXIT_SUCCESS);
        }
        require_success_of(child);
    }
    crew_stop();
}

/* As under systemd's @system-service with ~@privileged and ~@resources. */
CASE(a_hardened_batch_service_keeps_its_reclaimer) {
    const int forbidden[] = {SYS_sched_setscheduler, SYS_sched_setattr, SYS_setpriority,
                             SYS_sched_setaffinity,  SYS_capset,        SYS_mincore};
    if (!has_restarted()) {
        REQUIRE_EQUAL(syscall(SYS_sched_setscheduler, 0, SCHED_BATCH, &(struct sched_param){0}), 0);
        forbid_calls(forbidden, COUNT_OF(forbidden));
    }
    start_with_options("decay=40ms");
    crew_start(1, crew_idle);
    await_reclaimer();
    work();
    AWAIT_AT_MOST(anonymous_bytes(), 8 * MIB);
    crew_stop();
}
