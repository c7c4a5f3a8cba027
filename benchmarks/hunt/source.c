#include "hunt/source.h"

#include <dlfcn.h>

#include "harness/blocks.h"
#include "hunt/load.h"

#define MALLOC_ALIGNMENT 16
/* jemalloc's flag. The bits below it hold the alignment's logarithm. */
#define MALLOCX_ZERO 0x40

struct heap;

static void *(*mallocx)(size_t size, int flags);
static struct heap *(*heap_create)(const char *name, const char *options);
static struct heap *(*heap_enter)(struct heap *heap);
static void *(*heap_malloc)(struct heap *heap, size_t size);
static void (*heap_close)(struct heap *heap);
static bool (*heap_destroy)(struct heap *heap);

/* NULL if the load or the allocator has none. */
static struct heap **heaps;
/* A heap that has been entered can't be destroyed, so one that will be is named in each call. */
static _Thread_local struct heap *named;

/* ISO C has no conversion from dlsym's result to a function's address. */
static bool look_up(void *function, const char *name) {
    const void *const address = dlsym(RTLD_DEFAULT, name);
    memcpy(function, &address, sizeof address);
    return address != NULL;
}

void source_prepare(void) {
    look_up(&mallocx, "mallocx");
    if (load.heaps == 0 || !look_up(&heap_create, "ebb_heap_create"))
        return;
    if (!look_up(&heap_enter, "ebb_heap_enter") || !look_up(&heap_malloc, "ebb_heap_malloc") ||
        !look_up(&heap_close, "ebb_heap_close") || !look_up(&heap_destroy, "ebb_heap_destroy"))
        fail("the allocator has only some of the calls for named heaps");
    heaps = table_map(load.heaps, sizeof(struct heap *));
}

void source_open_heaps(void) {
    for (size_t index = 0; heaps != NULL && index < load.heaps; index++)
        heaps[index] = must(heap_create("hunt", NULL));
}

bool source_frees_at_once(void) {
    return heaps != NULL && load.ending == ENDING_DESTROY;
}

void source_end_heaps(bool blocks_are_held) {
    for (size_t index = 0; heaps != NULL && index < load.heaps; index++)
        if (blocks_are_held || !source_frees_at_once())
            heap_close(heaps[index]);
        else if (!heap_destroy(heaps[index]))
            fail("a heap that was never entered could not be destroyed");
}

void source_enter(uint64_t choice) {
    if (source_frees_at_once())
        named = heaps[choice % load.heaps];
    else if (heaps != NULL)
        heap_enter(heaps[choice % load.heaps]);
}

void source_leave(void) {
    if (heaps != NULL)
        heap_enter(NULL);
}

static void *aligned(void *block, size_t alignment) {
    if (((uintptr_t)must(block) & (alignment - 1)) != 0)
        fail("a block is not aligned");
    return block;
}

void *source_allocate(size_t size) {
    if (named != NULL)
        return aligned(heap_malloc(named, size), MALLOC_ALIGNMENT);
    if (load.call == CALL_CALLOC && load.align != 0 && mallocx != NULL)
        return aligned(mallocx(size, MALLOCX_ZERO | __builtin_ctzll(load.align)), load.align);
    if (load.call == CALL_CALLOC)
        return aligned(calloc(1, size), MALLOC_ALIGNMENT);
    if (load.align == 0)
        return aligned(malloc(size), MALLOC_ALIGNMENT);
    void *block = NULL;
    return aligned(posix_memalign(&block, load.align, size) == 0 ? block : NULL, load.align);
}
