/* <malloc.h>, with the mallinfo2 that glibc declares only since 2.33. A library that was built
 * with an older glibc needs it too, for programs that were built with a newer one. */
#ifndef EBB_API_MALLINFO2_H
#define EBB_API_MALLINFO2_H

#include <malloc.h>

#ifndef __GLIBC__
#include <stdio.h>

/* musl has none of these. */
enum {
    M_MXFAST = 1,
    M_TRIM_THRESHOLD = -1,
    M_TOP_PAD = -2,
    M_MMAP_THRESHOLD = -3,
    M_MMAP_MAX = -4,
    M_ARENA_MAX = -8
};

struct mallinfo {
    int arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};

struct mallinfo mallinfo(void);
int mallopt(int parameter, int value);
int malloc_trim(size_t pad);
int malloc_info(int options, FILE *stream);
void malloc_stats(void);
void *pvalloc(size_t size);
#endif

#if !defined(__GLIBC__) || __GLIBC_MINOR__ < 33
struct mallinfo2 {
    size_t arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};

struct mallinfo2 mallinfo2(void);
#endif

#endif
