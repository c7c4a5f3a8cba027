#include "os/kernel.h"

#include <errno.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/busy.h"
#include "base/counts.h"

/* What a hook allocates may need a mapping too, which must not come back to the hook. */
static THREAD_LOCAL bool is_in_libc;

static long call_libc(long number, long a, long b, long c, long d, long e, long f) {
    const struct pause pause = busy_begin();
    is_in_libc = true;
    const long result =
        number == SYS_mmap     ? (long)mmap((void *)a, (size_t)b, (int)c, (int)d, (int)e, f)
        : number == SYS_munmap ? munmap((void *)a, (size_t)b)
        : number == SYS_mremap ? (long)mremap((void *)a, (size_t)b, (size_t)c, (int)d, e)
                               : madvise((void *)a, (size_t)b, (int)c);
    is_in_libc = false;
    busy_end(pause);
    return result;
}

long ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f) {
    const int saved_errno = errno;
    const bool moves_pages =
        number == SYS_mmap || number == SYS_munmap || number == SYS_mremap || number == SYS_madvise;
    tally(COUNT_SYSTEM_CALL);
    long result = moves_pages && !is_in_libc ? call_libc(number, a, b, c, d, e, f)
                                             : syscall(number, a, b, c, d, e, f);
    if (result == -1)
        result = -errno;
    errno = saved_errno;
    return result;
}

size_t ebb_kernel_page_size(void) {
    return getauxval(AT_PAGESZ);
}
