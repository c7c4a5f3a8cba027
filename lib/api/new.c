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

/* Exports our_FORM as an operator. cxx_FORM is then that operator as the dynamic linker finds it,
 * which may be the program's. Operators with the same basis share a definition, and a size or
 * nothrow tag that comes last is never looked at. */
#define EXPORT(form, symbol) EXPORT_AS(form, form, symbol)
#define EXPORT_AS(name, form, symbol)                                                              \
    __typeof__(our_##form) cxx_##name CXX_SYMBOL(symbol) __attribute__((alias("our_" #form)))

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

static ENTRY_POINT void *our_new(size_t size) {
    return fast_new(size);
}
EXPORT(new, "_Znwm");

static ENTRY_POINT void *our_new_array(size_t size) {
    return LIKELY(plain_forms_are_ours) ? fast_new(size) : cxx_new(size);
}
EXPORT(new_array, "_Znam");

static void *our_new_aligned(size_t size, size_t alignment) {
    return fast_new_aligned(size, alignment);
}
EXPORT(new_aligned, "_Znwm" ALIGNED);

static void *our_new_array_aligned(size_t size, size_t alignment) {
    return LIKELY(aligned_forms_are_ours) ? fast_new_aligned(size, alignment)
                                          : cxx_new_aligned(size, alignment);
}
EXPORT(new_array_aligned, "_Znam" ALIGNED);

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

static void *our_new_nothrow(size_t size) {
    return new_nothrow_by(try_new, size);
}
EXPORT(new_nothrow, "_Znwm" NOTHROW);

static void *our_new_array_nothrow(size_t size) {
    return new_nothrow_by(try_new_array, size);
}
EXPORT(new_array_nothrow, "_Znam" NOTHROW);

static void *our_new_aligned_nothrow(size_t size, size_t alignment) {
    return new_aligned_nothrow_by(try_new, size, alignment);
}
EXPORT(new_aligned_nothrow, "_Znwm" ALIGNED NOTHROW);

static void *our_new_array_aligned_nothrow(size_t size, size_t alignment) {
    return new_aligned_nothrow_by(try_new_array, size, alignment);
}
EXPORT(new_array_aligned_nothrow, "_Znam" ALIGNED NOTHROW);

static ENTRY_POINT void our_delete(void *block) {
    fast_free(block);
}
EXPORT(delete, "_ZdlPv");

/* The forms that compilers call all the time are spared the jump to their basis. */
static ALWAYS_INLINE void delete_by(void (*basis)(void *), void *block) {
    if (LIKELY(plain_forms_are_ours))
        fast_free(block);
    else
        basis(block);
}

static ENTRY_POINT void our_delete_array(void *block) {
    delete_by(cxx_delete, block);
}
EXPORT(delete_array, "_ZdaPv");
EXPORT_AS(delete_sized, delete_array, "_ZdlPvm");
EXPORT_AS(delete_nothrow, delete_array, "_ZdlPv" NOTHROW);

static ENTRY_POINT void our_delete_array_sized(void *block) {
    delete_by(cxx_delete_array, block);
}
EXPORT(delete_array_sized, "_ZdaPvm");
EXPORT_AS(delete_array_nothrow, delete_array_sized, "_ZdaPv" NOTHROW);

static void our_delete_aligned(void *block, size_t alignment) {
    (void)alignment;
    fast_free(block);
}
EXPORT(delete_aligned, "_ZdlPv" ALIGNED);

static void our_delete_array_aligned(void *block, size_t alignment) {
    cxx_delete_aligned(block, alignment);
}
EXPORT(delete_array_aligned, "_ZdaPv" ALIGNED);
EXPORT_AS(delete_aligned_nothrow, delete_array_aligned, "_ZdlPv" ALIGNED NOTHROW);

static void our_delete_array_aligned_nothrow(void *block, size_t alignment) {
    cxx_delete_array_aligned(block, alignment);
}
EXPORT(delete_array_aligned_nothrow, "_ZdaPv" ALIGNED NOTHROW);

static void our_delete_aligned_sized(void *block, size_t size, size_t alignment) {
    (void)size;
    cxx_delete_aligned(block, alignment);
}
EXPORT(delete_aligned_sized, "_ZdlPvm" ALIGNED);

static void our_delete_array_aligned_sized(void *block, size_t size, size_t alignment) {
    (void)size;
    cxx_delete_array_aligned(block, alignment);
}
EXPORT(delete_array_aligned_sized, "_ZdaPvm" ALIGNED);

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
