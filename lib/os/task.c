#include "os/task.h"

#include <errno.h>
#include <linux/capability.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "os/confinement.h"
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
    call(SYS_prctl, PR_SET_NAME, (long)name, 0);
    /* Hardened services are killed for changing their CPUs or their policy. */
    if (ebb_is_filtered())
        return;
    leave_pinned_cores();
    /* Its starter may be a real-time or an idle thread, and it takes locks that all others need. */
    if (call(SYS_sched_getscheduler, 0, 0, 0) > SCHED_OTHER)
        call(SYS_sched_setscheduler, 0, SCHED_OTHER, (long)&(struct sched_param){0});
}

bool ebb_task_leave_descriptors(void) {
    /* A sanitizer needs standard error for its reports. */
    if (EBB_TSAN || EBB_ASAN)
        return false;
    return !(ebb_is_filtered() && ebb_libc_predates_close_range()) &&
           call(CALL_CLOSE_RANGE, 0, UINT32_MAX, UNSHARE_FIRST) == 0;
}

bool ebb_task_has_filter(void) {
    return call(SYS_prctl, PR_GET_SECCOMP, 0, 0) != 0;
}

bool ebb_task_main_has_capabilities(void) {
    struct __user_cap_header_struct of_main = {_LINUX_CAPABILITY_VERSION_3,
                                               (int)ebb_task_process_id()};
    struct __user_cap_data_struct halves[_LINUX_CAPABILITY_U32S_3] = {0};
    return call(SYS_capget, (long)&of_main, (long)halves, 0) != 0 ||
           (halves[0].permitted | halves[1].permitted);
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
