/* Calls of libc's that allocate, and that mimalloc replaces with ones that bypass malloc. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "bridge.h"

/* glibc's own, under their second names. They call malloc. */
char *__strdup(const char *text);
char *__strndup(const char *text, size_t most);

EXPORTED char *strdup(const char *text) {
    return __strdup(text);
}

EXPORTED char *strndup(const char *text, size_t most) {
    return __strndup(text, most);
}

EXPORTED void *reallocarray(void *block, size_t count, size_t size) {
    size_t total = 0;
    if (!__builtin_mul_overflow(count, size, &total))
        return realloc(block, total);
    errno = ENOMEM;
    return NULL;
}
