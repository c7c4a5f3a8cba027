#include "os/libc.h"

#include <dlfcn.h>
#include <link.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "base/bits.h"
#include "os/confinement.h"
#include "os/task.h"

/* A thread's descriptor in glibc has room for the values of the keys below this. */
#define FIRST_ALLOCATING_KEY 32

/* glibc's own. The last two are private, so only a static program is linked to them. */
const char *gnu_get_libc_version(void);
void _IO_list_lock(void);
void _IO_list_unlock(void);
INTERNAL __attribute__((weak)) size_t __pthread_get_minstack(const pthread_attr_t *attributes);
extern INTERNAL __attribute__((weak)) pthread_mutex_t _dl_load_write_lock;

/* Written at start-up, before any thread of ours exists. Each may be NULL. */
static __typeof__(__pthread_get_minstack) *least_stack;
static const pthread_mutex_t *walk_lock; /* what dl_iterate_phdr holds */

/* The linker's name for the header of the image that this code is in. */
extern INTERNAL const ElfW(Ehdr) __ehdr_start;

static const ElfW(Phdr) * segments_of(const ElfW(Ehdr) * header) {
    return (const void *)((uintptr_t)header + header->e_phoff);
}

/* glibc's constructors get the arguments of main, and may run before environ is set. musl's get
 * none. */
char *const *ebb_libc_start(char *const *argument) {
    if (EBB_GLIBC)
        return argument;
    ebb_musl_watch_for_threads();
    return environ;
}

bool ebb_libc_key_allocates(pthread_key_t key) {
    return EBB_GLIBC && key >= FIRST_ALLOCATING_KEY;
}

/* exit removes an image's handlers, even between the two halves of another thread's fork. musl
 * unloads nothing, and removes no handler. */
void ebb_libc_at_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void)) {
    if (EBB_GLIBC && !ebb_loader_may_unload_us())
        __register_atfork(before, in_parent, in_child, NULL);
    else
        pthread_atfork(before, in_parent, in_child);
}

void ebb_libc_await_streams(void) {
    if (EBB_GLIBC) {
        _IO_list_lock();
        _IO_list_unlock();
        return;
    }
    /* musl's lock has no name, but opening a stream takes it. */
    char byte = 0;
    FILE *const stream = fmemopen(&byte, sizeof byte, "r");
    if (stream)
        (void)fclose(stream);
}

/* From 2.34 on glibc makes the call itself, so the filters for such a system's services know it.
 * musl never does. But the filters that it meets are those of containers, which answer an unknown
 * call with an error. */
bool ebb_libc_predates_close_range(void) {
    return EBB_GLIBC && strverscmp(gnu_get_libc_version(), "2.34") < 0;
}

const char *ebb_error_words(int error) {
#if __GLIBC_PREREQ(2, 32)
    const char *const words = strerrordesc_np(error);
#elif !defined(__GLIBC__)
    const char *const words = strerror(error);
#else
    const char *const words = error < sys_nerr ? sys_errlist[error] : NULL;
#endif
    return words ? words : "unknown error";
}

/* musl's loader has all of libc in its image, and only the rest of that calls malloc. */
bool ebb_libc_is_loader(const void *caller) {
    const ElfW(Ehdr) *const loader = EBB_GLIBC ? (const void *)getauxval(AT_BASE) : NULL;
    for (size_t i = 0; loader && i < loader->e_phnum; i++) {
        const ElfW(Phdr) *const segment = &segments_of(loader)[i];
        if (segment->p_type == PT_LOAD &&
            (uintptr_t)caller - (uintptr_t)loader - segment->p_vaddr < segment->p_memsz)
            return true;
    }
    return false;
}

/* What our image's dynamic section has under a tag, or 0. */
static uint64_t own_tag(int64_t tag) {
    const ElfW(Phdr) *const segments = segments_of(&__ehdr_start);
    const uintptr_t bias = __ehdr_start.e_type == ET_DYN ? (uintptr_t)&__ehdr_start : 0;
    for (size_t i = 0; i < __ehdr_start.e_phnum; i++)
        for (const ElfW(Dyn) *entry = (const void *)(bias + segments[i].p_vaddr);
             segments[i].p_type == PT_DYNAMIC && entry->d_tag != DT_NULL; entry++)
            if (entry->d_tag == tag)
                return entry->d_un.d_val;
    return 0;
}

bool ebb_loader_has_us_in_program(void) {
    return (uintptr_t)segments_of(&__ehdr_start) == getauxval(AT_PHDR);
}

bool ebb_loader_may_unload_us(void) {
    return !ebb_loader_has_us_in_program() && !(own_tag(DT_FLAGS_1) & DF_1_NODELETE);
}

/* Relaxed: every thread finds the same address, of code that was there before. */
void *ebb_loader_find_next(_Atomic(void *) *known, const char *name) {
    void *next = atomic_load_explicit(known, memory_order_relaxed);
    /* In a static program, dlsym would leave an error for the program to find. */
    if (next || own_tag(DT_NEEDED) == 0)
        return next;
    next = dlsym(RTLD_NEXT, name);
    /* Then libc comes ahead of this library. */
    if (!next)
        next = dlsym(RTLD_DEFAULT, name);
    atomic_store_explicit(known, next, memory_order_relaxed);
    return next;
}

/* The loader does not export its locks. But this runs in a walk, so the one that is wanted is a
 * recursive mutex in the loader's data that is held once. Inside dlopen another comes before it. */
static int find_walk_lock(struct dl_phdr_info *image, size_t size, void *id) {
    /* The kernel gives no address if the loader was run as a command. */
    const bool is_loader = getauxval(AT_BASE) ? image->dlpi_addr == getauxval(AT_BASE)
                                              : strstr(image->dlpi_name, "/ld-") != NULL;
    (void)size;
    for (size_t i = 0; is_loader && i < image->dlpi_phnum; i++) {
        const ElfW(Phdr) *const segment = &image->dlpi_phdr[i];
        const uintptr_t start = image->dlpi_addr + segment->p_vaddr;
        for (uintptr_t at = align_up(start, _Alignof(pthread_mutex_t));
             segment->p_type == PT_LOAD && (segment->p_flags & PF_W) &&
             at + sizeof(pthread_mutex_t) <= start + segment->p_memsz;
             at += _Alignof(pthread_mutex_t)) {
            /* Its public layout: a futex, the count, the owner, the users and the kind. */
            const int *const words = (const void *)at;
            if (words[2] == *(long *)id && words[1] == 1 && words[4] == PTHREAD_MUTEX_RECURSIVE)
                walk_lock = (const void *)at;
        }
    }
    return 0;
}

void ebb_libc_prepare_for_threads(void) {
    if (!EBB_GLIBC)
        return;
    static _Atomic(void *) found;
    *(void **)&least_stack = ebb_loader_find_next(&found, "__pthread_get_minstack");
    if (!least_stack)
        least_stack = __pthread_get_minstack;
    walk_lock = &_dl_load_write_lock;
    if (!walk_lock && !ebb_is_confined())
        dl_iterate_phdr(find_walk_lock, &(long){ebb_task_id()});
}

size_t ebb_libc_share_of_stack(const pthread_attr_t *attributes) {
    return least_stack ? least_stack(attributes) : 0;
}

/* Relaxed: the caller sees its own hold, and another's may begin at any moment anyway. */
bool ebb_loader_is_walked(void) {
    return walk_lock && __atomic_load_n((const int *)walk_lock, __ATOMIC_RELAXED) != 0;
}
