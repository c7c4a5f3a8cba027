/* Finds a request its place: resident pages first and then address space, each the page heap's own
 * and then another's.
 *
 * A borrowed run stays the lender's and goes back to it. Threads that take turns thus share one
 * heap's memory, however many shards there are. A heap whose lock is contended lends nothing, so
 * threads that work at the same time soon have memory of their own.
 */
#include "pages/growth.h"
#include "pages/pages.h"
#include "pages/space.h"

struct page_heaps ebb_page_heaps;

void ebb_pages_open(struct page_heap *heap, bool is_of_shard) {
    ebb_regions_lock();
    /* Relaxed: the lock orders its writers. The releases pair with the acquires in heap.h. */
    heap->next = atomic_load_explicit(&ebb_page_heaps.first, memory_order_relaxed);
    atomic_store_explicit(&ebb_page_heaps.first, heap, memory_order_release);
    ebb_regions_unlock();
    if (!is_of_shard)
        return;
    ebb_page_heaps.of_shard[shard_count()] = heap;
    atomic_store_explicit(&ebb_page_heaps.shards, shard_count() + 1, memory_order_release);
}

static bool is_dense(const struct request *request) {
    return request->purpose == PURPOSE_DENSE;
}

/* The place at this address, unless it is taken or doesn't suit. Blank pages are for dense blocks:
 * others would keep them resident for nothing. */
static struct spot place_at(struct region *region, const char *start,
                            const struct request *request) {
    const size_t offset = (uintptr_t)start - (uintptr_t)region->base;
    if (!start || request->size > region->size || offset > region->size - request->size)
        return (struct spot){0};
    const struct extent pages = {region->base + offset, request->size};
    const struct makeup makeup = ebb_space_makeup(region, pages);
    if (makeup.used > 0 || (makeup.blank > 0 && region->is_dense && !is_dense(request)))
        return (struct spot){0};
    return (struct spot){region, pages, pages.size - makeup.idle};
}

/* A pinnable block would break the huge page that it lands on. */
static struct spot find_idle(struct page_heap *heap, const struct request *request) {
    for (size_t others = 0; others < (request->purpose == PURPOSE_PINNABLE ? 1 : 2); others++) {
        LIST_EACH (at, &heap->regions) {
            struct region *const region = region_of(at);
            if (space_longest(region, PAGES_IDLE) < request->size ||
                (region->is_dense != is_dense(request)) != others)
                continue;
            char *const start =
                ebb_space_find(region, PAGES_IDLE, request->size, request->alignment);
            const struct spot place = start && !others
                                          ? (struct spot){region, {start, request->size}, 0}
                                          : place_at(region, start, request);
            if (place.region)
                return place;
        }
    }
    return (struct spot){0};
}

/* The best place that starts or ends with a region's longest row of idle pages. */
static struct spot find_partly_idle(struct page_heap *heap, const struct request *request) {
    struct spot best = {.fresh = request->size - request->size / 4};
    if (request->alignment > PAGE_BYTES)
        return best;
    LIST_EACH (at, &heap->regions) {
        struct region *const region = region_of(at);
        const size_t longest = space_longest(region, PAGES_IDLE);
        if (longest >= request->size || request->size - longest >= best.fresh ||
            (region->is_dense && request->purpose == PURPOSE_PINNABLE))
            continue;
        char *const start = ebb_space_find(region, PAGES_IDLE, longest, PAGE_BYTES);
        struct spot place = place_at(region, start, request);
        if (!place.region)
            place = place_at(region, (char *)((uintptr_t)start + longest - request->size), request);
        best = place.region ? place : best;
    }
    return best;
}

/* `room` more bytes must be free behind it. */
static struct spot find_free(struct page_heap *heap, const struct request *request, size_t room,
                             bool in_any_region) {
    LIST_EACH (at, &heap->regions) {
        struct region *const region = region_of(at);
        const struct extent pages = {
            region->is_dense == is_dense(request) || in_any_region
                ? ebb_space_find(region, PAGES_FREE, request->size + room, request->alignment)
                : NULL,
            request->size};
        if (pages.start)
            return (struct spot){region, pages, pages.size - ebb_space_makeup(region, pages).idle};
    }
    return (struct spot){0};
}

enum loan { LOAN_OF_IDLE, LOAN_OF_FREE, LOAN_IN_DESPAIR };

static bool might_lend(const struct page_heap *lender, const struct request *request,
                       enum loan loan) {
    const size_t has =
        loan == LOAN_OF_IDLE
            ? excess(load_count(&lender->idle), is_dense(request) ? 0 : load_count(&lender->blank))
            : excess(load_count(&lender->reserved), load_count(&lender->used));
    return has >= request->size &&
           (loan == LOAN_IN_DESPAIR ||
            (lender != request->pages && !is_contended(&lender->contention)));
}

/* It starts with the heap that lent last. The caller holds no heap's lock. */
static struct spot borrow(const struct request *request, enum loan loan) {
    const size_t shards = request->pages->source.map ? 0 : shard_count();
    const size_t first = load_count(&request->pages->lender);
    size_t asked = 0;
    for (size_t i = 0; i < shards && (loan != LOAN_OF_IDLE || asked < NEIGHBOURS_ASKED); i++) {
        struct page_heap *const lender = ebb_page_heaps.of_shard[(first + i) % shards];
        if (!might_lend(lender, request, loan))
            continue;
        if (loan != LOAN_OF_IDLE)
            heap_lock(lender);
        else if (!heap_try(lender))
            continue;
        asked++;
        set_count(&request->pages->lender, first + i);
        const struct spot place = loan == LOAN_OF_IDLE
                                      ? find_idle(lender, request)
                                      : find_free(lender, request, 0, loan == LOAN_IN_DESPAIR);
        if (place.region)
            return place;
        heap_unlock(lender);
    }
    return (struct spot){0};
}

/* A growing block asks for as much again behind it, which other growing ones then leave alone. One
 * that grows in small steps wants that more than idle pages. It borrows nothing, or those of other
 * threads would land right there. */
static struct spot find_existing(const struct request *request) {
    struct page_heap *const heap = request->pages;
    heap_lock(heap);
    struct spot place = is_creeping(request) ? (struct spot){0} : find_idle(heap, request);
    if (!place.region && !request->copied && shard_count() > 1) {
        heap_unlock(heap);
        if ((place = borrow(request, LOAN_OF_IDLE)).region)
            return place;
        heap_lock(heap);
    }
    if (!place.region && !is_creeping(request))
        place = find_partly_idle(heap, request);
    if (!place.region)
        place = find_free(heap, request, request->copied ? request->size : 0, false);
    if (place.region)
        return place;
    heap_unlock(heap);
    return request->copied ? place : borrow(request, LOAN_OF_FREE);
}

static struct spot find_in_new_region(const struct request *request) {
    heap_lock(request->pages);
    /* The search rounds an aligned size up to units, and leaves room to align it further. */
    const size_t least =
        align_up(request->size, UNIT_BYTES) + excess(request->alignment, UNIT_BYTES);
    struct region *const region = ebb_region_create(request->pages, least, is_dense(request));
    if (region)
        return (struct spot){
            region,
            {ebb_space_find(region, PAGES_FREE, request->size, request->alignment), request->size},
            request->size};
    heap_unlock(request->pages);
    return borrow(request, LOAN_IN_DESPAIR);
}

struct spot ebb_pages_find(struct request *request) {
    const struct spot place = find_existing(request);
    const size_t fresh = place.region ? place.fresh : request->size;
    request->refusal = REFUSED_BY_KERNEL;
    if (fresh == 0 || ebb_growth_admit(request, fresh))
        return place.region ? place : find_in_new_region(request);
    if (place.region)
        heap_unlock(place.region->heap);
    return (struct spot){0};
}
