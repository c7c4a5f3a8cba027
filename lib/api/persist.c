/* What is tried before a request is refused. */
#include "api/slow.h"
#include "cache/handover.h"
#include "process/start.h"
#include "reclaim/reclaim.h"

/* Before a request is refused, if each trim still finds something. */
#define MAX_TRIMS 8

static struct limit_callback on_process_limit; /* guarded by the options lock */
static THREAD_LOCAL bool is_in_callback;

/* Other threads go on freeing, and what they free may slip past a trim. */
static COLD void *attempt_after_trims(attempt_function *attempt, struct request *request,
                                      void *context) {
    ebb_limits_claim_room();
    void *result = request->refusal == REFUSED_BY_LIMIT ? attempt(request, context) : NULL;
    for (size_t trims = 0, returned = 1; !result && returned > 0 && trims < MAX_TRIMS; trims++) {
        returned = ebb_reclaim_trim(request->refusal != REFUSED_BY_LIMIT);
        result = attempt(request, context);
    }
    ebb_limits_yield_room();
    return result;
}

void *ebb_persist(attempt_function *attempt, struct request *request, void *context,
                  bool is_last_resort) {
    void *result = attempt(request, context);
    if (LIKELY(result))
        return result;
    if (request->refusal == REFUSED_GROWTH)
        ebb_reclaim_make_room();
    request->may_grow = true;
    result = attempt(request, context);
    if (result || !is_last_resort)
        return result;
    /* A heap at its limit disturbs no other. */
    if (request->refusal == REFUSED_BY_HEAP) {
        ebb_reclaim_lock();
        ebb_caches_hand_over_heap(heap_at(request->home));
        ebb_reclaim_unlock();
        ebb_central_sweep(request->home, &(struct sweep){.reach = REACH_ALL, .goal = SIZE_MAX});
        result = attempt(request, context);
    }
    const bool is_its_own = request->refusal == REFUSED_BY_HEAP ||
                            (request->refusal == REFUSED_BY_KERNEL && request->pages->source.map);
    return !result && !is_its_own && ebb_limits_may_be_met(request)
               ? attempt_after_trims(attempt, request, context)
               : result;
}

/* Reads a heap's callback or the process's, after setting it if `next` is not NULL. */
static struct limit_callback access_callback(struct ebb_heap *heap,
                                             const struct limit_callback *next) {
    struct limit_callback *const callback = heap ? &heap->on_limit : &on_process_limit;
    heap ? lock_acquire(&heap->lock, RANK_HEAP) : ebb_options_lock();
    const struct limit_callback result = *callback = next ? *next : *callback;
    heap ? lock_release(&heap->lock, RANK_HEAP) : ebb_options_unlock();
    return result;
}

void ebb_heap_on_limit(ebb_heap *heap, ebb_limit_callback *callback, void *context) {
    access_callback(heap, &(struct limit_callback){callback, context});
}

static bool is_by_limit(const struct request *request) {
    return request->refusal == REFUSED_BY_HEAP || request->refusal == REFUSED_BY_LIMIT;
}

static struct ebb_heap *refuser_of(const struct request *request) {
    return request->refusal == REFUSED_BY_HEAP ? heap_at(request->home) : NULL;
}

struct limit_callback ebb_limit_callback_for(const struct request *request) {
    return is_by_limit(request) && !is_in_callback ? access_callback(refuser_of(request), NULL)
                                                   : (struct limit_callback){0};
}

bool ebb_limit_gives_way(struct limit_callback callback, const struct request *request,
                         size_t size) {
    struct ebb_heap *const heap = refuser_of(request);
    if (callback.call) {
        is_in_callback = true;
        const bool wants_retry = callback.call(heap, size, callback.context);
        is_in_callback = false;
        if (wants_retry)
            return true;
    }
    if (is_by_limit(request))
        add_shared(heap ? &heap->limit_hits : &ebb_usage.gauges[GAUGE_LIMIT_HITS], 1);
    return false;
}
