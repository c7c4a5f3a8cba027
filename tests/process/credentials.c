/* Changes of credentials and namespaces, which the heap's own threads must not disturb. */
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

#define NOBODY 65534

int capset(cap_user_header_t header, cap_user_data_t data);

static void require_root(void) {
    skip_if_emulated("the emulator has threads of its own");
    if (geteuid() != 0 || setgroups(0, NULL) != 0)
        skip_because("changing ids needs root");
}

static void start_reclaimer(void) {
    start_with_options("background=on,decay=40ms");
    burst(8 * MIB);
    REQUIRE_EQUAL(task_count(), 2);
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
    REQUIRE_EQUAL(initgroups("nobody", NOBODY), 0);
    REQUIRE(keep_capabilities(0, true));
    REQUIRE_EQUAL(threads_with_more_than(NOBODY, 0), 0);
}

CASE(root_is_dropped_in_steps_and_the_reclaimer_comes_back) {
    require_root();
    start_reclaimer();
    drop_root_in_steps();
    REQUIRE_EQUAL(task_count(), 2);
    REQUIRE(setuid(0) == -1 && errno == EPERM);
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
    AWAIT_AT_MOST((burst(8 * MIB), size + 2 - task_count()), 0);
    crew_stop();
}

CASE_WITH(root_is_dropped_as_soon_as_the_workers_are_joined, .variants = 2) {
    require_root();
    run_a_team(1, variant ? crew_idle : use_the_heap_and_sleep);
    drop_root_in_steps();
}

/* Its id, or 0. */
static pid_t thread_named(const char *wanted) {
    DIR *const tasks = opendir("/proc/self/task");
    pid_t found = 0;
    REQUIRE(tasks);
    for (const struct dirent *task; (task = readdir(tasks));) {
        char path[300], name[32];
        snprintf(path, sizeof path, "/proc/self/task/%s/comm", task->d_name);
        if (read_text(path, name, sizeof name) && strncmp(name, wanted, strlen(wanted)) == 0)
            found = (pid_t)strtol(task->d_name, NULL, 10);
    }
    closedir(tasks);
    return found;
}

static bool reclaimer_exists(void) {
    return thread_named("ebb-reclaimer") != 0;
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

CASE(a_server_acts_for_its_clients_and_no_thread_is_started) {
    require_root();
    start_with_options("background=on,decay=4ms,control=on");
    burst(8 * MIB);
    const pid_t ours[] = {thread_named("ebb-reclaimer"), thread_named("ebb-control")};
    for (uid_t client = 4000; client < 4300; client++) {
        act_for(client);
        churn(20, 256 * KIB);
        for (size_t i = 0; i < COUNT_OF(ours); i++)
            require_my_credentials_in(ours[i]);
        REQUIRE_EQUAL(seteuid(0), 0);
    }
    burst(32 * MIB);
    AWAIT_AT_MOST(anonymous_bytes(), 8 * MIB);
}

static bool reclaimer_outlasts_changes(void) {
    for (int i = 0; i < 200; i++)
        REQUIRE_EQUAL(seteuid(i % 2 ? 0 : NOBODY), 0);
    return reclaimer_exists();
}

CASE(the_reclaimer_sits_out_a_storm_of_changes) {
    require_root();
    crew_start(1, crew_idle);
    AWAIT_AT_MOST((burst(8 * MIB), !reclaimer_exists()), 0);
    AWAIT_AT_MOST(reclaimer_outlasts_changes(), 0);
    /* Or the heap would keep what the bursts so far have needed again. */
    ebb_trim();
    burst(32 * MIB);
    AWAIT_AT_MOST((reclaimer_outlasts_changes(), anonymous_bytes()), 8 * MIB);
    AWAIT_AT_MOST((sleep_milliseconds(250), burst(8 * MIB), !reclaimer_exists()), 0);
    crew_stop();
}

/* libc aborts if a thread's result is not the caller's. */
CASE_WITH(a_thread_that_could_not_follow_a_change_is_started_anew, .variants = 4) {
    require_root();
    start_with_options("background=on,decay=60s");
    burst(8 * MIB);
    REQUIRE(reclaimer_exists());
    if (variant == 0)
        REQUIRE(keep_capabilities(1 << CAP_KILL, false));
    else if (variant == 1)
        REQUIRE_EQUAL(syscall(SYS_setresuid, NOBODY, 0, NOBODY), 0);
    else if (variant == 2)
        REQUIRE_EQUAL(syscall(SYS_setresgid, NOBODY, 0, NOBODY), 0);
    else
        REQUIRE_EQUAL(prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP), 0);
    REQUIRE_EQUAL(seteuid(NOBODY) == 0, variant != 0);
    require_my_credentials_in(thread_named("ebb-reclaimer"));
}

/* So that even calls which bypass libc work. */
CASE(the_reclaimer_is_gone_when_the_last_worker_is_joined) {
    start_with_options("decay=60s");
    for (size_t size = 1; size <= 64; size *= 4) {
        AWAIT_AT_MOST(task_count(), 1);
        run_a_team(size, use_the_heap_and_sleep);
        REQUIRE(!reclaimer_exists());
    }
}

CASE_WITH(calls_for_a_lone_thread_work_beside_the_reclaimer, .variants = 2) {
    if (variant) {
        start_reclaimer();
    } else {
        start_with_options("decay=60s");
        run_a_team(1, crew_idle);
        AWAIT_AT_MOST(task_count(), 2);
    }
    /* This asks for no privilege and changes nothing, but is refused to a threaded process. */
    if (unshare(CLONE_THREAD) != 0 && errno == EPERM)
        skip_because("unshare is not allowed");
    for (int i = 0; i < 200; i++)
        REQUIRE_EQUAL(unshare(CLONE_THREAD), 0);
    const int mounts = open("/proc/self/ns/mnt", O_RDONLY);
    REQUIRE(setns(mounts, CLONE_NEWNS) == 0 || errno == EPERM);
    REQUIRE_EQUAL(task_count(), 1 + variant);
}

CASE_WITH(privileges_dropped_behind_libcs_back_are_dropped_too, .variants = 2) {
    require_root();
    start_reclaimer();
    REQUIRE(variant ? syscall(SYS_setresuid, NOBODY, NOBODY, NOBODY) == 0
                    : keep_capabilities(1 << CAP_KILL, false));
    AWAIT_AT_MOST(threads_with_more_than(variant ? NOBODY : 0, variant ? 0 : 1 << CAP_KILL), 0);
}

CASE(a_child_of_vfork_leaves_its_parents_threads_alone) {
    start_reclaimer();
    /* NOLINTBEGIN(clang-analyzer-*): this is what process launchers do. */
    const pid_t child = vfork();
    if (child == 0)
        _exit(setgid(getgid()));
    /* NOLINTEND(clang-analyzer-*) */
    require_success_of(child);
    REQUIRE_EQUAL(task_count(), 2);
}

static atomic_int handled;

static void change_ids(int number) {
    (void)number;
    handled += setgid(getgid()) == 0;
}

CASE(a_signal_handler_starts_no_thread_but_a_later_allocation_does) {
    start_reclaimer();
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = change_ids}, NULL);
    raise(SIGUSR1);
    REQUIRE_EQUAL(handled, 1);
    REQUIRE_EQUAL(task_count(), 1);
    AWAIT_AT_MOST((burst(8 * MIB), 2 - task_count()), 0);
}

static void change_ids_and_trade(size_t member) {
    for (int i = 0; i < 30; i++) {
        REQUIRE_EQUAL(setgid(getgid()), 0);
        member ? trade(50) : run_on_thread(use_every_path);
    }
}

CASE(several_threads_may_change_ids_at_once) {
    start_reclaimer();
    crew_start(3, change_ids_and_trade);
    crew_stop();
    end_trade();
    AWAIT_AT_MOST(!reclaimer_exists(), 0);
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
