/* gperftools' tc_ calls, but for the forms of new. */
#include <unistd.h>

#include "api/mallinfo2.h"
#include "compat/compat.h"

/* The second names of api/libc.c's calls. */
struct mallinfo __libc_mallinfo(void);
int __libc_mallopt(int parameter, int value);

/* Declares and defines a call that is another under a new name. */
#define FORWARD(result, name, parameters, call)                                                    \
    COMPAT_API result name parameters;                                                             \
    result name parameters {                                                                       \
        return call;                                                                               \
    }

FORWARD(void *, tc_malloc, (size_t size), ebb_malloc(size))
FORWARD(void *, tc_malloc_skip_new_handler, (size_t size), ebb_malloc(size))
FORWARD(void *, tc_calloc, (size_t count, size_t size), ebb_calloc(count, size))
FORWARD(void *, tc_realloc, (void *block, size_t size), ebb_realloc(block, size))
FORWARD(void *, tc_memalign, (size_t alignment, size_t size), ebb_memalign(alignment, size))
FORWARD(int, tc_posix_memalign, (void **block, size_t alignment, size_t size),
        ebb_posix_memalign(block, alignment, size))
FORWARD(void *, tc_valloc, (size_t size), ebb_valloc(size))
FORWARD(void *, tc_pvalloc, (size_t size), ebb_pvalloc(size))
FORWARD(size_t, tc_malloc_size, (void *block), ebb_usable_size(block))
FORWARD(int, tc_mallopt, (int parameter, int value), __libc_mallopt(parameter, value))
FORWARD(struct mallinfo, tc_mallinfo, (void), __libc_mallinfo())
FORWARD(struct mallinfo2, tc_mallinfo2, (void), mallinfo2())

static void release(void *block) {
    ebb_free(block);
}

/* The sizes, alignments and tags that follow the block are of no use, and callers clean up their
 * own arguments. */
#define RELEASE(name) COMPAT_API void name(void *block) __attribute__((alias("release")))

RELEASE(tc_free);
RELEASE(tc_cfree);
RELEASE(tc_free_sized);
RELEASE(tc_free_aligned_sized);
RELEASE(tc_delete);
RELEASE(tc_delete_sized);
RELEASE(tc_delete_nothrow);
RELEASE(tc_delete_aligned);
RELEASE(tc_delete_sized_aligned);
RELEASE(tc_delete_aligned_nothrow);
RELEASE(tc_deletearray);
RELEASE(tc_deletearray_sized);
RELEASE(tc_deletearray_nothrow);
RELEASE(tc_deletearray_aligned);
RELEASE(tc_deletearray_sized_aligned);
RELEASE(tc_deletearray_aligned_nothrow);

COMPAT_API void tc_malloc_stats(void);
COMPAT_API const char *tc_version(int *major, int *minor, const char **patch);
COMPAT_API int tc_set_new_mode(int mode);

void tc_malloc_stats(void) {
    ebb_stats_write(EBB_STATS_TEXT, STDERR_FILENO);
}

/* Returns where the number ends. */
static const char *take_number(const char *text, int *number) {
    int value = 0;
    for (; *text >= '0' && *text <= '9'; text++)
        value = value * 10 + (*text - '0');
    if (number)
        *number = value;
    return text;
}

const char *tc_version(int *major, int *minor, const char **patch) {
    const char *const rest = take_number(take_number(EBB_VERSION_TEXT, major) + 1, minor);
    if (patch)
        *patch = rest;
    return "ebbmalloc " EBB_VERSION_TEXT;
}

/* In gperftools' mode 1, a failing malloc calls the new-handler. Here the mode stays 0, and the
 * result says so. */
int tc_set_new_mode(int mode) {
    (void)mode;
    return 0;
}
