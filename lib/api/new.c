/* C++'s operators new and delete, written in C so that no program has to load libstdc++ for them.
 *
 * The standard defines most forms in terms of the basic ones, which a program may replace. So a
 * derived form calls its basic form through the dynamic linker, unless that is known to be ours.
 * The nothrow forms of new must catch an exception. They are left to the C++ library, which
 * defines them in terms of these.
 */
#include <dlfcn.h>
#include <ebbmalloc.h>

#include "api/calls.h"
#include "base/fault.h"

/* Weak, so that the compiler assumes nothing about which definition a call reaches. */
#define OPERATOR(name) __asm__(name) __attribute__((weak, visibility("default")))

void *cxx_new(size_t size) OPERATOR("_Znwm");
void *cxx_new_array(size_t size) OPERATOR("_Znam");
void *cxx_new_aligned(size_t size, size_t alignment) OPERATOR("_ZnwmSt11align_val_t");
void cxx_delete(void *block) OPERATOR("_ZdlPv");
void cxx_delete_sized(void *block, size_t size) OPERATOR("_ZdlPvm");
void cxx_delete_array(void *block) OPERATOR("_ZdaPv");
void cxx_delete_array_sized(void *block, size_t size) OPERATOR("_ZdaPvm");
void cxx_delete_aligned(void *block, size_t alignment) OPERATOR("_ZdlPvSt11align_val_t");

typedef void (*procedure)(void);
typedef procedure (*handler_getter)(void);

#define GET_NEW_HANDLER "_ZSt15get_new_handlerv"
#define THROW_BAD_ALLOC "_ZSt17__throw_bad_allocv"
procedure cxx_get_new_handler(void) OPERATOR(GET_NEW_HANDLER);
void cxx_throw_bad_alloc(void) OPERATOR(THROW_BAD_ALLOC);

/* A C program may have loaded its C++ library later, out of our sight, along with the caller. */
static procedure find_late(const char *name, const void *caller) {
    Dl_info info = {0};
    const char *const libraries[] = {dladdr(caller, &info) ? info.dli_fname : NULL,
                                     "libstdc++.so.6", "libc++.so.1"};
    procedure found = NULL;
    for (size_t i = 0; i < COUNT_OF(libraries) && !found; i++) {
        void *const library = dlopen(libraries[i], RTLD_LAZY | RTLD_NOLOAD);
        if (library) {
            *(void **)&found = dlsym(library, name);
            dlclose(library);
        }
    }
    return found;
}

static COLD void *handle_failure(size_t size, size_t alignment, const void *caller) {
    const handler_getter get_handler = cxx_get_new_handler
                                           ? cxx_get_new_handler
                                           : (handler_getter)find_late(GET_NEW_HANDLER, caller);
    for (procedure handler = NULL; get_handler && (handler = get_handler());) {
        handler();
        void *const block = ebb_aligned_alloc(alignment, size);
        if (block)
            return block;
    }
    const procedure throw_bad_alloc =
        cxx_throw_bad_alloc ? cxx_throw_bad_alloc : find_late(THROW_BAD_ALLOC, caller);
    if (throw_bad_alloc)
        throw_bad_alloc();
    ebb_die("ebbmalloc: operator new failed for %zu bytes, with no C++ library to throw", size);
}

static NOINLINE void *new_slowly(size_t size, size_t alignment, const void *caller) {
    void *const block = ebb_allocate(size, alignment, caller);
    return LIKELY(block) ? block : handle_failure(size, alignment, caller);
}

static NOINLINE void *attend_new(size_t size, void *popped, size_t alignment, const void *caller) {
    void *const block = ebb_attend(size, popped, alignment, caller);
    return LIKELY(block) ? block : handle_failure(size, alignment, caller);
}

static ALWAYS_INLINE void *fast_new(size_t size) {
    return pop_or_call(size, MIN_ALIGNMENT, NULL, new_slowly, attend_new);
}

ENTRY_POINT void *cxx_new(size_t size) {
    return fast_new(size);
}

ENTRY_POINT void cxx_delete(void *block) {
    fast_free(block);
}

/* Set before any other constructor runs, and constant from then on. */
static bool basic_forms_are_ours;

ENTRY_POINT void *cxx_new_array(size_t size) {
    return LIKELY(basic_forms_are_ours) ? fast_new(size) : cxx_new(size);
}

static ALWAYS_INLINE void delete_by(void (*basic_form)(void *), void *block) {
    if (LIKELY(basic_forms_are_ours))
        fast_free(block);
    else
        basic_form(block);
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

void *cxx_new_aligned(size_t size, size_t alignment) {
    void *const block = call_aligned_alloc(alignment, size);
    return LIKELY(block) ? block : handle_failure(size, alignment, CALLER);
}

void cxx_delete_aligned(void *block, size_t alignment) {
    (void)alignment;
    fast_free(block);
}

/* These name our own definitions, whatever the program defines. */
static void our_delete(void *block) __attribute__((alias("_ZdlPv")));
static void our_delete_array(void *block) __attribute__((alias("_ZdaPv")));
static void *our_new(size_t size) __attribute__((alias("_Znwm")));

__attribute__((constructor(101))) static void look_for_replacements(void) {
    /* Volatile, or the compiler would take an alias and its target to be equal. */
    void *(*volatile const new_in_use)(size_t) = cxx_new;
    void (*volatile const delete_in_use)(void *) = cxx_delete;
    void (*volatile const delete_array_in_use)(void *) = cxx_delete_array;
    basic_forms_are_ours = new_in_use == our_new && delete_in_use == our_delete &&
                           delete_array_in_use == our_delete_array;
}
