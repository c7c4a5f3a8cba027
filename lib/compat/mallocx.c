/* jemalloc's allocation calls. Of their flags, only the choice of a cache has no effect. */
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "compat/arenas.h"
#include "compat/compat.h"
#include "report/binding.h"

#define LOG_ALIGNMENT_MASK 0x3f
#define ZERO_FLAG 0x40
#define ARENA_SHIFT 20

COMPAT_API void *mallocx(size_t size, int flags);
COMPAT_API void *rallocx(void *block, size_t size, int flags);
COMPAT_API size_t xallocx(void *block, size_t size, size_t extra, int flags);
COMPAT_API size_t sallocx(const void *block, int flags);
COMPAT_API void dallocx(void *block, int flags);
COMPAT_API void sdallocx(void *block, size_t size, int flags);
COMPAT_API size_t nallocx(size_t size, int flags);
COMPAT_API size_t tc_nallocx(size_t size, int flags);

/* Programs assign to it. The heap never reads it. */
COMPAT_API const char *malloc_conf = NULL;

/* Relaxed: it only saves asking again, and the answer never changes. */
static _Atomic bool malloc_is_ours;

static size_t alignment_of(int flags) {
    return (size_t)1 << (flags & LOG_ALIGNMENT_MASK);
}

static bool is_overaligned(int flags) {
    return alignment_of(flags) > _Alignof(max_align_t);
}

static bool names_arena(int flags) {
    return (uint32_t)flags >> ARENA_SHIFT != 0;
}

static ebb_heap *heap_named_by(int flags) {
    return ebb_arena_heap(((uint32_t)flags >> ARENA_SHIFT) - 1);
}

/* The flag covers all usable bytes, not only those that were asked for. */
static void *zero_from(size_t start, char *block) {
    const size_t end = ebb_usable_size(block);
    if (end > start)
        memset(block + start, 0, end - start);
    return block;
}

void *mallocx(size_t size, int flags) {
    if (!names_arena(flags) && !(flags & ZERO_FLAG))
        return is_overaligned(flags) ? ebb_aligned_alloc(alignment_of(flags), size)
                                     : ebb_malloc(size);
    ebb_heap *const heap = names_arena(flags) ? heap_named_by(flags) : ebb_compat_entered();
    if (flags & ZERO_FLAG)
        return zero_from(
            size, ebb_compat_zeroed(heap, size, alignment_of(flags), __builtin_return_address(0)));
    return is_overaligned(flags) ? ebb_heap_aligned_alloc(heap, alignment_of(flags), size)
                                 : ebb_heap_malloc(heap, size);
}

/* ebb_realloc would lose the alignment, and keep the heap. */
static void *resize(void *block, size_t size, int flags) {
    if (!is_overaligned(flags) && !names_arena(flags))
        return ebb_realloc(block, size);
    ebb_heap *const home = block ? ebb_heap_of(block) : ebb_compat_entered();
    ebb_heap *const heap = names_arena(flags) ? heap_named_by(flags) : home;
    if (heap == home && !is_overaligned(flags))
        return ebb_realloc(block, size);
    const size_t usable = ebb_usable_size(block);
    if (heap == home && (uintptr_t)block % alignment_of(flags) == 0 && size <= usable &&
        size > usable / 2)
        return block;
    void *const moved = ebb_heap_aligned_alloc(heap, alignment_of(flags), size);
    if (moved && block) {
        memcpy(moved, block, min_size(usable, size));
        ebb_free(block);
    }
    return moved;
}

void *rallocx(void *block, size_t size, int flags) {
    /* Never 0, for which ebb_realloc would free the block. */
    const size_t whole = max_size(size, ebb_compat_sure_size(size, alignment_of(flags)));
    const size_t kept = flags & ZERO_FLAG ? min_size(ebb_usable_size(block), whole) : 0;
    void *const resized = resize(block, whole, flags);
    return flags & ZERO_FLAG ? zero_from(kept, resized) : resized;
}

/* It may decline to resize, and always does. */
size_t xallocx(void *block, size_t size, size_t extra, int flags) {
    (void)size;
    (void)extra;
    (void)flags;
    return ebb_usable_size(block);
}

size_t sallocx(const void *block, int flags) {
    (void)flags;
    return ebb_usable_size(block);
}

/* Some libraries give malloc's blocks to sdallocx wherever they find that name. But malloc may be
 * the program's own, or a sanitizer's. */
static NOINLINE void release_with_care(void *block) {
    if (!ebb_owns(block)) {
        free(block);
        return;
    }
    if (ebb_binding_malloc_is_ours())
        atomic_store_explicit(&malloc_is_ours, true, memory_order_relaxed);
    ebb_free(block);
}

static void release(void *block) {
    if (LIKELY(atomic_load_explicit(&malloc_is_ours, memory_order_relaxed)))
        ebb_free(block);
    else
        release_with_care(block);
}

void dallocx(void *block, int flags) {
    (void)flags;
    release(block);
}

void sdallocx(void *block, size_t size, int flags) {
    (void)size;
    (void)flags;
    release(block);
}

size_t nallocx(size_t size, int flags) {
    return ebb_compat_sure_size(size, alignment_of(flags));
}

size_t tc_nallocx(size_t size, int flags) {
    return ebb_compat_sure_size(size, alignment_of(flags));
}
