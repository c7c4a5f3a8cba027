/* Fork handlers that run while the heap holds its locks. */
#ifndef PROCESS_AHEAD_H
#define PROCESS_AHEAD_H

#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>

#include "../../lib/base/build.h"

/* For .preinit_array. It goes past the heap, which would register its own handlers first. */
static inline void at_fork_ahead_of_heap(void (*before)(void), void (*in_parent)(void),
                                         void (*in_child)(void)) {
#if EBB_GLIBC && !EBB_TSAN && !EBB_ASAN
    /* Only libc's has a version: the first on x86-64, the second on aarch64. */
    void *const on_x86 = dlvsym(RTLD_NEXT, "__register_atfork", "GLIBC_2.3.2");
    int (*in_libc)(void (*)(void), void (*)(void), void (*)(void), void *) = NULL;
    *(void **)&in_libc = on_x86 ? on_x86 : dlvsym(RTLD_NEXT, "__register_atfork", "GLIBC_2.17");
    if (!in_libc || *(void **)&in_libc == dlsym(RTLD_DEFAULT, "__register_atfork"))
        abort();
    in_libc(before, in_parent, in_child, NULL);
#else
    pthread_atfork(before, in_parent, in_child);
#endif
}

#endif
