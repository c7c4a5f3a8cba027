/* musl 1.2.2 or later, which has no macro to name it. Since that version its loader has a heap of
 * its own, and a child of fork may start threads. */
#include "os/libc.h"

#ifndef __GLIBC__

#include <link.h>
#include <stdio.h>
#include <unistd.h>

#include "base/lone.h"

/* Where a FILE has its lock: negative while it needs none, or else its holder's id or 0. */
#define STREAM_LOCK_OFFSET 140

static const _Atomic int *lock_of(FILE *stream) {
    return (const void *)((const char *)stream + STREAM_LOCK_OFFSET);
}

/* Relaxed: only this thread's own changes are looked for. */
static int holder_of(FILE *stream) {
    return atomic_load_explicit(lock_of(stream), memory_order_relaxed);
}

/* musl does not say whether there have been threads, but it has to switch on the standard streams'
 * locks before it starts the first. The layout is private, so it is tried out on standard error.
 * That switches its lock on, so standard input's is the one to watch. */
void ebb_musl_watch_for_threads(void) {
    if (holder_of(stderr) != -1)
        return;
    flockfile(stderr);
    const bool is_the_lock = holder_of(stderr) == gettid();
    funlockfile(stderr);
    if (is_the_lock && holder_of(stderr) == 0)
        ebb_lone_mark = lock_of(stdin);
}

/* Debian's musl-gcc links an unwinder that was built for glibc. It calls these without a check, but
 * names them weakly, which would not draw them into a static program. */
__attribute__((used)) static void (*const for_unwinder[])(void) = {
    (void (*)(void))pthread_once, (void (*)(void))pthread_mutex_lock,
    (void (*)(void))pthread_mutex_unlock};

/* It also asks glibc's loader for this. */
struct found_object {
    uint64_t flags;
    uintptr_t start, end, link_map, unwind_table;
};

static int find_unwind_table(struct dl_phdr_info *image, size_t size, void *argument) {
    struct found_object *const found = argument;
    bool is_inside = false;
    (void)size;
    found->unwind_table = 0;
    for (size_t i = 0; i < image->dlpi_phnum; i++) {
        const ElfW(Phdr) *const segment = &image->dlpi_phdr[i];
        const uintptr_t start = image->dlpi_addr + segment->p_vaddr;
        is_inside |= segment->p_type == PT_LOAD && found->start - start < segment->p_memsz;
        if (segment->p_type == PT_GNU_EH_FRAME)
            found->unwind_table = start;
    }
    return is_inside;
}

__attribute__((weak)) int _dl_find_object(void *address, struct found_object *found);

int _dl_find_object(void *address, struct found_object *found) {
    *found = (struct found_object){.start = (uintptr_t)address, .end = (uintptr_t)address + 1};
    return dl_iterate_phdr(find_unwind_table, found) ? 0 : -1;
}

#endif
