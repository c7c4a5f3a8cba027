/* Changes of credentials and namespaces, which the heap's own threads must not disturb. Built for
 * each way of linking. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <linux/securebits.h>
#include <sched.h>
#include <signal.h>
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

#define NOBODY 65534

int capset(cap_user_header_t header, cap_user_data_t data);

static void require_root(void) {
    skip_if_emulated("the emulator has threads of its own");
    if (geteuid() != 0 || setgroups(0, NULL) != 0)
        skip_because("changing ids needs root");
}

static void start_reclaimer(void) {
    start_with_options("background=on,decay=40ms");
    await_reclaimer();
}

static bool keep_capabilities(uint32_t kept, bool by_libc) {
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct data[2] = {{kept, kept, 0}};
    return (by_libc ? capset(&header, data) : syscall(SYS_capset, &header, data)) == 0;
}

static uint64_t field(const char *status, const char *name, int base) {
    const char *const at = strstr(status, name);
    REQUIRE(at);
    return strtoull(at + strlen(name), NULL, base);
}

static size_t threads_with_more_than(uid_t user, uint64_t capabilities) {
    DIR *const tasks = opendir("/proc/self/task");
    size_t count = 0;
    REQUIRE(tasks);
    for (const struct dirent *task; (task = readdir(tasks));) {
        char path[300], status[8 * KIB];
        snprintf(path, sizeof path, "/proc/self/task/%s/status", task->d_name);
        if (task->d_name[0] != '.' && read_text(path, status, sizeof status) && status[0])
            count += field(status, "Uid:", 10) != user ||
                     (field(status, "CapPrm:", 16) & ~capabilities) != 0;
    }
    closedir(tasks);
    return count;
}

static void drop_root_in_steps(void) {
    REQUIRE_EQUAL(prctl(PR_SET_KEEPCAPS, 1), 0);
    REQUIRE_EQUAL(setresuid(NOBODY, NOBODY, NOBODY), 0);
    REQUIRE(keep_capabilities(1 << CAP_SETGID, false));
    REQUIRE_EQUAL(setresgid(NOBODY, NOBODY, NOBODY), 0);
    REQUIRE_EQUAL(setgroups(0, NULL), 0);
#ifndef FULLY_STATIC
    REQUIRE_EQUAL(initgroups("nobody", NOBODY), 0);
#endif
    REQUIRE(keep_capabilities(0, true));
    REQUIRE_EQUAL(threads_with_more_than(NOBODY, 0), 0);
}

CASE(root_is_dropped_in_steps_and_the_reclaimer_comes_back) {
    require_root();
    start_reclaimer();
    drop_root_in_steps();
    REQUIRE(setuid(0) == -1 && errno == EPERM);
    await_reclaimer();
    REQUIRE_EQUAL(threads_with_more_than(NOBODY, 0), 0);
    burst(32 * MIB);
    AWAIT_AT_MOST(anonymous_bytes(), 8 * MIB);
}

static void use_the_heap_and_sleep(size_t member) {
    (void)member;
    churn(10, KIB);
    crew_sleep();
}

static void run_a_team(size_t size, void (*body)(size_t)) {
    crew_start(size, body);
    crew_await_sleepers();
    await_reclaimer();
    crew_stop();
}

CASE_WITH(root_is_dropped_as_soon_as_the_workers_are_joined, .variants = 3) {
    require_root();
    if (variant == 2)
        run_a_team(2, use_the_heap_and_sleep);
    run_a_team(1, variant == 1 ? crew_idle : use_the_heap_and_sleep);
    drop_root_in_steps();
}

static void require_my_credentials_in(pid_t thread) {
    char path[64], own[8 * KIB], theirs[8 * KIB];
    snprintf(path, sizeof path, "/proc/self/task/%d/status", thread);
    REQUIRE(read_text(path, theirs, sizeof theirs));
    REQUIRE(read_text("/proc/thread-self/status", own, sizeof own));
    const char *const names[] = {"Uid:", "Gid:", "Groups:", "CapPrm:", "CapEff:"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        const char *const line = strstr(own, names[i]);
        REQUIRE(line && memmem(theirs, strlen(theirs), line, strcspn(line, "\n") + 1));
    }
}

static void act_for(uid_t user) {
    REQUIRE_EQUAL(setgroups(1, &user), 0);
    REQUIRE_EQUAL(user % 2 ? setegid(user) : setresgid(-1, user, -1), 0);
    REQUIRE_EQUAL(user % 2 ? seteuid(user) : setresuid(-1, user, -1), 0);
}

CASE(the_control_thread_follows_a_server_that_acts_for_its_clients) {
    require_root();
    start_with_options("control=on");
    const pid_t control = thread_named("ebb-control");
    for (uid_t client = 4000; client < 4300; client++) {
        act_for(client);
        churn(20, 256 * KIB);
        require_my_credentials_in(control);
        REQUIRE_EQUAL(seteuid(0), 0);
    }
}

CASE(a_storm_of_changes_starts_the_reclaimer_once_a_second_at_most) {
    require_root();
    crew_start(1, crew_idle);
    void *const ballast = chain_take(8 * MIB, 1000);
    await_reclaimer();
    const double start = seconds_now();
    pid_t last = thread_named("ebb-reclaimer");
    size_t starts = 0;
    for (uid_t client = 4000; client < 4100; client++) {
        act_for(client);
        REQUIRE_EQUAL(seteuid(0), 0);
        REQUIRE(ebb_configure(""));
        const pid_t present = thread_named("ebb-reclaimer");
        starts += present != 0 && present != last;
        last = present;
    }
    REQUIRE_AT_MOST(starts, (size_t)(seconds_now() - start + 0.1));
    chain_free(ballast);
    crew_stop();
}

/* libc aborts if a thread's result is not the caller's. */
CASE_WITH(a_change_to_one_thread_leaves_none_of_ours_different, .variants = 4) {
    require_root();
    start_with_options("background=on,decay=60s");
    await_reclaimer();
    if (variant == 0)
        REQUIRE(keep_capabilities(1 << CAP_KILL, false));
    else if (variant == 1)
        REQUIRE_EQUAL(syscall(SYS_setresuid, NOBODY, 0, NOBODY), 0);
    else if (variant == 2)
        REQUIRE_EQUAL(syscall(SYS_setresgid, NOBODY, 0, NOBODY), 0);
    else
        REQUIRE_EQUAL(prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP), 0);
    REQUIRE_EQUAL(seteuid(NOBODY) == 0, variant != 0);
    await_reclaimer();
    require_my_credentials_in(thread_named("ebb-reclaimer"));
}

/* So that even calls which bypass libc work. */
CASE(the_reclaimer_is_gone_when_the_last_worker_is_joined) {
    start_with_options("decay=60s");
    for (size_t size = 1; size <= 64; size *= 8) {
        AWAIT_AT_MOST(task_count(), 1);
        run_a_team(size, use_the_heap_and_sleep);
        REQUIRE(!reclaimer_exists());
    }
}

/* Giving back every hole would take a purge for each. */
CASE(the_last_join_does_not_wait_for_a_sweep) {
    enum { HOLES = 8192 };
    start_with_options("huge_pages=off");
    void **const blocks = map_scratch(2 * sizeof *blocks * HOLES);
    crew_start(1, use_the_heap_and_sleep);
    for (size_t i = 0; i < 2 * (size_t)HOLES; i++)
        blocks[i] = memset(take(8 * KIB), 1, 8 * KIB);
    await_reclaimer();
    for (size_t i = 0; i < HOLES; i++)
        free(blocks[2 * i]);
    const size_t before = current_stats().purges;
    crew_stop();
    REQUIRE(!reclaimer_exists());
    REQUIRE_AT_MOST(current_stats().purges - before, HOLES / 2);
}

CASE_WITH(calls_for_a_lone_thread_work_beside_the_reclaimer, .variants = 4) {
    if (variant % 2) {
        start_reclaimer();
    } else {
        start_with_options("decay=60s");
        run_a_team(1, crew_idle);
        AWAIT_AT_MOST(task_count(), 2);
    }
    /* This asks for no privilege and changes nothing, but is refused to a threaded process. */
    const long result = variant / 2 ? syscall(SYS_unshare, CLONE_THREAD) : unshare(CLONE_THREAD);
    if (result != 0 && errno == EPERM)
        skip_because("unshare is not allowed");
    REQUIRE_EQUAL(result, 0);
}

CASE(a_mount_namespace_is_entered_beside_the_reclaimer) {
    require_root();
    start_reclaimer();
    const int mounts = open("/proc/self/ns/mnt", O_RDONLY);
    REQUIRE(setns(mounts, CLONE_NEWNS) == 0 || errno == EPERM);
}

CASE_WITH(privileges_dropped_by_number_are_dropped_too, .variants = 2) {
    require_root();
    start_with_options("background=on,control=on");
    await_reclaimer();
    REQUIRE(variant ? syscall(SYS_setresuid, NOBODY, NOBODY, NOBODY) == 0
                    : keep_capabilities(1 << CAP_KILL, false));
    REQUIRE_EQUAL(threads_with_more_than(variant ? NOBODY : 0, variant ? 0 : 1 << CAP_KILL), 0);
}

CASE(a_child_of_vfork_leaves_its_parents_threads_alone) {
    start_reclaimer();
    /* NOLINTBEGIN(clang-analyzer-*): this is what process launchers do. */
    const pid_t child = vfork();
    if (child == 0)
        _exit(prctl(PR_SET_KEEPCAPS, 0));
    /* NOLINTEND(clang-analyzer-*) */
    require_success_of(child);
    REQUIRE_EQUAL(task_count(), 2);
}

static atomic_int handled;

static void change_ids(int number) {
    (void)number;
    handled += prctl(PR_SET_KEEPCAPS, 0) == 0;
}

CASE(a_signal_handler_starts_no_thread_but_a_later_allocation_does) {
    start_with_options("control=on");
    REQUIRE_EQUAL(task_count(), 2);
    chain_take(100 * KIB, 1000);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = change_ids}, NULL);
    raise(SIGUSR1);
    REQUIRE_EQUAL(handled, 1);
    REQUIRE_EQUAL(task_count(), 1);
    /* Such as the few that a worker of nginx makes before it waits for its first client. */
    chain_free(chain_take(100 * KIB, 5000));
    REQUIRE_EQUAL(task_count(), 2);
}

static void change_ids_and_trade(size_t member) {
    for (int i = 0; i < 30; i++) {
        REQUIRE_EQUAL(setgid(getgid()), 0);
        member ? trade(50) : run_on_thread(use_every_path);
    }
}

CASE(several_threads_may_change_ids_at_once) {
    start_with_options("background=on,decay=40ms,control=on");
    await_reclaimer();
    crew_start(3, change_ids_and_trade);
    crew_stop();
    end_trade();
    await_reclaimer();
}

CASE(setpriv_runs) {
    require_root();
    if (ON_MUSL || access("/usr/bin/setpriv", X_OK) != 0)
        skip_because("setpriv is not installed for this C library");
    /* --reset-env, since that user may not be able to read the library. */
    execve("/usr/bin/setpriv",
           (char *[]){"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--reset-env",
                      "true", NULL},
           (char *[]){"LD_PRELOAD=" HEAP_PATH, "EBB_OPTIONS=background=on", NULL});
    FAIL("execve failed");
}
