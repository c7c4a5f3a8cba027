/* libc's calls that change the ids of all threads, which would be safe without these stand-ins. But
 * every thread slows such a call, and a control socket should become the new user's. Only the
 * shared library has them, since in a static link they would leave no way to reach libc's own. */
#include <ebbmalloc.h>
#include <grp.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os/libc.h"
#include "os/thread.h"
#include "process/stand_ins.h"

/* Each with the system call that it amounts to, and the real and saved ids that this is given. */
#define CALLS(X)                                                                                   \
    X(setuid, (uid_t user), (user), SYS_setuid, user, user)                                        \
    X(setgid, (gid_t group), (group), SYS_setgid, group, group)                                    \
    X(seteuid, (uid_t user), (user), SYS_setresuid, -1, -1)                                        \
    X(setegid, (gid_t group), (group), SYS_setresgid, -1, -1)                                      \
    X(setreuid, (uid_t real, uid_t effective), (real, effective), SYS_setreuid, real, -1)          \
    X(setregid, (gid_t real, gid_t effective), (real, effective), SYS_setregid, real, -1)          \
    X(setresuid, (uid_t real, uid_t effective, uid_t saved), (real, effective, saved),             \
      SYS_setresuid, real, saved)                                                                  \
    X(setresgid, (gid_t real, gid_t effective, gid_t saved), (real, effective, saved),             \
      SYS_setresgid, real, saved)                                                                  \
    X(setgroups, (size_t count, const gid_t *groups), (count, groups), SYS_setgroups, -1, -1)      \
    X(initgroups, (const char *user, gid_t group), (user, group), SYS_setgroups, -1, -1)

/* NOLINTBEGIN(bugprone-macro-parentheses): the lists bring their own. */
#define DEFINE(name, parameters, arguments, number, real, saved)                                   \
    static _Atomic(void *) next_##name;                                                            \
    EBB_API int name parameters;                                                                   \
    int name parameters {                                                                          \
        void *const next = ebb_loader_find_next(&next_##name, #name);                              \
        const bool is_aside = ebb_make_way(number, real, 0, saved);                                \
        const int result = (__extension__(__typeof__(name) *) next)arguments;                      \
        if (is_aside)                                                                              \
            ebb_threads_come_back();                                                               \
        return result;                                                                             \
    }
/* NOLINTEND(bugprone-macro-parentheses) */
CALLS(DEFINE)

/* The calls may be made where dlsym must not: in a signal handler, or a child of vfork or clone. */
__attribute__((constructor)) static void find_all(void) {
#define FIND(name, ...) ebb_loader_find_next(&next_##name, #name);
    CALLS(FIND)
}
