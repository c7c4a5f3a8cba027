/* The allocation calls under their ebb_ names. */
#define EBB_DEFINING_CALLS
#include <ebbmalloc.h>

#include "api/calls.h"

ENTRY_POINT void *ebb_malloc(size_t size) {
    return fast_malloc(size);
}

void *ebb_calloc(size_t count, size_t size) {
    return call_calloc(count, size);
}

void *ebb_realloc(void *block, size_t size) {
    return call_realloc(block, size);
}

void *ebb_aligned_alloc(size_t alignment, size_t size) {
    return call_aligned_alloc(alignment, size);
}

int ebb_posix_memalign(void **block, size_t alignment, size_t size) {
    return call_posix_memalign(block, alignment, size);
}

void *ebb_memalign(size_t alignment, size_t size) {
    return call_memalign(alignment, size);
}

void *ebb_valloc(size_t size) {
    return call_valloc(size);
}

void *ebb_pvalloc(size_t size) {
    return call_pvalloc(size);
}

ENTRY_POINT void ebb_free(void *block) {
    fast_free(block);
}

/* The address map knows the size, and cannot be wrong about it. */
void ebb_free_sized(void *block, size_t size) {
    (void)size;
    fast_free(block);
}

void ebb_free_aligned_sized(void *block, size_t alignment, size_t size) {
    (void)alignment;
    (void)size;
    fast_free(block);
}

size_t ebb_usable_size(const void *block) {
    return call_usable_size(block);
}
