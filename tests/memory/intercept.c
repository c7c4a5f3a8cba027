#include "intercept.h"

#include <errno.h>
#include <stdarg.h>
#include <sys/mman.h>

#include "../../lib/os/trap.h"

#define EXPORTED __attribute__((visibility("default")))

long pass_on(const struct memory_call *call) {
    return trap_to_kernel(call->number, (long)call->start, (long)call->size, call->rest[0],
                          call->rest[1], call->rest[2], call->rest[3]);
}

static long as_libc(struct memory_call call) {
    const long result = intercept(&call);
    if (result < 0)
        errno = (int)-result;
    return result < 0 ? -1 : result;
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): libc's are reserved */
EXPORTED void *mmap(void *start, size_t size, int rights, int flags, int fd, off_t offset) {
    return (void *)as_libc(
        (struct memory_call){SYS_mmap, start, size, {rights, flags, fd, offset}});
}

EXPORTED int munmap(void *start, size_t size) {
    return (int)as_libc((struct memory_call){SYS_munmap, start, size, {0}});
}

EXPORTED void *mremap(void *start, size_t size, size_t new_size, int flags, ...) {
    va_list more;
    va_start(more, flags);
    const void *const target = va_arg(more, void *);
    va_end(more);
    return (void *)as_libc((struct memory_call){
        SYS_mremap, start, size, {(long)new_size, flags, flags & MREMAP_FIXED ? (long)target : 0}});
}

EXPORTED int madvise(void *start, size_t size, int advice) {
    return (int)as_libc((struct memory_call){SYS_madvise, start, size, {advice}});
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
