/* libc's calls that change credentials or namespaces, which our threads step aside for.
 *
 * glibc has every thread repeat a change of ids, and aborts if their results differ, as they do
 * once the caller has used PR_SET_KEEPCAPS or capset. Other calls leave the other threads their
 * privileges, or are refused to a process that has any. Only the shared library has these, since
 * in a static link they would leave no way to reach libc's own.
 */
#include <dlfcn.h>
#include <ebbmalloc.h>
#include <grp.h>
#include <linux/capability.h>
#include <sched.h>
#include <unistd.h>

#include "os/thread.h"

/* Linux 5.6 */
#define NEW_TIME 0x80

#define UNCHANGED UINT32_MAX

/* What our threads do about a call. They follow only if they can, and otherwise step aside. */
enum course { IGNORE, FOLLOW, STEP_ASIDE };

/* A change that is for good starts them anew, so that the control socket is the new user's. */
static enum course for_ids(uint32_t real, uint32_t saved) {
    return real == UNCHANGED && saved == UNCHANGED ? FOLLOW : STEP_ASIDE;
}

/* A thread of a threaded program may enter a namespace for a while, and ours should not. */
static enum course for_namespaces(int flags, int only_alone) {
    return ebb_threads_have_run() && ((flags & only_alone) || ebb_program_threads(1) == 1)
               ? STEP_ASIDE
               : IGNORE;
}

#define CALLS(X)                                                                                   \
    X(setuid, (uid_t user), (user), STEP_ASIDE)                                                    \
    X(setgid, (gid_t group), (group), STEP_ASIDE)                                                  \
    X(seteuid, (uid_t user), (user), FOLLOW)                                                       \
    X(setegid, (gid_t group), (group), FOLLOW)                                                     \
    X(setreuid, (uid_t real, uid_t effective), (real, effective), STEP_ASIDE)                      \
    X(setregid, (gid_t real, gid_t effective), (real, effective), STEP_ASIDE)                      \
    X(setresuid, (uid_t real, uid_t effective, uid_t saved), (real, effective, saved),             \
      for_ids(real, saved))                                                                        \
    X(setresgid, (gid_t real, gid_t effective, gid_t saved), (real, effective, saved),             \
      for_ids(real, saved))                                                                        \
    X(setgroups, (size_t count, const gid_t *groups), (count, groups), FOLLOW)                     \
    X(initgroups, (const char *user, gid_t group), (user, group), FOLLOW)                          \
    X(capset, (cap_user_header_t header, cap_user_data_t data), (header, data), STEP_ASIDE)        \
    X(unshare, (int flags), (flags),                                                               \
      for_namespaces(flags, CLONE_NEWUSER | CLONE_THREAD | CLONE_SIGHAND | CLONE_VM))              \
    X(setns, (int fd, int kinds), (fd, kinds),                                                     \
      for_namespaces(kinds ? kinds : ~0, CLONE_NEWUSER | CLONE_NEWNS | NEW_TIME))

/* Relaxed: every thread finds the same address, of code that was there before. */
static void *find_next(_Atomic(void *) *known, const char *name) {
    void *next = atomic_load_explicit(known, memory_order_relaxed);
    if (next)
        return next;
    next = dlsym(RTLD_NEXT, name);
    /* Then libc comes ahead of this library. */
    if (!next)
        next = dlsym(RTLD_DEFAULT, name);
    atomic_store_explicit(known, next, memory_order_relaxed);
    return next;
}

/* Returns the course taken. initgroups could be cancelled, and the call would never be ended. */
static enum course begin(enum course course, int *cancel_state) {
    if (course == IGNORE)
        return IGNORE;
    if (course != FOLLOW || !ebb_threads_can_follow())
        course = ebb_threads_step_aside() ? STEP_ASIDE : IGNORE;
    if (course != IGNORE)
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, cancel_state);
    return course;
}

static int end(int result, enum course course, int cancel_state) {
    course == FOLLOW ? ebb_threads_have_followed() : ebb_threads_come_back();
    pthread_setcancelstate(cancel_state, NULL);
    return result;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): the lists bring their own. */
#define DEFINE(name, parameters, arguments, wanted)                                                \
    static _Atomic(void *) next_##name;                                                            \
    EBB_API int name parameters;                                                                   \
    int name parameters {                                                                          \
        __typeof__(name) *const next =                                                             \
            __extension__(__typeof__(name) *) find_next(&next_##name, #name);                      \
        int cancel_state = 0;                                                                      \
        const enum course taken = begin(wanted, &cancel_state);                                    \
        return taken == IGNORE ? next arguments : end(next arguments, taken, cancel_state);        \
    }
/* NOLINTEND(bugprone-macro-parentheses) */
CALLS(DEFINE)

/* The calls may be made where dlsym must not: in a signal handler, or a child of vfork or clone. */
__attribute__((constructor)) static void find_all(void) {
#define FIND(name, ...) find_next(&next_##name, #name);
    CALLS(FIND)
}
