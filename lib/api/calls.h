/* The rules of each allocation call, shared by its ebb_ name and its libc name. They are inlined
 * into both, so CALLER is the program's own return address. */
#ifndef EBB_API_CALLS_H
#define EBB_API_CALLS_H

#include <errno.h>

#include "api/fast.h"
#include "os/kernel.h"

/* Starts a fast path on a cache line, so that it spans as few as it can. */
#define ENTRY_POINT __attribute__((aligned(CACHE_LINE)))

static ALWAYS_INLINE void *fail_with(int error) {
    errno = error;
    return NULL;
}

static ALWAYS_INLINE void *call_calloc(size_t count, size_t size) {
    size_t total = 0;
    if (UNLIKELY(__builtin_mul_overflow(count, size, &total)))
        return fail_with(ENOMEM);
    if (UNLIKELY(total > MAX_SMALL_BYTES))
        return ebb_allocate_order(&(struct order){.heap = ebb_entered,
                                                  .size = total,
                                                  .alignment = MIN_ALIGNMENT,
                                                  .caller = CALLER,
                                                  .wants_zeros = true});
    void *const block = fast_allocate(total, MIN_ALIGNMENT, CALLER);
    return LIKELY(block) ? memset(block, 0, total) : NULL;
}

/* Interpreters such as Lua allocate by realloc alone. */
static ALWAYS_INLINE void *call_realloc(void *block, size_t size) {
    return block ? ebb_resize(block, size, CALLER) : fast_malloc(size);
}

/* `alignment` is a power of two. */
static ALWAYS_INLINE void *allocate_aligned(size_t alignment, size_t size) {
    alignment = max_size(alignment, MIN_ALIGNMENT);
    if (UNLIKELY(size > MAX_SMALL_BYTES || !is_staggerable(size, alignment)))
        return ebb_allocate(size, alignment, CALLER);
    return fast_allocate(align_up(max_size(size, 1), alignment), alignment, CALLER);
}

static ALWAYS_INLINE void *call_aligned_alloc(size_t alignment, size_t size) {
    return LIKELY(is_power_of_two(alignment)) ? allocate_aligned(alignment, size)
                                              : fail_with(EINVAL);
}

static ALWAYS_INLINE int call_posix_memalign(void **result, size_t alignment, size_t size) {
    if (UNLIKELY(!is_power_of_two(alignment) || alignment < sizeof(void *)))
        return EINVAL;
    void *const block = allocate_aligned(alignment, size);
    if (UNLIKELY(!block))
        return ENOMEM;
    *result = block;
    return 0;
}

static ALWAYS_INLINE void *call_memalign(size_t alignment, size_t size) {
    if (UNLIKELY(alignment > SIZE_MAX / 2 + 1))
        return fail_with(EINVAL);
    return allocate_aligned(power_of_two_above(max_size(alignment, 1)), size);
}

static ALWAYS_INLINE void *call_valloc(size_t size) {
    return allocate_aligned(ebb_kernel_page_size(), size);
}

static ALWAYS_INLINE void *call_pvalloc(size_t size) {
    const size_t page = ebb_kernel_page_size();
    return size > MAX_BLOCK_BYTES ? fail_with(ENOMEM)
                                  : allocate_aligned(page, align_up(max_size(size, 1), page));
}

static ALWAYS_INLINE size_t call_usable_size(const void *block) {
    const struct unit *const unit = map_unit(block);
    const size_t offset = LIKELY(unit) ? unit_bin(unit) : 0;
    if (LIKELY(is_plain_block(unit, offset, block)))
        return ebb_classes[class_of_bin(offset)].size;
    return block ? ebb_identify(block, "size of a freed block", false).usable : 0;
}

#endif
