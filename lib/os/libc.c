#include "os/libc.h"

#include <link.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

/* A thread's descriptor in glibc has room for the values of the keys below this. */
#define FIRST_ALLOCATING_KEY 32

/* glibc's own. The last is what pthread_atfork calls, with the handle of the image whose end
 * removes the handlers. */
const char *gnu_get_libc_version(void);
void _IO_list_lock(void);
void _IO_list_unlock(void);
int __register_atfork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void),
                      void *image);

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

bool ebb_loader_may_unload_us(void) {
    const ElfW(Phdr) *const segments = segments_of(&__ehdr_start);
    if ((uintptr_t)segments == getauxval(AT_PHDR))
        return false;
    for (size_t i = 0; i < __ehdr_start.e_phnum; i++) {
        if (segments[i].p_type != PT_DYNAMIC)
            continue;
        for (const ElfW(Dyn) *entry =
                 (const void *)((uintptr_t)&__ehdr_start + segments[i].p_vaddr);
             entry->d_tag != DT_NULL; entry++)
            if (entry->d_tag == DT_FLAGS_1 && (entry->d_un.d_val & DF_1_NODELETE))
                return false;
    }
    return true;
}

static int add_tls(struct dl_phdr_info *image, size_t size, void *total) {
    (void)size;
    for (size_t i = 0; i < image->dlpi_phnum; i++) {
        /* glibc may pad for the alignment at both ends, and once more around the whole. */
        if (image->dlpi_phdr[i].p_type == PT_TLS)
            *(size_t *)total += image->dlpi_phdr[i].p_memsz + 4 * image->dlpi_phdr[i].p_align;
    }
    return 0;
}

size_t ebb_loader_tls_bytes(void) {
    size_t total = 0;
    dl_iterate_phdr(add_tls, &total);
    return total;
}
