/* A library that is linked with -z initfirst. The loader honours that for one library, the last
 * to be loaded, so this one takes it from the heap: calls then come before its constructor. */
#include <features.h>
#include <stdbool.h>

#ifdef __GLIBC__

/* Before glibc 2.34 there is nothing to take: libpthread has the flag, and the heap does not. */
bool rival_has_started = !__GLIBC_PREREQ(2, 34);

__attribute__((constructor)) static void start(void) {
    rival_has_started = true;
}

#else

/* musl ignores the flag, and starts the library that is linked first. */
bool rival_has_started;
__attribute__((weak)) void run_preinit_array(void);

__attribute__((constructor)) static void start(void) {
    rival_has_started = true;
    run_preinit_array();
}

#endif
