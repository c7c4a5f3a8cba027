/* What a page heap borrows from others before it grows.
 *
 * A borrowed run stays the lender's and goes back to it, so free space always merges. Threads that
 * take turns thus share one heap's memory, however many shards there are. A heap whose lock is
 * contended lends nothing, so threads that work at the same time soon have memory of their own.
 */
#include "pages/heap.h"

/* Heaps whose free pages are searched for one request. */
#define WARM_TRIES 4

static bool lends_to(const struct page_heap *lender, const struct page_heap *heap) {
    return lender != heap && (lender->shard == heap->shard || !is_contended(&lender->contention));
}

/* Searches start with the heap that lent last. */
static struct page_heap *lender_number(const struct page_heap *heap, uint32_t number) {
    return heap_number((atomic_load_explicit(&heap->lender, memory_order_relaxed) + number) %
                       heap_count());
}

static struct fit accept_from(struct page_heap *heap, const struct page_heap *lender,
                              struct fit fit) {
    atomic_store_explicit(&heap->lender, (uint32_t)lender->shard * HEAP_KINDS + lender->kind,
                          memory_order_relaxed);
    return fit;
}

struct fit ebb_borrow_warm(struct page_heap *heap, const struct request *request, struct fit own) {
    /* Blank pages are for dense blocks: others would keep them resident for nothing. */
    const bool takes_blank = heap->kind == HEAP_DENSE;
    uint32_t asked = 0;
    for (size_t tries = 0; asked < heap_count() && tries < WARM_TRIES; asked++) {
        struct page_heap *const lender = lender_number(heap, asked);
        if (excess(load_count(&lender->ledger.idle),
                   takes_blank ? 0 : load_count(&lender->ledger.blank)) < request->size / 2 ||
            !lends_to(lender, heap) || !heap_try(lender))
            continue;
        tries++;
        const struct fit fit = ebb_fit_find(&lender->runs, true, request->size, request->alignment);
        if (fit.run && fit.fresh <= (own.run ? own.fresh : request->size) / 2 &&
            (takes_blank || ebb_ledger_blank_bytes(fit.run->region, fit.start, request->size) == 0))
            return accept_from(heap, lender, fit);
        heap_unlock(lender);
    }
    return accept_from(heap, lender_number(heap, asked), own);
}

struct fit ebb_borrow_cold(struct page_heap *heap, const struct request *request,
                           bool is_desperate) {
    for (uint32_t asked = 0; asked < heap_count(); asked++) {
        struct page_heap *const lender = lender_number(heap, asked);
        if (load_count(&lender->regions.reserved) <
                load_count(&lender->ledger.used) + request->size ||
            !(is_desperate || (lender->kind == heap->kind && lends_to(lender, heap))))
            continue;
        heap_lock(lender);
        struct fit fit = ebb_fit_find(&lender->runs, true, request->size, request->alignment);
        if (!fit.run)
            fit = ebb_fit_find(&lender->runs, false, request->size, request->alignment);
        if (fit.run)
            return accept_from(heap, lender, fit);
        heap_unlock(lender);
    }
    return (struct fit){0};
}
