/* gperftools' forms of new. They are apart from its other calls, so that a static C program takes
 * in none of api/cxx.c. They never call the operators, which programs define in terms of them. */
#include "api/cxx.h"
#include "compat/compat.h"

#define PLAIN_ALIGNMENT _Alignof(max_align_t)

static void *new_plain(size_t size) {
    void *const block = ebb_malloc(size);
    return block ? block
                 : ebb_cxx_retry_or_throw(size, PLAIN_ALIGNMENT, __builtin_return_address(0));
}

static void *new_aligned(size_t size, size_t alignment) {
    void *const block = ebb_aligned_alloc(alignment, size);
    return block ? block : ebb_cxx_retry_or_throw(size, alignment, __builtin_return_address(0));
}

static void *new_aligned_nothrow(size_t size, size_t alignment) {
    void *const block = ebb_aligned_alloc(alignment, size);
    return block ? block
                 : ebb_cxx_catching(ebb_cxx_retry, size, alignment, __builtin_return_address(0));
}

static void *new_nothrow(size_t size) {
    return new_aligned_nothrow(size, PLAIN_ALIGNMENT);
}

/* The tag of a nothrow form comes last, and is never looked at. */
#define FORMS(suffix, form)                                                                        \
    COMPAT_API __typeof__(form) tc_new##suffix __attribute__((alias(#form)));                      \
    COMPAT_API __typeof__(form) tc_newarray##suffix __attribute__((alias(#form)))

FORMS(, new_plain);
FORMS(_nothrow, new_nothrow);
FORMS(_aligned, new_aligned);
FORMS(_aligned_nothrow, new_aligned_nothrow);
