/* The slow paths of allocation. */
#include <errno.h>

#include "api/fast.h"
#include "cache/bins.h"
#include "cache/handover.h"
#include "pages/density.h"
#include "pages/large.h"
#include "pages/map.h"
#include "pages/usage.h"
#include "process/call.h"
#include "process/gate.h"
#include "process/side.h"
#include "reclaim/reclaim.h"
#include "report/profile.h"
#include "report/stats.h"

_Static_assert(sizeof(struct prefix) == SAMPLE_PREFIX_BYTES, "the statistics know the prefix");

/* Before a request is refused, if each trim still finds something. */
#define MAX_TRIMS 8

static THREAD_LOCAL bool is_in_profiler;

/* Left to itself, the compiler would align it further and pad the scarce static TLS. */
static THREAD_LOCAL _Alignas(uint64_t) struct {
    uint64_t gap;    /* bytes until the next sample; 0 before the first is drawn */
    uint64_t random; /* 0 until seeded */
} sampler;

static COLD bool draw_gap(size_t size) {
    /* Relaxed: it only makes the seeds of successive threads differ. */
    static _Atomic uint64_t threads;
    if (sampler.random == 0) {
        uint64_t seed = ebb_secret + atomic_fetch_add_explicit(&threads, 1, memory_order_relaxed);
        sampler.random = next_random(&seed);
    }
    if (sampler.gap == 0)
        sampler.gap = ebb_profiler_next_gap(&sampler.random);
    const bool due = sampler.gap <= size;
    sampler.gap = due ? ebb_profiler_next_gap(&sampler.random) : sampler.gap - size;
    return due && !is_in_profiler;
}

static ALWAYS_INLINE bool count_down(size_t size) {
    if (UNLIKELY(sampler.gap <= size))
        return draw_gap(size);
    sampler.gap -= size;
    return false;
}

bool ebb_sample_is_due(size_t size) {
    return UNLIKELY(cache_attention(ebb_thread_cache) & ATTENTION_SAMPLING) && count_down(size);
}

struct sample *ebb_sample(size_t size, const void *caller) {
    is_in_profiler = true;
    struct sample *const sample = ebb_profiler_record(size, caller);
    is_in_profiler = false;
    return sample;
}

/* Other threads go on freeing, and what they free may slip past a trim. */
static COLD void *attempt_after_trims(void *(*attempt)(struct request *request, void *context),
                                      struct request *request, void *context) {
    ebb_limits_claim_room();
    void *result = request->hit_limit ? attempt(request, context) : NULL;
    for (size_t trims = 0, returned = 1; !result && returned > 0 && trims < MAX_TRIMS; trims++) {
        returned = ebb_reclaim_trim(!request->hit_limit);
        result = attempt(request, context);
    }
    ebb_limits_yield_room();
    return result;
}

void *ebb_persist(void *(*attempt)(struct request *request, void *context), struct request *request,
                  void *context, bool is_last_resort) {
    request->declined = request->hit_limit = false;
    void *result = attempt(request, context);
    if (LIKELY(result))
        return result;
    if (request->declined)
        ebb_reclaim_make_room();
    request->may_grow = true;
    result = attempt(request, context);
    if (result || !is_last_resort)
        return result;
    if (ebb_limits_may_be_met(request))
        result = attempt_after_trims(attempt, request, context);
    if (!result && request->hit_limit)
        ebb_gauge_add(GAUGE_LIMIT_HITS, 1);
    return result;
}

enum intent { FOR_USE, FOR_ZEROS, FOR_GROWTH };

struct order {
    enum intent intent;
    struct cache *cache;
    uint32_t class;
    size_t moved;
};

static void *attempt_small(struct request *request, void *context) {
    struct order *const order = context;
    return ebb_cache_take(order->cache, order->class, request, &order->moved);
}

static void *attempt_run(struct request *request, void *context) {
    (void)context;
    ebb_pages_seek_evidence(request);
    if (request->size > longest_run() || request->alignment > MAX_RUN_ALIGNMENT)
        return ebb_large_take(request);
    return ebb_spares_take_block(request);
}

static void *allocate_small(struct order *order, size_t size, size_t alignment) {
    struct request request = {0};
    order->class = class_of_aligned(size, alignment);
    void *const block = ebb_persist(attempt_small, &request, order, true);
    return block ? hand_out(ebb_secret, block, BIN_OFFSET((size_t)order->class)) : NULL;
}

static struct run *allocate_run(struct order *order, size_t size, size_t alignment, bool sampled) {
    const bool zeros = order->intent == FOR_ZEROS;
    /* A block that is aligned to a page may get a guard page, where no tag could be read. */
    const bool is_paged = alignment > CACHE_LINE;
    const uint8_t band = band_of(max_size(size, MIN_RUN_BYTES), zeros || is_paged);
    struct request request = {.size = is_paged && (size > MIB || alignment > PAGE_BYTES)
                                          ? align_up(max_size(size, MIN_RUN_BYTES), PAGE_BYTES)
                                          : ebb_spares_round(size),
                              .alignment = max_size(alignment, PAGE_BYTES),
                              .shard = order->cache ? order->cache->home : 0,
                              .purpose =
                                  is_paged ? PURPOSE_PINNABLE : (uint8_t)ebb_density_purpose(band),
                              .band = band,
                              .for_bin = !sampled && size <= MAX_BINNED_BYTES && !is_paged,
                              .for_zeros = zeros,
                              .for_growth = order->intent == FOR_GROWTH};
    request.slack = request.size - size;
    struct run *const run = ebb_persist(attempt_run, &request, order, true);
    if (!run)
        return NULL;
    order->moved = run->size;
    unpoison(run_block(run), run_usable(run));
    if (zeros && request.dirty_from < run->offset + size) {
        unpoison(run->start, run->offset);
        ebb_pages_clear(run, band, request.dirty_from,
                        min_size(request.dirty_to, run->offset + size));
    }
    if (!zeros && order->cache && run_is_binned(run))
        bin_of_class(order->cache, map_unit(run->start)->class)->last_was_miss = true;
    return run;
}

static COLD void *allocate_sampled(struct order *order, size_t size, size_t alignment,
                                   const void *caller) {
    const size_t whole = whole_size(size);
    if (alignment > sizeof(struct prefix) || whole > MAX_SMALL_BYTES - sizeof(struct prefix)) {
        struct run *const run = allocate_run(order, whole, alignment, true);
        if (run)
            run->sample = ebb_sample(size, caller);
        return run ? run_block(run) : NULL;
    }
    struct prefix *const prefix = allocate_small(order, whole + sizeof *prefix, MIN_ALIGNMENT);
    if (!prefix)
        return NULL;
    *prefix = (struct prefix){ebb_sample(size, caller), ~tag_by_map(prefix)};
    ebb_stats_count_prefix(true);
    return prefix + 1;
}

static COLD void *allocate_beside_fork(size_t size, size_t alignment) {
    void *const block =
        ebb_limits_would_allow(size) ? ebb_side_take(whole_size(size), alignment) : NULL;
    if (!block)
        errno = ENOMEM;
    return block;
}

enum sampling { SAMPLE_IF_DUE, SAMPLE_NOW };

static void *allocate(size_t size, size_t alignment, enum intent intent, enum sampling sampling,
                      const void *caller) {
    if (UNLIKELY(size > MAX_BLOCK_BYTES || alignment > MAX_BLOCK_BYTES)) {
        errno = ENOMEM;
        return NULL;
    }
    void *block = UNLIKELY(ebb_thread_cache == &ebb_no_cache) && alignment == MIN_ALIGNMENT
                      ? ebb_first_take(size)
                      : NULL;
    if (block)
        return block;
    gate_pass *const pass = gate_enter();
    if (UNLIKELY(!pass))
        return allocate_beside_fork(size, alignment);
    struct order order = {.intent = intent, .cache = ebb_call_begin()};
    if (sampling == SAMPLE_NOW || ebb_sample_is_due(size)) {
        block = allocate_sampled(&order, size, alignment, caller);
    } else if (size <= MAX_SMALL_BYTES && alignment <= UNIT_BYTES) {
        block = allocate_small(&order, size, alignment);
    } else {
        const struct run *const run = allocate_run(&order, size, alignment, false);
        block = run ? run_block(run) : NULL;
    }
    ebb_call_end(caller, order.moved);
    gate_leave(pass);
    if (UNLIKELY(!block))
        errno = ENOMEM;
    return block;
}

static NOINLINE void *allocate_slowly(size_t size, size_t alignment, const void *caller) {
    return allocate(size, alignment, FOR_USE, SAMPLE_IF_DUE, caller);
}

/* Only for sizes above the classes: calloc clears small blocks itself. */
void *ebb_allocate_zeros(size_t size, const void *caller) {
    return allocate(size, MIN_ALIGNMENT, FOR_ZEROS, SAMPLE_IF_DUE, caller);
}

void *ebb_allocate_growing(size_t size, const void *caller) {
    return allocate(size, MIN_ALIGNMENT, FOR_GROWTH, SAMPLE_IF_DUE, caller);
}

static void *attend_inside_gate(size_t size, uint32_t class, void *block, size_t alignment,
                                const void *caller) {
    struct cache *const cache = ebb_thread_cache;
    if (cache_attention(cache) & ATTENTION_CLOSED) {
        if (!ebb_cache_confirm(cache, bin_of_class(cache, class)))
            return allocate_slowly(size, alignment, caller);
        ebb_call_begin();
        ebb_call_end(caller, 0);
    }
    hand_out(ebb_secret, block, BIN_OFFSET((size_t) class));
    if (cache_attention(cache) & ATTENTION_WATCHING)
        ebb_watch(cache, caller);
    if (!ebb_sample_is_due(size))
        return block;
    ebb_free_slowly(block);
    return allocate(size, alignment, FOR_USE, SAMPLE_NOW, caller);
}

static NOINLINE void *attend_fully(size_t size, uint32_t class, void *block, size_t alignment,
                                   const void *caller) {
    struct cache *const cache = ebb_thread_cache;
    gate_pass *const pass = gate_enter();
    if (LIKELY(pass)) {
        block = attend_inside_gate(size, class, block, alignment, caller);
        gate_leave(pass);
        return block;
    }
    /* The watch and the profiler can wait until the fork is over. */
    return !(cache_attention(cache) & ATTENTION_CLOSED) ||
                   ebb_cache_settle(cache, bin_of_class(cache, class))
               ? hand_out(ebb_secret, block, BIN_OFFSET((size_t) class))
               : allocate_slowly(size, alignment, caller);
}

static ALWAYS_INLINE void *allocate_paged(struct cache *cache, size_t size, size_t alignment,
                                          const void *caller) {
    const uint32_t class = class_of_aligned(size, alignment);
    void *block = NULL;
    if (!pop_from(bin_of_class(cache, class), &block))
        return allocate_slowly(size, alignment, caller);
    if (UNLIKELY(attention_after_store(cache)))
        return attend_fully(size, class, block, alignment, caller);
    return hand_out(ebb_secret, block, BIN_OFFSET((size_t) class));
}

/* The bins of runs and of page-aligned blocks are looked at here, which keeps their sizes out of
 * the fast path's table. */
void *ebb_allocate(size_t size, size_t alignment, const void *caller) {
    struct cache *const cache = ebb_thread_cache;
    if (alignment >= PAGE_BYTES && alignment <= UNIT_BYTES && size <= MAX_SMALL_BYTES)
        return allocate_paged(cache, align_up(max_size(size, 1), alignment), alignment, caller);
    if (size <= MAX_SMALL_BYTES || size > MAX_BINNED_BYTES || alignment >= PAGE_BYTES ||
        cache == &ebb_no_cache)
        return allocate_slowly(size, alignment, caller);
    const uint32_t first = class_of_size(size);
    for (uint32_t class = first; class < min_size(first + RUN_SIZES_TRIED, BINNED_CLASSES);
         class ++) {
        void *block = NULL;
        if (!pop_from(bin_of_class(cache, class), &block))
            continue;
        if (UNLIKELY(attention_after_store(cache)))
            return attend_fully(size, class, block, alignment, caller);
        return hand_out(ebb_secret, block, BIN_OFFSET((size_t) class));
    }
    return allocate_slowly(size, alignment, caller);
}

/* While the profiler is on, every allocation comes this way. */
void *ebb_attend(size_t size, void *block, size_t alignment, const void *caller) {
    const uint8_t attention = cache_attention(ebb_thread_cache);
    const bool sampling = attention & ATTENTION_SAMPLING;
    if ((attention & ATTENTION_CLOSED) || (sampling && sampler.gap <= size) ||
        ((attention & ATTENTION_WATCHING) && !watch_can_wait(ebb_thread_cache)))
        return attend_fully(size, class_of_size(size), block, alignment, caller);
    sampler.gap -= sampling ? size : 0;
    return hand_out(ebb_secret, block, bin_offset_of_size(size));
}
