/* Stands in for tracers and sandboxes that wrap libc's calls and allocate in their wrappers. */
#undef _FORTIFY_SOURCE
#undef _FILE_OFFSET_BITS

#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

_Atomic size_t nosy_allocations;

static void *allocate_and_find(const char *name) {
    /* A size for the thread cache, and one that needs a lock. */
    free(calloc(1, 100));
    free(malloc(3 << 20));
    nosy_allocations++;
    return dlsym(RTLD_NEXT, name);
}

#define WRAP(type, name, parameters, ...)                                                          \
    type name parameters {                                                                         \
        __typeof__(name) *next;                                                                    \
        *(void **)&next = allocate_and_find(#name);                                                \
        return next(__VA_ARGS__);                                                                  \
    }

/* No test creates a file with this library loaded, so the mode is not passed on. */
WRAP(int, open, (const char *path, int flags, ...), path, flags, 0)
WRAP(int, openat, (int at, const char *path, int flags, ...), at, path, flags, 0)
WRAP(ssize_t, read, (int fd, void *buffer, size_t size), fd, buffer, size)
WRAP(int, close, (int fd), fd)
WRAP(void *, mmap, (void *at, size_t size, int access, int flags, int fd, off_t offset), at, size,
     access, flags, fd, offset)
WRAP(int, munmap, (void *at, size_t size), at, size)
WRAP(int, mprotect, (void *at, size_t size, int access), at, size, access)
WRAP(int, madvise, (void *at, size_t size, int advice), at, size, advice)
WRAP(char *, getenv, (const char *name), name)
WRAP(char *, secure_getenv, (const char *name), name)
WRAP(long, sysconf, (int name), name)
WRAP(int, clock_gettime, (clockid_t clock, struct timespec *now), clock, now)
WRAP(int, pthread_setspecific, (pthread_key_t key, const void *value), key, (void *)value)
WRAP(int, pthread_create,
     (pthread_t * thread, const pthread_attr_t *attributes, void *(*body)(void *), void *argument),
     thread, attributes, body, argument)

#ifdef __GLIBC__
WRAP(int, open64, (const char *path, int flags, ...), path, flags, 0)
WRAP(void *, mmap64, (void *at, size_t size, int access, int flags, int fd, off64_t offset), at,
     size, access, flags, fd, offset)
#endif
