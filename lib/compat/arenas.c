/* Stores here are releases and loads acquires, so that whoever finds an arena, its heap or its
 * hooks also sees what they hold. */
#include "compat/arenas.h"

#include <errno.h>
#include <string.h>

#include "base/fault.h"
#include "base/text.h"
#include "compat/compat.h"
#include "os/kernel.h"
#include "os/mapping.h"

/* mallocx's flags have room for no more. */
#define MAX_ARENAS 4095

struct extent_hooks {
    void *(*alloc)(struct extent_hooks *hooks, void *wanted, size_t size, size_t alignment,
                   bool *is_zeroed, bool *is_committed, unsigned arena);
    struct other_hooks {
        bool (*dalloc)(struct extent_hooks *hooks, void *start, size_t size, bool is_committed,
                       unsigned arena);
        void (*optional[7])(void);
    } others;
};

/* It is never freed, so no reader needs a lock. */
struct arena {
    _Atomic(struct extent_hooks *) hooks; /* NULL while its number is free */
    _Atomic(ebb_heap *) heap;
    uint32_t number;
    struct figures figures;
};

static _Atomic(struct arena *) arenas[MAX_ARENAS] COLD_DATA;
static _Atomic uint32_t highest;

static void *map_extent(struct extent_hooks *hooks, void *wanted, size_t size, size_t alignment,
                        bool *is_zeroed, bool *is_committed, unsigned arena) {
    (void)hooks, (void)arena;
    *is_zeroed = *is_committed = true;
    return wanted ? NULL : ebb_os_map(size, max_size(alignment, ebb_kernel_page_size()));
}

static bool unmap_extent(struct extent_hooks *hooks, void *start, size_t size, bool is_committed,
                         unsigned arena) {
    (void)hooks, (void)is_committed, (void)arena;
    ebb_os_unmap(start, size);
    return false;
}

static struct extent_hooks usual_hooks = {.alloc = map_extent, .others.dalloc = unmap_extent};

/* The heap purges and unmaps by itself, which would wreck a pool that other hooks look after. */
static bool can_honour(const struct extent_hooks *hooks) {
    if (hooks->alloc && memcmp(&hooks->others, &usual_hooks.others, sizeof hooks->others) == 0)
        return true;
    ebb_complain("an arena's extent hooks must be a copy of the ones it had, with another alloc");
    return false;
}

static void *map_by_hook(size_t size, size_t alignment, void *context) {
    struct arena *const arena = context;
    struct extent_hooks *const hooks = atomic_load_explicit(&arena->hooks, memory_order_acquire);
    return hooks->alloc(hooks, NULL, size, alignment, &(bool){true}, &(bool){true}, arena->number);
}

static struct arena *arena_at(size_t number) {
    return number < MAX_ARENAS ? atomic_load_explicit(&arenas[number], memory_order_acquire) : NULL;
}

uint32_t ebb_arenas_count(void) {
    return 1 + atomic_load_explicit(&highest, memory_order_acquire);
}

ebb_heap *ebb_arena_heap(size_t number) {
    struct arena *const arena = arena_at(number);
    return arena ? atomic_load_explicit(&arena->heap, memory_order_acquire) : NULL;
}

struct figures *ebb_arena_figures(size_t number) {
    return ebb_arena_heap(number) ? &arena_at(number)->figures : NULL;
}

uint32_t ebb_arena_of(const ebb_heap *heap) {
    const struct arena *const arena = ebb_compat_context_of(heap, map_by_hook);
    return arena ? arena->number : 0;
}

/* NULL if there is no memory. */
static struct arena *provide(uint32_t number) {
    struct arena *present = arena_at(number);
    struct arena *const fresh = present ? NULL : ebb_heap_calloc(NULL, 1, sizeof *fresh);
    if (!fresh)
        return present;
    fresh->number = number;
    if (atomic_compare_exchange_strong(&arenas[number], &present, fresh))
        return fresh;
    ebb_free(fresh);
    return present;
}

static struct arena *claim(struct extent_hooks *hooks) {
    for (uint32_t number = 1; number < MAX_ARENAS; number++) {
        struct arena *const arena = provide(number);
        struct extent_hooks *none = NULL;
        if (!arena)
            break;
        atomic_compare_exchange_strong(&highest, &(uint32_t){number - 1}, number);
        if (atomic_compare_exchange_strong(&arena->hooks, &none, hooks))
            return arena;
    }
    return NULL;
}

int ebb_arena_create(struct extent_hooks *hooks, uint32_t *number) {
    if (hooks && !can_honour(hooks))
        return EINVAL;
    struct arena *const arena = claim(hooks ? hooks : &usual_hooks);
    if (!arena)
        return EAGAIN;
    char name[EBB_HEAP_NAME_MAX + 1];
    struct text text = text_to_buffer(name, sizeof name);
    ebb_text_format(&text, "arena.%u", arena->number);
    ebb_text_finish(&text);
    ebb_heap *const heap = ebb_heap_create_from(name, NULL, map_by_hook, arena);
    if (!heap) {
        atomic_store_explicit(&arena->hooks, NULL, memory_order_release);
        return EAGAIN;
    }
    ebb_figures_clear(&arena->figures);
    atomic_store_explicit(&arena->heap, heap, memory_order_release);
    *number = arena->number;
    return 0;
}

int ebb_arena_swap_hooks(size_t number, struct extent_hooks *next, struct extent_hooks **former) {
    *former = &usual_hooks;
    if (!ebb_arena_heap(number))
        return number == 0 && !next ? 0 : EFAULT;
    if (next && !can_honour(next))
        return EINVAL;
    _Atomic(struct extent_hooks *) *const hooks = &arena_at(number)->hooks;
    *former = next ? atomic_exchange_explicit(hooks, next, memory_order_acq_rel)
                   : atomic_load_explicit(hooks, memory_order_acquire);
    return 0;
}

int ebb_arena_reset(size_t number, bool ends) {
    ebb_heap *const heap = ebb_arena_heap(number);
    if (!heap)
        return EFAULT;
    if (!(ends ? ebb_heap_destroy : ebb_heap_reset)(heap)) {
        /* Threads have been in it. Nothing can go wrong if they have left, and left nothing. */
        if (!ebb_compat_is_deserted(heap))
            return EFAULT;
        if (ends)
            ebb_heap_close(heap);
    }
    if (ends) {
        atomic_store_explicit(&arena_at(number)->heap, NULL, memory_order_release);
        atomic_store_explicit(&arena_at(number)->hooks, NULL, memory_order_release);
    }
    return 0;
}
