#include "api/cxx.h"

#include <dlfcn.h>
#include <ebbmalloc.h>
#include <link.h>
#include <string.h>
#include <unwind.h>

#include "base/fault.h"

typedef void procedure(void);
typedef procedure *handler_getter(void);
typedef void *catch_opener(void *exception);

#define GET_NEW_HANDLER "_ZSt15get_new_handlerv"
#define THROW_BAD_ALLOC "_ZSt17__throw_bad_allocv"
#define BEGIN_CATCH "__cxa_begin_catch"
#define END_CATCH "__cxa_end_catch"
procedure *cxx_get_new_handler(void) CXX_SYMBOL(GET_NEW_HANDLER);
void cxx_throw_bad_alloc(void) CXX_SYMBOL(THROW_BAD_ALLOC);
void *cxx_begin_catch(void *exception) CXX_SYMBOL(BEGIN_CATCH);
void cxx_end_catch(void) CXX_SYMBOL(END_CATCH);

static int match_runtime(struct dl_phdr_info *image, size_t size, void *path) {
    (void)size;
    if (!strstr(image->dlpi_name, "/libstdc++.so") && !strstr(image->dlpi_name, "/libc++.so"))
        return 0;
    *(const char **)path = image->dlpi_name;
    return 1;
}

static procedure *find_in(const char *path, const char *name) {
    procedure *found = NULL;
    void *const library = path ? dlopen(path, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    if (library) {
        *(void **)&found = dlsym(library, name);
        dlclose(library);
    }
    return found;
}

/* A C program may have loaded its C++ library later, out of our sight, along with the caller or
 * inside it. With musl, a thread whose look-up has failed can leave a lock held when it ends, and
 * the next fork hangs. So there a guess is made only if there is nothing else to throw with. */
static procedure *find_late(const char *name, const void *caller) {
    const char *runtime = NULL;
    dl_iterate_phdr(match_runtime, (void *)&runtime);
    Dl_info info = {0};
    const bool may_guess = EBB_GLIBC || (!runtime && strcmp(name, GET_NEW_HANDLER) != 0);
    procedure *const found =
        may_guess && dladdr(caller, &info) ? find_in(info.dli_fname, name) : NULL;
    return found ? found : find_in(runtime, name);
}

void *ebb_cxx_retry(size_t size, size_t alignment, const void *caller) {
    handler_getter *const get_handler = cxx_get_new_handler
                                            ? cxx_get_new_handler
                                            : (handler_getter *)find_late(GET_NEW_HANDLER, caller);
    for (procedure *handler = NULL; get_handler && (handler = get_handler());) {
        handler();
        void *const block = ebb_aligned_alloc(alignment, size);
        if (block)
            return block;
    }
    return NULL;
}

void *ebb_cxx_retry_or_throw(size_t size, size_t alignment, const void *caller) {
    void *const block = ebb_cxx_retry(size, alignment, caller);
    if (block)
        return block;
    procedure *const throw_bad_alloc =
        cxx_throw_bad_alloc ? cxx_throw_bad_alloc : find_late(THROW_BAD_ALLOC, caller);
    if (throw_bad_alloc)
        throw_bad_alloc();
    ebb_die("ebbmalloc: operator new failed for %zu bytes, with no C++ library to throw", size);
}

/* An empty catch block: the runtime stops counting the exception as uncaught, and destroys it. */
static void discard(struct _Unwind_Exception *exception) {
    const void *const thrower = (const void *)(uintptr_t)exception->exception_cleanup;
    catch_opener *const begin =
        cxx_begin_catch ? cxx_begin_catch : (catch_opener *)find_late(BEGIN_CATCH, thrower);
    procedure *const end = cxx_end_catch ? cxx_end_catch : find_late(END_CATCH, thrower);
    if (begin && end) {
        begin(exception);
        end();
    } else {
        _Unwind_DeleteException(exception);
    }
}

/* The unwinder asks a frame's personality routine what to do with an exception there. This one
 * claims every exception but a thread's cancellation. It names no landing pad, so the frame resumes
 * as if its call had returned. It must leave `context` alone, whose layout only the program's
 * unwinder knows: the one that this library links is a private copy. */
__attribute__((used)) static _Unwind_Reason_Code
catch_everything(int version, _Unwind_Action actions, _Unwind_Exception_Class language,
                 struct _Unwind_Exception *exception, struct _Unwind_Context *context) {
    (void)version;
    (void)language;
    (void)context;
    if (actions & _UA_SEARCH_PHASE)
        return _URC_HANDLER_FOUND;
    if (actions & _UA_FORCE_UNWIND)
        return _URC_CONTINUE_UNWIND;
    discard(exception);
    return _URC_INSTALL_CONTEXT;
}

/* returns_twice tells the compiler that a jump may land after a call of this, as after setjmp. So
 * it is never a tail call, and the place is marked for processors that check branch targets. */
__attribute__((returns_twice)) static NOINLINE void store_result(cxx_attempt *attempt, size_t size,
                                                                 size_t alignment,
                                                                 const void *caller,
                                                                 void *volatile *result) {
    *result = attempt(size, alignment, caller);
}

NOINLINE void *ebb_cxx_catching(cxx_attempt *attempt, size_t size, size_t alignment,
                                const void *caller) {
    /* 0x1b: the routine's address is given in four bytes, relative to the unwind table. */
    __asm__(".cfi_personality 0x1b, catch_everything");
    void *volatile result = NULL;
    store_result(attempt, size, alignment, caller, &result);
    return result;
}
