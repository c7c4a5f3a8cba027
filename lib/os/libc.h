/* What the heap needs of the C library and its dynamic loader, be they glibc's or musl's. One more
 * difference between the two lies in the layer below, which needs it: base/lone.h. */
#ifndef EBB_OS_LIBC_H
#define EBB_OS_LIBC_H

#include <pthread.h>

#include "base/build.h"

/* For the first constructor, with its third argument. Returns the environment. */
char *const *ebb_libc_start(char *const *argument);

/* Whether pthread_setspecific may allocate for this key. */
bool ebb_libc_key_allocates(pthread_key_t key);

/* Whether the code at `caller` may be the loader, with its tables half updated. pthread_create
 * reads them. */
bool ebb_libc_is_loader(const void *caller);

/* What glibc's pthread_atfork calls, with the handle of the image whose end removes the handlers.
 */
int __register_atfork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void),
                      void *image);

/* As pthread_atfork, but the handlers stay for as long as their code does. */
void ebb_libc_at_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void));

/* Waits for whoever holds the lock on the list of stdio streams. It may allocate. */
void ebb_libc_await_streams(void);

/* Whether a seccomp filter that was made for this system may kill for close_range. */
bool ebb_libc_predates_close_range(void);

/* Words for an error number. strerror may allocate, to translate. */
const char *ebb_error_words(int error);

/* Whether this code is linked into the program itself. */
bool ebb_loader_has_us_in_program(void);

/* Whether dlclose can unmap this code: true in a plugin that links the static library. */
bool ebb_loader_may_unload_us(void);

/* The function of libc's, or of another library's, that ours of this name stands in for. NULL in a
 * static program. Until it is `known`, this takes a lock of the loader's. */
void *ebb_loader_find_next(_Atomic(void *) *known, const char *name);

/* For start-up, ahead of the next two. */
void ebb_libc_prepare_for_threads(void);

/* What libc takes out of a new thread's stack, for static TLS above all. */
size_t ebb_libc_share_of_stack(const pthread_attr_t *attributes);

/* Whether a thread is in dl_iterate_phdr. dlopen waits for that with a lock held that
 * pthread_create needs, so a thread that is started then might never come. */
bool ebb_loader_is_walked(void);

/* musl.c, for ebb_libc_start. */
void ebb_musl_watch_for_threads(void);

#endif
