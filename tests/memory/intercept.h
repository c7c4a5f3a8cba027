/* A program that is linked with intercept.c stands in for libc's mmap, munmap, mremap and madvise,
 * as a library does that has to know when pages leave. It does not stand in for syscall. */
#ifndef MEMORY_INTERCEPT_H
#define MEMORY_INTERCEPT_H

#include <stddef.h>
#include <sys/syscall.h>

struct memory_call {
    long number;
    char *start;
    size_t size;
    long rest[4];
};

/* The program defines the first, which ends with the second. Both give a result or a negated error
 * number. */
long intercept(const struct memory_call *call);
long pass_on(const struct memory_call *call);

#endif
