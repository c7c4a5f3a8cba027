#include "os/task.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "os/system.h"

/* close_range came with Linux 5.9, and has this number on every supported architecture. */
#define CALL_CLOSE_RANGE 436
#define UNSHARE_FIRST 2

/* Written once, before any thread of ours exists. */
static struct cpu_set first_cpus;

static long call(long number, long a, long b, long c) {
    return ebb_kernel_call(number, a, b, c, 0, 0, 0);
}

long ebb_task_id(void) {
    return call(SYS_gettid, 0, 0, 0);
}

long ebb_task_process_id(void) {
    return call(SYS_getpid, 0, 0, 0);
}

bool ebb_task_exists(long process, long id) {
    return call(SYS_tgkill, process, id, 0) == 0;
}

struct capabilities {
    struct __user_cap_data_struct half[_LINUX_CAPABILITY_U32S_3];
};

/* `id` is 0 for the calling thread. */
static bool transfer(long number, long id, struct capabilities *capabilities) {
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, (int)id};
    return call(number, (long)&header, (long)capabilities->half, 0) == 0;
}

static bool is_privileged(struct capabilities *own) {
    return transfer(SYS_capget, 0, own) && (own->half[0].permitted | own->half[1].permitted);
}

static void keep_only(struct capabilities *own, uint32_t low, uint32_t high) {
    if (!(own->half[0].permitted & ~low) && !(own->half[1].permitted & ~high))
        return;
    for (size_t i = 0; i < _LINUX_CAPABILITY_U32S_3; i++) {
        own->half[i].permitted &= i ? high : low;
        own->half[i].effective &= own->half[i].permitted;
    }
    transfer(SYS_capset, 0, own);
}

/* Effective capabilities stay: where libc has every thread repeat a change of ids, it aborts if
 * one is refused. But without root's id, those that are merely permitted never become effective
 * here. That is how a daemon stands after PR_SET_KEEPCAPS and setuid, about to drop most. */
static void shed_dormant_capabilities(void) {
    struct capabilities own = {0};
    uid_t ids[3] = {0};
    if (is_privileged(&own) &&
        call(SYS_getresuid, (long)&ids[0], (long)&ids[1], (long)&ids[2]) == 0 && ids[0] && ids[1] &&
        ids[2])
        keep_only(&own, own.half[0].effective, own.half[1].effective);
}

void ebb_task_note_first_cpus(void) {
    ebb_os_allowed_cpus(&first_cpus);
}

/* The one CPU that a thread may run on, or MAX_CPUS if it has a choice. */
static size_t only_cpu(long id) {
    struct cpu_set cpus = {0};
    size_t only = MAX_CPUS;
    call(SYS_sched_getaffinity, id, sizeof cpus, (long)&cpus);
    for (size_t i = 0; i < COUNT_OF(cpus.words); i++) {
        const uint64_t word = cpus.words[i];
        if (word && (only != MAX_CPUS || (word & (word - 1))))
            return MAX_CPUS;
        only = word ? i * 64 + (size_t)__builtin_ctzll(word) : only;
    }
    return only;
}

bool ebb_task_is_pinned(void) {
    return only_cpu(0) != MAX_CPUS;
}

/* A thread that is pinned wants its core for itself. So does the main thread, if it is pinned. */
static void leave_pinned_cores(void) {
    const size_t pinned[] = {only_cpu(0), only_cpu(ebb_task_process_id())};
    if (pinned[0] == MAX_CPUS)
        return;
    struct cpu_set cpus = first_cpus;
    cpus.words[pinned[0] / 64] &= ~bit(pinned[0] % 64);
    if (memcmp(&cpus, &(struct cpu_set){0}, sizeof cpus) == 0)
        return;
    if (pinned[1] != MAX_CPUS)
        cpus.words[pinned[1] / 64] &= ~bit(pinned[1] % 64);
    /* The kernel refuses a set with no CPU that the process may use. */
    if (call(SYS_sched_setaffinity, 0, sizeof cpus, (long)&cpus) != 0)
        call(SYS_sched_setaffinity, 0, sizeof cpus, (long)&first_cpus);
}

void ebb_task_settle_in(const char *name) {
    leave_pinned_cores();
    shed_dormant_capabilities();
    call(SYS_prctl, PR_SET_NAME, (long)name, 0);
    /* Its starter may be a real-time or an idle thread, and it takes locks that all others need.
     * Asking first spares the usual process a call that hardened services are killed for. */
    if (call(SYS_sched_getscheduler, 0, 0, 0) > SCHED_OTHER)
        call(SYS_sched_setscheduler, 0, SCHED_OTHER, (long)&(struct sched_param){0});
}

bool ebb_task_leave_descriptors(bool program_waits) {
    /* A sanitizer needs standard error for its reports. */
    if (EBB_TSAN || EBB_ASAN)
        return false;
    if (call(SYS_prctl, PR_GET_SECCOMP, 0, 0) != 0 && ebb_libc_predates_close_range())
        return false;
    if (call(CALL_CLOSE_RANGE, 0, UINT32_MAX, UNSHARE_FIRST) == 0)
        return true;
    /* The older way copies the table. A file that the program closed meanwhile would stay open, and
     * epoll would go on reporting it. */
    const uint64_t count =
        program_waits ? ebb_read_number_after("/proc/self/status", "\nFDSize:\t") : 0;
    if (count == 0 || call(SYS_unshare, CLONE_FILES, 0, 0) != 0)
        return false;
    for (uint64_t fd = 0; fd < count; fd++)
        call(SYS_close, (long)fd, 0, 0);
    return true;
}

void ebb_task_read_standing(uint32_t standing[STANDING_WORDS]) {
    uint32_t effective = 0;
    call(SYS_getresuid, (long)&standing[0], (long)&effective, (long)&standing[1]);
    call(SYS_getresgid, (long)&standing[2], (long)&effective, (long)&standing[3]);
    standing[4] = (uint32_t)call(SYS_prctl, PR_GET_SECUREBITS, 0, 0);
}

bool ebb_task_has_capabilities_of(long id) {
    struct capabilities own = {0};
    struct capabilities theirs = {0};
    return transfer(SYS_capget, 0, &own) && transfer(SYS_capget, id, &theirs) &&
           memcmp(&own, &theirs, sizeof own) == 0;
}

bool ebb_task_main_has_capabilities(void) {
    struct capabilities theirs = {0};
    return !transfer(SYS_capget, ebb_task_process_id(), &theirs) ||
           (theirs.half[0].permitted | theirs.half[1].permitted);
}

bool ebb_task_follow_main(void) {
    struct capabilities own = {0};
    struct capabilities theirs = {0};
    if (!is_privileged(&own))
        return true;
    if (transfer(SYS_capget, ebb_task_process_id(), &theirs))
        keep_only(&own, theirs.half[0].permitted, theirs.half[1].permitted);
    /* Each of these directories belongs to its thread's effective ids. */
    struct stat of_main = {0};
    struct stat of_caller = {0};
    return call(SYS_newfstatat, AT_FDCWD, (long)"/proc/self", (long)&of_main) != 0 ||
           call(SYS_newfstatat, AT_FDCWD, (long)"/proc/thread-self", (long)&of_caller) != 0 ||
           (of_main.st_uid == of_caller.st_uid && of_main.st_gid == of_caller.st_gid);
}

bool ebb_task_may_be_in_handler(void) {
    const int saved_errno = errno;
    sigset_t blocked;
    bool found = false;
    pthread_sigmask(SIG_SETMASK, NULL, &blocked);
    for (int number = 1; number < NSIG && !found; number++) {
        struct sigaction action;
        found = sigismember(&blocked, number) == 1 && sigaction(number, NULL, &action) == 0 &&
                action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN;
    }
    errno = saved_errno;
    return found;
}
