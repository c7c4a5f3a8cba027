/* What differs between C libraries. glibc.c and musl.c each define all of this, for their own.
 *
 * Two small differences lie in the layer below, which needs them: base/lone.h and ebb_error_words.
 */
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

/* As pthread_atfork, but the handlers stay for as long as their code does. */
void ebb_libc_at_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void));

/* Waits for whoever holds the lock on the list of stdio streams. It may allocate. */
void ebb_libc_await_streams(void);

/* Whether a seccomp filter that was made for this system may kill for close_range. */
bool ebb_libc_predates_close_range(void);

#endif
