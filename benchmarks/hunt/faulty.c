/* glibc's malloc with the one fault that EBB_OPTIONS names, for testing the judge. Its named heaps
 * only watch how they are used. The loads that test it have one thread. */
#include <malloc.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define WASTE_FACTOR 3
#define DAMAGE_PERIOD 1000

struct heap {
    bool was_entered;
};

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void __libc_free(void *block);

struct heap *ebb_heap_create(const char *name, const char *options);
struct heap *ebb_heap_enter(struct heap *heap);
void *ebb_heap_malloc(struct heap *heap, size_t size);
void ebb_heap_close(struct heap *heap);
bool ebb_heap_destroy(struct heap *heap);

static struct heap *entered;

static bool has(const char *fault) {
    const char *const named = getenv("EBB_OPTIONS");
    return named != NULL && strcmp(named, fault) == 0;
}

static void *wasteful(size_t size) {
    void *const block = __libc_malloc(WASTE_FACTOR * size);
    return block == NULL ? NULL : memset(block, 1, WASTE_FACTOR * size);
}

void *malloc(size_t size) {
    static size_t count;
    static char *last;
    if (has("waste") || (has("waste-in-heaps") && entered != NULL))
        return wasteful(size);
    if (has("damage") && ++count % DAMAGE_PERIOD == 0)
        last[8] = 0;
    if (has("pester"))
        madvise(NULL, 0, MADV_NORMAL);
    if (has("crash") && ++count == DAMAGE_PERIOD)
        abort();
    return last = __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    return has("dirty") ? __libc_malloc(count * size) : __libc_calloc(count, size);
}

void free(void *block) {
    const size_t page = (size_t)sysconf(_SC_PAGESIZE);
    if (has("purge") && malloc_usable_size(block) > 4 * page)
        madvise((char *)block + 2 * page - (uintptr_t)block % page,
                malloc_usable_size(block) - 4 * page, MADV_DONTNEED);
    if (!has("hoard"))
        __libc_free(block);
}

void *realloc(void *block, size_t size) {
    if (block == NULL || !(has("copy") || has("forget")))
        return __libc_realloc(block, size);
    void *const moved = __libc_calloc(1, size);
    const size_t old_size = malloc_usable_size(block);
    if (moved == NULL)
        return NULL;
    if (has("copy"))
        memcpy(moved, block, old_size < size ? old_size : size);
    __libc_free(block);
    return moved;
}

struct heap *ebb_heap_create(const char *name, const char *options) {
    (void)name, (void)options;
    return __libc_calloc(1, sizeof(struct heap));
}

struct heap *ebb_heap_enter(struct heap *heap) {
    struct heap *const left = entered;
    entered = heap;
    if (heap != NULL)
        heap->was_entered = true;
    return left;
}

void *ebb_heap_malloc(struct heap *heap, size_t size) {
    (void)heap;
    return has("waste-in-heaps") ? wasteful(size) : __libc_malloc(size);
}

void ebb_heap_close(struct heap *heap) {
    __libc_free(heap);
}

/* It frees no block, so a load that relies on it keeps them all. */
bool ebb_heap_destroy(struct heap *heap) {
    return !heap->was_entered;
}
