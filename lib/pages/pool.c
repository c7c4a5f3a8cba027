#include "pages/pool.h"

#include "base/bits.h"
#include "os/mapping.h"
#include "pages/usage.h"

/* The largest page size, so that a slab is whole pages everywhere. */
#define SLAB_BYTES (64 * KIB)

struct slab {
    _Alignas(CACHE_LINE) struct link link;
    void *free;   /* items given back, linked through their first word */
    size_t cut;   /* bytes handed out at least once, with this header */
    size_t taken; /* items */
    bool full;
};

/* Slabs are mapped a few at a time. */
#define STOCK_SLABS 4

/* The address of the next slab that is mapped and unused, plus how many of those there are. Acquire
 * and release only show a sanitizer that they were mapped before they were used. */
static _Atomic uintptr_t stock;

static void restock(const char *slabs, size_t count) {
    const uintptr_t old =
        atomic_exchange_explicit(&stock, (uintptr_t)slabs + count, memory_order_acq_rel);
    if (old % SLAB_BYTES > 0)
        ebb_metadata_unmap((void *)align_down(old, SLAB_BYTES), old % SLAB_BYTES * SLAB_BYTES);
}

static void *new_slab(void) {
    uintptr_t next = atomic_load_explicit(&stock, memory_order_relaxed);
    while (next % SLAB_BYTES > 0)
        if (atomic_compare_exchange_weak_explicit(&stock, &next, next + SLAB_BYTES - 1,
                                                  memory_order_acquire, memory_order_relaxed))
            return (void *)align_down(next, SLAB_BYTES);
    char *const slabs = ebb_metadata_map(STOCK_SLABS * SLAB_BYTES, SLAB_BYTES);
    if (slabs)
        restock(slabs + SLAB_BYTES, STOCK_SLABS - 1);
    return slabs;
}

void ebb_pool_stock(const struct pool *pool, size_t bytes) {
    if (pool->roomy.first)
        ebb_os_populate((char *)CONTAINER_OF(pool->roomy.first, struct slab, link), SLAB_BYTES);
    const size_t count = bytes / SLAB_BYTES + STOCK_SLABS;
    char *const slabs = count > atomic_load_explicit(&stock, memory_order_relaxed) % SLAB_BYTES
                            ? ebb_metadata_map(count * SLAB_BYTES, SLAB_BYTES)
                            : NULL;
    if (!slabs)
        return;
    ebb_os_populate(slabs, count * SLAB_BYTES);
    restock(slabs, count);
}

static size_t touched(const struct slab *slab) {
    return align_up(slab->cut, PAGE_BYTES);
}

void *ebb_pool_take(struct pool *pool, size_t size) {
    if (!pool->roomy.first) {
        struct slab *const fresh = new_slab();
        if (!fresh)
            return NULL;
        ebb_gauge_add(GAUGE_METADATA, PAGE_BYTES);
        fresh->cut = sizeof *fresh;
        list_push_front(&pool->roomy, &fresh->link);
    }
    struct slab *const slab = CONTAINER_OF(pool->roomy.first, struct slab, link);
    void *item = slab->free;
    if (item) {
        slab->free = *(void **)item;
    } else {
        item = (char *)slab + slab->cut;
        const size_t before = touched(slab);
        slab->cut += size;
        if (touched(slab) > before)
            ebb_gauge_add(GAUGE_METADATA, touched(slab) - before);
    }
    slab->taken++;
    slab->full = !slab->free && slab->cut + size > SLAB_BYTES;
    if (slab->full)
        list_remove(&pool->roomy, &slab->link);
    return item;
}

void ebb_pool_give(struct pool *pool, void *item) {
    struct slab *const slab = (void *)((char *)item - (uintptr_t)item % SLAB_BYTES);
    *(void **)item = slab->free;
    slab->free = item;
    if (slab->full)
        list_push_front(&pool->roomy, &slab->link);
    slab->full = false;
    if (--slab->taken == 0) {
        list_remove(&pool->roomy, &slab->link);
        list_push_back(&pool->roomy, &slab->link);
    }
}

void ebb_pool_shrink(struct pool *pool) {
    while (pool->roomy.first) {
        struct slab *const slab = CONTAINER_OF(list_last(&pool->roomy), struct slab, link);
        if (slab->taken > 0)
            break;
        const size_t bytes = touched(slab);
        list_remove(&pool->roomy, &slab->link);
        if (!ebb_metadata_unmap(slab, SLAB_BYTES)) {
            list_push_back(&pool->roomy, &slab->link);
            break;
        }
        gauge_subtract(GAUGE_METADATA, bytes);
    }
}
