/* A plugin that is loaded with RTLD_DEEPBIND looks in its own dependencies first, and so finds
 * glibc's malloc while libc itself uses the heap. So does dlsym on a handle of libc, which is how
 * Python's ctypes calls free. Before the first dlopen, glibc's symbols are therefore pointed at the
 * heap. The flag stays, and with it the plugin's preference for its own definitions.
 */
#include <dlfcn.h>
#include <errno.h>
#include <gnu/lib-names.h>
#include <stdatomic.h>

#include "base/build.h"
#include "bridge.h"
#include "redirect.h"

/* glibc takes RUNPATH, $ORIGIN and the namespace from the return address, so the wrappers must
 * leave the caller's in place. Compilers that can't be told to are left to their optimiser. */
#if __has_attribute(musttail)
#define TAIL_CALL __attribute__((musttail))
#else
#define TAIL_CALL
#endif

typedef void *opener(const char *file, int flags);
typedef void *namespace_opener(Lmid_t namespace, const char *file, int flags);

/* Threads that race to prepare store the same values. Release and acquire on `prepared` publish
 * them, and the redirected symbols. No thread waits for another, which may need the loader's lock
 * while this one holds it. */
static _Atomic bool prepared;
static _Atomic(opener *) next_dlopen;
static _Atomic(namespace_opener *) next_dlmopen;
static _Atomic int dropped_flags;

static NOINLINE void prepare(void) {
    const int saved_errno = errno;
    opener *open_plainly = NULL;
    namespace_opener *open_in_namespace = NULL;
    *(void **)&open_plainly = dlsym(RTLD_NEXT, "dlopen");
    *(void **)&open_in_namespace = dlsym(RTLD_NEXT, "dlmopen");
    atomic_store_explicit(&next_dlopen, open_plainly, memory_order_relaxed);
    atomic_store_explicit(&next_dlmopen, open_in_namespace, memory_order_relaxed);

    void *const heap = open_plainly(EBB_SONAME, RTLD_LAZY | RTLD_NOLOAD);
    void *const libc = open_plainly(LIBC_SO, RTLD_LAZY | RTLD_NOLOAD);
    /* Where the system forbids the change, a plugin is better off without the flag. */
    if (libc && !redirect_allocation(libc, heap))
        atomic_store_explicit(&dropped_flags, RTLD_DEEPBIND, memory_order_relaxed);
    /* That dlopen fails when memory is short, and then the next call tries again. */
    if (libc)
        atomic_store_explicit(&prepared, true, memory_order_release);
    errno = saved_errno;
}

static int prepare_flags(int flags) {
    if (!atomic_load_explicit(&prepared, memory_order_acquire))
        prepare();
    return flags & ~atomic_load_explicit(&dropped_flags, memory_order_relaxed);
}

EXPORTED void *dlopen(const char *file, int flags) {
    const int allowed = prepare_flags(flags);
    opener *const next = atomic_load_explicit(&next_dlopen, memory_order_relaxed);
    TAIL_CALL return next(file, allowed);
}

EXPORTED void *dlmopen(Lmid_t namespace, const char *file, int flags) {
    const int allowed = prepare_flags(flags);
    namespace_opener *const next = atomic_load_explicit(&next_dlmopen, memory_order_relaxed);
    /* Any other namespace has a libc and a heap of its own. */
    TAIL_CALL return next(namespace, file, namespace == LM_ID_BASE ? allowed : flags);
}
