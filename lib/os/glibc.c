#include "os/libc.h"

#ifdef __GLIBC__

#include <gnu/libc-version.h>
#include <string.h>

#include "os/loader.h"

/* A thread's descriptor has room for the values of the keys below this. */
#define FIRST_ALLOCATING_KEY 32

void _IO_list_lock(void);
void _IO_list_unlock(void);

/* What pthread_atfork calls, with the handle of the image whose end removes the handlers. */
int __register_atfork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void),
                      void *image);

/* Constructors get the arguments of main, and may run before environ is set. */
char *const *ebb_libc_start(char *const *argument) {
    return argument;
}

bool ebb_libc_key_allocates(pthread_key_t key) {
    return key >= FIRST_ALLOCATING_KEY;
}

bool ebb_libc_is_loader(const void *caller) {
    return ebb_loader_contains(caller);
}

void ebb_libc_at_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void)) {
    /* exit removes an image's handlers, even between the two halves of another thread's fork. */
    if (ebb_loader_may_unload_us())
        pthread_atfork(before, in_parent, in_child);
    else
        __register_atfork(before, in_parent, in_child, NULL);
}

void ebb_libc_await_streams(void) {
    _IO_list_lock();
    _IO_list_unlock();
}

/* From 2.34 on glibc makes the call itself, so the filters for such a system's services know it. */
bool ebb_libc_predates_close_range(void) {
    return strverscmp(gnu_get_libc_version(), "2.34") < 0;
}

#endif
