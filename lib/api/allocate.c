/* The slow paths of allocation. */
#include <errno.h>
#include <string.h>

#include "api/fast.h"
#include "cache/bins.h"
#include "cache/guests.h"
#include "cache/handover.h"
#include "pages/density.h"
#include "process/call.h"
#include "process/side.h"
#include "reclaim/reclaim.h"
#include "reclaim/watch.h"

/* One try at an order, inside the gate. */
struct attempt {
    struct cache *cache; /* for the order's heap, or NULL */
    uint32_t class;
    size_t moved;
    struct request request;
};

struct request ebb_request_for(const struct order *order, const struct cache *own) {
    struct shard *const shard = ebb_shards[own ? own->home : 0];
    struct shard *const home = order->heap ? &order->heap->shard : shard;
    const bool is_pinnable = order->alignment > CACHE_LINE;
    const size_t size = max_size(order->size, MIN_RUN_BYTES);
    return (struct request){
        .pages = home->pages.source.map ? &home->pages : &shard->pages,
        .size = align_up(size + (is_pinnable ? 0 : PADDING_OF(size + 2 * PAGE_BYTES)), PAGE_BYTES),
        .alignment = max_size(order->alignment, PAGE_BYTES),
        .wanted = order->size,
        .copied = order->copied,
        .home = home->home,
        .purpose = is_pinnable ? PURPOSE_PINNABLE : PURPOSE_DENSE,
        .band = band_of(size, order->wants_zeros || is_pinnable)};
}

static void *attempt_small(struct request *request, void *context) {
    struct attempt *const attempt = context;
    return ebb_cache_take(attempt->cache, attempt->class, request, &attempt->moved);
}

static void *attempt_run(struct request *request, void *context) {
    return ebb_runs_take(request, ((const struct attempt *)context)->class);
}

static void *allocate_small(struct attempt *attempt) {
    attempt->request.copied = 0;
    void *const block = ebb_persist(attempt_small, &attempt->request, attempt, true);
    return block ? hand_out(block, attempt->class) : NULL;
}

static struct run *allocate_run(struct attempt *attempt, const struct order *order) {
    struct request *const request = &attempt->request;
    if (attempt->class < BINNED_CLASSES)
        request->size = align_up(ebb_classes[attempt->class].size, PAGE_BYTES);
    /* Growth in small steps then copies no more than a few times the final size. */
    else if (is_creeping(request))
        request->size = clamp_size(longest_run(), request->size,
                                   request->size + align_down(order->size / 8, PAGE_BYTES));
    struct run *const run = ebb_persist(attempt_run, request, attempt, true);
    if (!run)
        return NULL;
    attempt->moved = run->size;
    unpoison(run_block(run), run_usable(run));
    /* free would find the tag of an earlier block. */
    if (request->dirty_from < request->dirty_to && request->dirty_from == 0 && run_is_binned(run))
        hand_out(run_block(run), attempt->class);
    if (order->wants_zeros)
        ebb_pages_clear(run, request);
    else if (attempt->cache && run_is_binned(run))
        attempt->cache->last_was_miss[attempt->class] = true;
    return run;
}

static COLD void *allocate_sampled(struct attempt *attempt, const struct order *order) {
    const size_t whole = whole_size(order->size);
    if (order->alignment <= PREFIX_BYTES && whole <= MAX_SMALL_BYTES - PREFIX_BYTES) {
        attempt->class = class_of_size(whole + PREFIX_BYTES);
        void *const start = allocate_small(attempt);
        return start ? ebb_prefix_add(start, ebb_sample(order)) : NULL;
    }
    attempt->class = BINNED_CLASSES;
    attempt->request.size +=
        whole > MAX_SMALL_BYTES / 2 && order->size <= MAX_SMALL_BYTES ? PAGE_BYTES : 0;
    struct run *const run = allocate_run(attempt, order);
    if (run)
        run->sample = ebb_sample(order);
    return run ? run_block(run) : NULL;
}

/* A block that glibc would unmap, or that may grow in place, has a run of its own size. */
static ALWAYS_INLINE uint32_t class_of_order(const struct order *order) {
    const uint32_t class = class_for(order->size, order->alignment);
    return is_run_class(class) &&
                   (order->copied || ebb_runs_need_renewal(order->size, order->alignment))
               ? BINNED_CLASSES
               : class;
}

static void *allocate_inside_gate(struct attempt *attempt, const struct order *order,
                                  bool is_sampled) {
    struct cache *const own = ebb_call_begin();
    *attempt = (struct attempt){.cache = own && order->heap ? ebb_guest_for(order->heap) : own,
                                .class = class_of_order(order),
                                .request = ebb_request_for(order, own)};
    void *const guarded = is_sampled ? NULL : ebb_allocate_guarded(order);
    if (guarded)
        return guarded;
    if (is_sampled || ebb_sample_is_due(order->size))
        return allocate_sampled(attempt, order);
    if (!is_run_class(attempt->class))
        return allocate_small(attempt);
    const struct run *const run = allocate_run(attempt, order);
    return run ? run_block(run) : NULL;
}

static NOINLINE void *allocate_slowly(const struct order *order, bool is_sampled) {
    const size_t size = order->size;
    void *block = UNLIKELY(!ebb_own_cache) && !order->heap && order->alignment == MIN_ALIGNMENT
                      ? ebb_first_take(size)
                      : NULL;
    for (bool tries = size <= MAX_BLOCK_BYTES && order->alignment <= MAX_BLOCK_BYTES;
         !block && tries;) {
        gate_pass *const pass = gate_enter_for(order->heap);
        if (UNLIKELY(!pass)) {
            block = ebb_limits_would_allow(size) ? ebb_side_take(whole_size(size), order->alignment)
                                                 : NULL;
            if (block && order->wants_zeros && size <= MAX_SMALL_BYTES + CACHE_LINE)
                memset(block, 0, size);
            break;
        }
        struct attempt attempt;
        block = allocate_inside_gate(&attempt, order, is_sampled);
        const struct limit_callback callback =
            block ? (struct limit_callback){0} : ebb_limit_callback_for(&attempt.request);
        ebb_call_end(order->caller, attempt.moved);
        ebb_gate_leave(pass);
        tries = !block && ebb_limit_gives_way(callback, &attempt.request, size);
    }
    if (UNLIKELY(!block))
        errno = ENOMEM;
    return block;
}

/* Returns NULL if the pop came too late to count. */
static void *confirm_inside_gate(struct cache *cache, const struct order *order, uint32_t class,
                                 void *block) {
    const uint8_t attention = cache_attention(cache);
    if (attention & ATTENTION_CLOSED && !ebb_cache_confirm(cache, bin_of_class(cache, class)))
        return NULL;
    if (attention & (ATTENTION_CLOSED | ATTENTION_WATCHING)) {
        ebb_call_begin();
        ebb_call_end(order->caller, 0);
    }
    if (attention & ATTENTION_WATCHING)
        ebb_watch_look(cache);
    return block;
}

NOINLINE void *ebb_attend_order(const struct order *order, uint32_t class, void *block) {
    struct cache *const cache = cache_for(ebb_own_cache, order->heap);
    gate_pass *const pass = gate_enter();
    /* The watch and the profiler can wait until the fork is over. */
    if (UNLIKELY(!pass))
        return !(cache_attention(cache) & ATTENTION_CLOSED) ||
                       ebb_cache_settle(cache, bin_of_class(cache, class))
                   ? hand_out(block, class)
                   : allocate_slowly(order, false);
    block = confirm_inside_gate(cache, order, class, block);
    void *const guarded = block ? ebb_allocate_guarded(order) : NULL;
    const bool is_sampled = block && !guarded && ebb_sample_is_due(order->size);
    if (is_sampled || guarded)
        ebb_cache_put(cache, block, class);
    ebb_gate_leave(pass);
    if (guarded)
        return guarded;
    return block && !is_sampled ? hand_out(block, class) : allocate_slowly(order, is_sampled);
}

/* While the profiler is on, every allocation comes this way. */
void *ebb_attend(size_t size, void *block, size_t alignment, const void *caller) {
    struct cache *const own = ebb_own_cache;
    const uint8_t attention = cache_attention(ebb_thread_cache);
    const bool sampling = attention & ATTENTION_SAMPLING;
    if ((attention & ATTENTION_CLOSED) || (sampling && own->owner.sample_gap <= size) ||
        ((attention & ATTENTION_GUARDING) && --own->owner.guard.gap < 0) ||
        ((attention & ATTENTION_WATCHING) && !watch_can_wait(own)))
        return ebb_attend_order(
            &(struct order){
                .heap = ebb_entered, .size = size, .alignment = alignment, .caller = caller},
            class_of_size(size), block);
    own->owner.sample_gap -= sampling ? size : 0;
    return hand_out(block, class_of_size(size));
}

/* The bins of runs and of aligned blocks are looked at here, which keeps their sizes out of the
 * fast path's table. */
static ALWAYS_INLINE void *pop_or_allocate(struct cache *own, const struct order *order) {
    struct cache *const cache = cache_for(own, order->heap);
    const uint32_t first = cache ? class_of_order(order) : BINNED_CLASSES;
    const uint32_t end = !is_run_class(first) ? first + 1
                         : order->wants_zeros ? 0
                                              : first + RUN_CLASSES_TRIED;
    for (uint32_t class = first; class < min_size(end, BINNED_CLASSES); class ++) {
        void *block = NULL;
        if (pop_from(bin_of_class(cache, class), &block))
            return UNLIKELY(attention_after_store(cache)) ? ebb_attend_order(order, class, block)
                                                          : hand_out(block, class);
    }
    return allocate_slowly(order, false);
}

static ALWAYS_INLINE void *allocate(const struct order *order) {
    struct cache *const own = ebb_is_busy ? NULL : ebb_own_cache;
    void *const block = pop_or_allocate(own, order);
    if (block && order->wants_zeros && !is_run_class(class_for(order->size, order->alignment)))
        memset(block, 0, order->size);
    if (block && !ebb_is_busy && UNLIKELY(ebb_own_cache && ebb_own_cache->owner.is_detoured))
        ebb_detour_allocated(block, order->wants_zeros ? SIZE_MAX : 0);
    return block;
}

void *ebb_allocate_order(const struct order *order) {
    return allocate(order);
}

void *ebb_allocate(size_t size, size_t alignment, const void *caller) {
    return allocate(&(struct order){
        .heap = ebb_entered, .size = size, .alignment = alignment, .caller = caller});
}
