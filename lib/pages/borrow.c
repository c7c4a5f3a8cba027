/* What a page heap borrows from others before it grows.
 *
 * A borrowed run stays the lender's and goes back to it, so free space always merges. Threads that
 * take turns thus share one heap's memory, however many shards there are. A heap whose lock is
 * contended lends nothing, so threads that work at the same time soon have memory of their own.
 */
#include "pages/heap.h"

#define CONTENDED_MILLISECONDS 100

/* Heaps whose free pages are searched for one request. */
#define WARM_TRIES 4

/* Blank pages are for dense blocks: others would keep them resident for nothing. */
static bool may_have_pages(const struct page_heap *lender, const struct request *request) {
    const size_t blank = kind_for(request) == HEAP_DENSE ? 0 : load_count(&lender->ledger.blank);
    return excess(load_count(&lender->ledger.idle), blank) >= request->size / 2;
}

static bool may_have_space(const struct page_heap *lender, const struct request *request) {
    return lender->kind == kind_for(request) &&
           load_count(&lender->regions.reserved) >=
               load_count(&lender->ledger.used) + request->size;
}

/* Starts with the heap that lent last. The place takes `most_fresh` fresh bytes at most. */
static struct fit search(struct page_heap *heap, const struct request *request, bool warm,
                         size_t most_fresh) {
    const uint32_t count = heap_count();
    size_t tries = warm ? WARM_TRIES : count;
    for (uint32_t asked = 0; asked < count && tries > 0; asked++, heap->lender++) {
        struct page_heap *const lender = heap_number(heap->lender % count);
        if (lender == heap ||
            (lender->shard != heap->shard &&
             is_recent(&lender->contended_at, CONTENDED_MILLISECONDS)) ||
            !(warm ? may_have_pages : may_have_space)(lender, request) || !heap_try(lender))
            continue;
        tries--;
        struct fit fit = ebb_fit_find(&lender->runs, true, request->size, request->alignment);
        if (!fit.run && !warm)
            fit = ebb_fit_find(&lender->runs, false, request->size, request->alignment);
        if (fit.run && fit.fresh <= most_fresh &&
            (heap->kind == HEAP_DENSE ||
             ebb_ledger_blank_bytes(fit.run->region, fit.start, request->size) == 0))
            return fit;
        heap_unlock(lender);
    }
    return (struct fit){0};
}

struct fit ebb_borrow_warm(struct page_heap *heap, const struct request *request, struct fit own) {
    const struct fit fit = search(heap, request, true, (own.run ? own.fresh : request->size) / 2);
    return fit.run ? fit : own;
}

struct fit ebb_borrow_cold(struct page_heap *heap, const struct request *request) {
    return search(heap, request, false, SIZE_MAX);
}

struct fit ebb_borrow_any(const struct request *request) {
    for (uint32_t number = 0; number < heap_count(); number++) {
        struct page_heap *const lender = heap_number(number);
        heap_lock(lender);
        struct fit fit = ebb_fit_find(&lender->runs, true, request->size, request->alignment);
        if (!fit.run)
            fit = ebb_fit_find(&lender->runs, false, request->size, request->alignment);
        if (fit.run)
            return fit;
        heap_unlock(lender);
    }
    return (struct fit){0};
}
