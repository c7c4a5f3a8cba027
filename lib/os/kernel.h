/* The one door to the kernel, futex and write aside. Tests replace these two functions at link
 * time (--wrap) to fail calls and to fake other page sizes.
 *
 * mmap, munmap, mremap and madvise go through libc's functions. Libraries that pin memory for
 * devices hook those to hear of pages that leave, and may allocate there. Other calls go by number,
 * since their wrappers may be cancellation points.
 */
#ifndef EBB_OS_KERNEL_H
#define EBB_OS_KERNEL_H

#include "base/build.h"

/* Returns the call's result, or its error number negated. errno is left as it was. */
long ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f);

size_t ebb_kernel_page_size(void);

#endif
