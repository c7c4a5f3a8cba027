/* C++'s operators new and delete, written in C so that no program has to load libstdc++ for them.
 *
 * All twenty are here, or an allocator that the program links would supply the rest from its own
 * heap. The standard defines most forms in terms of simpler ones, which a program may replace. So
 * a derived form calls its basis through the dynamic linker, unless that is known to be ours.
 */
#include "api/calls.h"
#include "api/cxx.h"

#define ALIGNED "St11align_val_t"
#define NOTHROW "RKSt9nothrow_t"

void *cxx_new(size_t size) CXX_SYMBOL("_Znwm");
void *cxx_new_array(size_t size) CXX_SYMBOL("_Znam");
void *cxx_new_aligned(size_t size, size_t alignment) CXX_SYMBOL("_Znwm" ALIGNED);
void *cxx_new_array_aligned(size_t size, size_t alignment) CXX_SYMBOL("_Znam" ALIGNED);
void cxx_delete(void *block) CXX_SYMBOL("_ZdlPv");
void cxx_delete_array(void *block) CXX_SYMBOL("_ZdaPv");
void cxx_delete_aligned(void *block, size_t alignment) CXX_SYMBOL("_ZdlPv" ALIGNED);
void cxx_delete_array_aligned(void *block, size_t alignment) CXX_SYMBOL("_ZdaPv" ALIGNED);

/* No other form is defined in terms of these. */
void *cxx_new_nothrow(size_t size, const void *tag) CXX_SYMBOL("_Znwm" NOTHROW);
void *cxx_new_array_nothrow(size_t size, const void *tag) CXX_SYMBOL("_Znam" NOTHROW);
void *cxx_new_aligned_nothrow(size_t size, size_t alignment, const void *tag)
    CXX_SYMBOL("_Znwm" ALIGNED NOTHROW);
void *cxx_new_array_aligned_nothrow(size_t size, size_t alignment, const void *tag)
    CXX_SYMBOL("_Znam" ALIGNED NOTHROW);
void cxx_delete_sized(void *block, size_t size) CXX_SYMBOL("_ZdlPvm");
void cxx_delete_array_sized(void *block, size_t size) CXX_SYMBOL("_ZdaPvm");
void cxx_delete_nothrow(void *block, const void *tag) CXX_SYMBOL("_ZdlPv" NOTHROW);
void cxx_delete_array_nothrow(void *block, const void *tag) CXX_SYMBOL("_ZdaPv" NOTHROW);
void cxx_delete_aligned_sized(void *block, size_t size, size_t alignment)
    CXX_SYMBOL("_ZdlPvm" ALIGNED);
void cxx_delete_array_aligned_sized(void *block, size_t size, size_t alignment)
    CXX_SYMBOL("_ZdaPvm" ALIGNED);
void cxx_delete_aligned_nothrow(void *block, size_t alignment, const void *tag)
    CXX_SYMBOL("_ZdlPv" ALIGNED NOTHROW);
void cxx_delete_array_aligned_nothrow(void *block, size_t alignment, const void *tag)
    CXX_SYMBOL("_ZdaPv" ALIGNED NOTHROW);

/* Whether the program has replaced none of the bases without an alignment, or none of those with
 * one. Set before any other constructor runs, and constant from then on. */
static bool plain_forms_are_ours, aligned_forms_are_ours;

static NOINLINE void *new_slowly(size_t size, size_t alignment, const void *caller) {
    void *const block = ebb_allocate(size, alignment, caller);
    return LIKELY(block) ? block : ebb_cxx_retry_or_throw(size, alignment, caller);
}

static NOINLINE void *attend_new(size_t size, void *popped, size_t alignment, const void *caller) {
    void *const block = ebb_attend(size, popped, alignment, caller);
    return LIKELY(block) ? block : ebb_cxx_retry_or_throw(size, alignment, caller);
}

static ALWAYS_INLINE void *fast_new(size_t size) {
    return pop_or_call(size, MIN_ALIGNMENT, NULL, new_slowly, attend_new);
}

static ALWAYS_INLINE void *fast_new_aligned(size_t size, size_t alignment) {
    void *const block = call_aligned_alloc(alignment, size);
    return LIKELY(block) ? block : ebb_cxx_retry_or_throw(size, alignment, CALLER);
}

ENTRY_POINT void *cxx_new(size_t size) {
    return fast_new(size);
}

ENTRY_POINT void *cxx_new_array(size_t size) {
    return LIKELY(plain_forms_are_ours) ? fast_new(size) : cxx_new(size);
}

void *cxx_new_aligned(size_t size, size_t alignment) {
    return fast_new_aligned(size, alignment);
}

void *cxx_new_array_aligned(size_t size, size_t alignment) {
    return LIKELY(aligned_forms_are_ours) ? fast_new_aligned(size, alignment)
                                          : cxx_new_aligned(size, alignment);
}

static void *try_new(size_t size, size_t alignment, const void *caller) {
    (void)caller;
    return alignment ? cxx_new_aligned(size, alignment) : cxx_new(size);
}

static void *try_new_array(size_t size, size_t alignment, const void *caller) {
    (void)caller;
    return alignment ? cxx_new_array_aligned(size, alignment) : cxx_new_array(size);
}

static ALWAYS_INLINE void *new_nothrow_by(cxx_attempt *basis, size_t size) {
    if (UNLIKELY(!plain_forms_are_ours))
        return ebb_cxx_catching(basis, size, 0, CALLER);
    void *const block = fast_malloc(size);
    return LIKELY(block) ? block : ebb_cxx_catching(ebb_cxx_retry, size, MIN_ALIGNMENT, CALLER);
}

static ALWAYS_INLINE void *new_aligned_nothrow_by(cxx_attempt *basis, size_t size,
                                                  size_t alignment) {
    if (UNLIKELY(!aligned_forms_are_ours))
        return ebb_cxx_catching(basis, size, alignment, CALLER);
    void *const block = call_aligned_alloc(alignment, size);
    return LIKELY(block) ? block : ebb_cxx_catching(ebb_cxx_retry, size, alignment, CALLER);
}

void *cxx_new_nothrow(size_t size, const void *tag) {
    (void)tag;
    return new_nothrow_by(try_new, size);
}

void *cxx_new_array_nothrow(size_t size, const void *tag) {
    (void)tag;
    return new_nothrow_by(try_new_array, size);
}

void *cxx_new_aligned_nothrow(size_t size, size_t alignment, const void *tag) {
    (void)tag;
    return new_aligned_nothrow_by(try_new, size, alignment);
}

void *cxx_new_array_aligned_nothrow(size_t size, size_t alignment, const void *tag) {
    (void)tag;
    return new_aligned_nothrow_by(try_new_array, size, alignment);
}

ENTRY_POINT void cxx_delete(void *block) {
    fast_free(block);
}

void cxx_delete_aligned(void *block, size_t alignment) {
    (void)alignment;
    fast_free(block);
}

/* The forms that compilers call all the time are spared the jump to their basis. */
static ALWAYS_INLINE void delete_by(void (*basis)(void *), void *block) {
    if (LIKELY(plain_forms_are_ours))
        fast_free(block);
    else
        basis(block);
}

ENTRY_POINT void cxx_delete_sized(void *block, size_t size) {
    (void)size;
    delete_by(cxx_delete, block);
}

ENTRY_POINT void cxx_delete_array(void *block) {
    delete_by(cxx_delete, block);
}

void cxx_delete_array_sized(void *block, size_t size) {
    (void)size;
    delete_by(cxx_delete_array, block);
}

void cxx_delete_nothrow(void *block, const void *tag) {
    (void)tag;
    cxx_delete(block);
}

void cxx_delete_array_nothrow(void *block, const void *tag) {
    (void)tag;
    cxx_delete_array(block);
}

void cxx_delete_array_aligned(void *block, size_t alignment) {
    cxx_delete_aligned(block, alignment);
}

void cxx_delete_aligned_sized(void *block, size_t size, size_t alignment) {
    (void)size;
    cxx_delete_aligned(block, alignment);
}

void cxx_delete_array_aligned_sized(void *block, size_t size, size_t alignment) {
    (void)size;
    cxx_delete_array_aligned(block, alignment);
}

void cxx_delete_aligned_nothrow(void *block, size_t alignment, const void *tag) {
    (void)tag;
    cxx_delete_aligned(block, alignment);
}

void cxx_delete_array_aligned_nothrow(void *block, size_t alignment, const void *tag) {
    (void)tag;
    cxx_delete_array_aligned(block, alignment);
}

/* These name our own definitions, whatever the program defines. */
static void *our_new(size_t size) __attribute__((alias("_Znwm")));
static void *our_new_array(size_t size) __attribute__((alias("_Znam")));
static void *our_new_aligned(size_t size, size_t alignment) __attribute__((alias("_Znwm" ALIGNED)));
static void *our_new_array_aligned(size_t size, size_t alignment)
    __attribute__((alias("_Znam" ALIGNED)));
static void our_delete(void *block) __attribute__((alias("_ZdlPv")));
static void our_delete_array(void *block) __attribute__((alias("_ZdaPv")));

/* Volatile, or the compiler would take an alias and its target to be equal. */
static bool is_same(uintptr_t in_use, uintptr_t ours) {
    const volatile uintptr_t opaque = in_use;
    return opaque == ours;
}

#define IS_OURS(form) is_same((uintptr_t)cxx_##form, (uintptr_t)our_##form)

__attribute__((constructor(101))) static void look_for_replacements(void) {
    plain_forms_are_ours =
        IS_OURS(new) && IS_OURS(new_array) && IS_OURS(delete) && IS_OURS(delete_array);
    aligned_forms_are_ours = IS_OURS(new_aligned) && IS_OURS(new_array_aligned);
}
