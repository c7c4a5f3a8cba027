/* The calls by which a thread changes itself alone: its sandbox, capabilities or namespaces.
 *
 * Ours would be left as they were: outside the sandbox, or with privileges that the program has
 * dropped. And where libc then has every thread repeat a change of ids, it aborts if their results
 * differ. The stand-ins are weak, so that a program may have its own, and need no libc behind them,
 * so that a static program can have them.
 */
#include "process/stand_ins.h"

#include <dlfcn.h>
#include <ebbmalloc.h>
#include <errno.h>
#include <linux/prctl.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "os/confinement.h"
#include "os/libc.h"
#include "os/thread.h"
#include "os/trap.h"
#include "pages/region.h"
#include "process/call.h"
#include "process/start.h"
#include "reclaim/reclaimer.h"

/* The kernel's numbers, which headers may lack. They are the same on both architectures. */
enum { CALL_LANDLOCK_RESTRICT_SELF = 446, NEW_TIME = 0x80, HIGHEST_ERROR = 4095 };

/* When this returns, no thread of ours exists, and no other is about to make a call that the heap
 * has chosen in the belief that it is free to. */
static bool confine(void) {
    static _Atomic bool is_settled; /* sequentially consistent, as the confinement is */
    /* A child of a raw clone may find locks held by threads that it does not have. */
    const bool may_wait =
        !is_settled && (never_had_threads() ||
                        (!(ebb_confinement & CONFINED_BY_OPTION) && ebb_threads_are_here()));
    /* Setting up the heap and a thread's cache takes calls of its own. */
    if (may_wait) {
        ebb_call_begin();
        ebb_regions_remove_names();
    }
    atomic_fetch_or(&ebb_confinement, CONFINED_BY_PROGRAM);
    ebb_threads_bar();
    if (may_wait)
        ebb_await_calls();
    is_settled = true;
    return false;
}

/* A server may act for a client or visit a namespace in each request. The control thread stays as
 * it is for that, or its socket would follow. */
static bool step_aside(bool is_for_good) {
    if (is_for_good)
        return ebb_threads_step_aside();
    ebb_reclaimer_step_aside();
    return false;
}

static bool for_namespaces(long flags, long only_alone) {
    return step_aside((flags & only_alone) || ebb_program_threads(2) == 1);
}

/* Libraries learn what seccomp can do from calls that must fail, such as those with no filter. */
bool ebb_make_way(long number, long a, long b, long c) {
    const int first = (int)a;
    switch (number) {
    case SYS_seccomp:
        return ((first == SECCOMP_SET_MODE_STRICT && !(int)b) ||
                (first == SECCOMP_SET_MODE_FILTER && c)) &&
               confine();
    case CALL_LANDLOCK_RESTRICT_SELF:
        return first >= 0 && confine();
    case SYS_prctl:
        if (first == PR_SET_SECCOMP)
            return (b == SECCOMP_MODE_STRICT || c) && confine();
        return (first == PR_SET_KEEPCAPS || first == PR_SET_SECUREBITS ||
                first == PR_CAPBSET_DROP || first == PR_SET_NO_NEW_PRIVS) &&
               step_aside(true);
    case SYS_unshare:
        return for_namespaces(first, CLONE_NEWUSER | CLONE_THREAD | CLONE_SIGHAND | CLONE_VM);
    case SYS_setns:
        return for_namespaces((int)b ? b : ~0, CLONE_NEWUSER | CLONE_NEWNS | NEW_TIME);
    case SYS_setresuid:
    case SYS_setresgid:
        return step_aside(first != -1 || (int)c != -1);
    case SYS_setgroups:
        return step_aside(false);
    case SYS_capset:
    case SYS_setuid:
    case SYS_setgid:
    case SYS_setreuid:
    case SYS_setregid:
        return step_aside(true);
    default:
        return false;
    }
}

enum stand_in { SYSCALL, PRCTL, CAPSET, UNSHARE, SETNS, STAND_INS };

/* They are looked up at start, since the calls may be made where dlsym must not: in a signal
 * handler, or a child of vfork or clone. Relaxed: they point to code that was there before. */
static _Atomic(void *) next[STAND_INS];

/* On both architectures, a call passes integers in the same way whether or not it is variadic. */
static ALWAYS_INLINE long call_next(enum stand_in which, long number, long a, long b, long c,
                                    long d, long e, long f) {
    void *const found = atomic_load_explicit(&next[which], memory_order_relaxed);
    if (found && which == SYSCALL)
        return (__extension__(long (*)(long, ...)) found)(number, a, b, c, d, e, f);
    if (found)
        return (__extension__(int (*)(long, ...)) found)(a, b, c, d, e);
    const long result = trap_to_kernel(number, a, b, c, d, e, f);
    if (result >= 0 || result < -HIGHEST_ERROR)
        return result;
    errno = (int)-result;
    return -1;
}

/* Other calls leave no frame of ours on the stack, which a child of clone may share. */
static ALWAYS_INLINE long pass_on(enum stand_in which, long number, long a, long b, long c, long d,
                                  long e, long f) {
    if (!ebb_make_way(number, a, b, c))
        return call_next(which, number, a, b, c, d, e, f);
    const long result = call_next(which, number, a, b, c, d, e, f);
    ebb_threads_come_back();
    return result;
}

static long own_syscall(long number, long a, long b, long c, long d, long e, long f) {
    return pass_on(SYSCALL, number, a, b, c, d, e, f);
}

static int own_prctl(int operation, long b, long c, long d, long e) {
    return (int)pass_on(PRCTL, SYS_prctl, operation, b, c, d, e, 0);
}

static int own_capset(void *header, const void *data) {
    return (int)pass_on(CAPSET, SYS_capset, (long)header, (long)data, 0, 0, 0, 0);
}

static int own_unshare(int flags) {
    return (int)pass_on(UNSHARE, SYS_unshare, flags, 0, 0, 0, 0, 0);
}

static int own_setns(int fd, int kinds) {
    return (int)pass_on(SETNS, SYS_setns, fd, kinds, 0, 0, 0, 0);
}

EBB_API __typeof__(own_syscall) syscall __attribute__((weak, alias("own_syscall")));
EBB_API __typeof__(own_prctl) prctl __attribute__((weak, alias("own_prctl")));
EBB_API __typeof__(own_capset) capset __attribute__((weak, alias("own_capset")));
EBB_API __typeof__(own_unshare) unshare __attribute__((weak, alias("own_unshare")));
EBB_API __typeof__(own_setns) setns __attribute__((weak, alias("own_setns")));

bool ebb_stand_ins_start(void) {
    static const char *const names[STAND_INS] = {"syscall", "prctl", "capset", "unshare", "setns"};
    for (size_t i = 0; i < STAND_INS; i++)
        ebb_loader_find_next(&next[i], names[i]);
    /* Volatile, or the compiler may take an alias to be what it names. */
    const volatile uintptr_t linked[] = {(uintptr_t)syscall, (uintptr_t)prctl};
    if (ebb_loader_has_us_in_program())
        return linked[0] == (uintptr_t)own_syscall && linked[1] == (uintptr_t)own_prctl;
    /* Whatever comes ahead of a shared library passes its calls on, unless that is libc. */
    return !ebb_loader_may_unload_us() &&
           dlsym(RTLD_DEFAULT, "syscall") !=
               atomic_load_explicit(&next[SYSCALL], memory_order_relaxed);
}
