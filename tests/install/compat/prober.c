/* Links no allocator, and finds out which one it runs on in the ways that libraries do. */
#include <dlfcn.h>
#include <stdint.h>

#include "check.h"

#define WEAK __attribute__((weak))

WEAK int mallctl(const char *name, void *old, size_t *old_size, void *given, size_t given_size);
WEAK void sdallocx(void *block, size_t size, int flags);

#ifdef OWN_MALLOC
static _Alignas(16) char arena[MIB];
static size_t used, frees;

void *malloc(size_t size) {
    used += (size + 15) / 16 * 16;
    return arena + sizeof arena - used;
}

void free(void *block) {
    frees += block != NULL;
}
#endif

#ifdef WRAPPED_MALLOC
WEAK void *tc_malloc(size_t size);

void *malloc(size_t size) {
    return tc_malloc(size);
}

void free(void *block) {
    if (block)
        sdallocx(block, 0, 0);
}
#endif

/* folly: malloc is jemalloc's if it moves the thread's count of bytes. */
static bool counts_as_jemalloc(void) {
    const volatile uint64_t *count = NULL;
    size_t size = sizeof count;
    if (mallctl("thread.allocatedp", &count, &size, NULL, 0) != 0)
        return false;
    const uint64_t before = *count;
    free(malloc(1));
    return *count != before;
}

int main(void) {
    printf("folly: %s\n", counts_as_jemalloc() ? "jemalloc" : "another");
    /* folly's sign of Google's tcmalloc. */
    CHECK(!dlsym(RTLD_DEFAULT, "MallocExtension_Internal_GetNumericProperty"));

    /* MariaDB shows the version without looking at the result. */
    const char *version = NULL;
    size_t size = sizeof version;
    mallctl("version", &version, &size, NULL, 0);
    puts(version);

    for (int i = 0; i < 3; i++)
        sdallocx(malloc(100), 100, 0);
#ifdef OWN_MALLOC
    CHECK(frees >= 3);
#endif
    return 0;
}
