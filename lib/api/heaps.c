/* The calls for named heaps. */
#define EBB_DEFINING_CALLS
#include <string.h>

#include "api/calls.h"
#include "cache/guests.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "os/mapping.h"
#include "process/call.h"
#include "reclaim/reclaim.h"

static void *map_undumped(size_t size, size_t alignment, void *context) {
    void *const start = ebb_os_map(size, alignment);
    (void)context;
    if (start)
        ebb_os_keep_out_of_dumps(start, size);
    return start;
}

static uint64_t memory_bytes(void) {
    ebb_options_lock();
    const uint64_t bytes = ebb_limits_memory_bytes();
    ebb_options_unlock();
    return bytes;
}

ebb_heap *ebb_heap_create_from(const char *name, const char *options, ebb_map_callback *map,
                               void *context) {
    struct heap_options settings = {.limit = OPTION_OFF, .dump = true};
    name = name && *name ? name : "unnamed";
    if (strnlen(name, EBB_HEAP_NAME_MAX + 1) > EBB_HEAP_NAME_MAX)
        return fail_with(ENAMETOOLONG);
    if (options && !ebb_heap_options_parse(options, memory_bytes, &settings))
        return fail_with(EINVAL);
    if (map && !settings.dump) {
        ebb_complain(
            "a heap with a callback for its memory takes no dump=off; give that advice there");
        return fail_with(EINVAL);
    }
    gate_pass *const pass = ebb_gate_wait();
    if (!pass)
        return fail_with(EAGAIN);
    ebb_call_begin();
    ebb_heap *const heap =
        ebb_heaps_create(name, (struct source){settings.dump ? map : map_undumped, context},
                         ebb_registry_has_entered);
    if (heap)
        set_count(&heap->limit, settings.limit);
    ebb_gate_leave(pass);
    return heap ? heap : fail_with(ENOMEM);
}

ebb_heap *ebb_heap_create(const char *name, const char *options) {
    return ebb_heap_create_from(name, options, NULL, NULL);
}

bool ebb_heap_configure(ebb_heap *heap, const char *options) {
    if (!heap)
        return ebb_configure(options);
    const bool dumps = heap->shard.pages.source.map != map_undumped;
    struct heap_options settings = {.limit = load_count(&heap->limit), .dump = dumps};
    const bool good = !options || ebb_heap_options_parse(options, memory_bytes, &settings);
    set_count(&heap->limit, settings.limit);
    if (settings.dump != dumps)
        ebb_complain("a heap takes dump only when it is created");
    return good && settings.dump == dumps;
}

const char *ebb_heap_name(const ebb_heap *heap) {
    return heap ? heap->name : DEFAULT_HEAP_NAME;
}

ebb_heap *ebb_heap_enter(ebb_heap *heap) {
    ebb_heap *const left = ebb_entered;
    ebb_entered = heap;
    if (heap && UNLIKELY(!load_flag(&heap->was_entered)))
        store_flag(&heap->was_entered, true);
    if (UNLIKELY(!ebb_own_cache) && heap && !ebb_is_busy)
        ebb_call_begin();
    if (LIKELY(ebb_own_cache))
        atomic_store_explicit(&ebb_own_cache->owner.entered, heap, memory_order_relaxed);
    ebb_thread_cache = UNLIKELY(ebb_is_busy) ? NO_CACHE : cache_for_fast_paths();
    return left;
}

ebb_heap *ebb_heap_of(const void *block) {
    return block && ebb_is_plainly_ours(block)
               ? heap_at(ebb_identify(block, "heap of a freed block", false).home)
               : NULL;
}

/* `popped` is NULL, or a block whose pop has called for attention. */
static NOINLINE void *malloc_slowly(ebb_heap *heap, size_t size, void *popped, const void *caller) {
    const struct order order = {
        .heap = heap, .size = size, .alignment = MIN_ALIGNMENT, .caller = caller};
    return popped ? ebb_attend_order(&order, class_of_size(size), popped)
                  : ebb_allocate_order(&order);
}

ENTRY_POINT void *ebb_heap_malloc(ebb_heap *heap, size_t size) {
    /* A thread that is busy or detoured has no host there. */
    struct cache *cache = ebb_thread_cache->host;
    void *block = NULL;
    tally(COUNT_OPERATION);
    if (UNLIKELY(!cache) || UNLIKELY(size > MAX_SMALL_BYTES))
        return malloc_slowly(heap, size, NULL, CALLER);
    /* cache_for, with the usual way in a straight line. */
    if (LIKELY(heap) && (UNLIKELY(!(cache = cache->guests[heap->shard.home % GUESTS])) ||
                         UNLIKELY(cache->heap != heap)))
        return malloc_slowly(heap, size, NULL, CALLER);
    if (UNLIKELY(!pop_from(bin_at(cache, bin_offset_of_size(size)), &block)))
        return malloc_slowly(heap, size, NULL, CALLER);
    if (UNLIKELY(attention_after_store(cache)))
        return malloc_slowly(heap, size, block, CALLER);
    return hand_out(block, class_of_size(size));
}

void *ebb_heap_calloc(ebb_heap *heap, size_t count, size_t size) {
    struct order order = {
        .heap = heap, .alignment = MIN_ALIGNMENT, .caller = CALLER, .wants_zeros = true};
    return __builtin_mul_overflow(count, size, &order.size) ? fail_with(ENOMEM)
                                                            : ebb_allocate_order(&order);
}

void *ebb_heap_aligned_alloc(ebb_heap *heap, size_t alignment, size_t size) {
    const struct order order = {.heap = heap,
                                .size = size,
                                .alignment = max_size(alignment, MIN_ALIGNMENT),
                                .caller = CALLER};
    return is_power_of_two(alignment) ? ebb_allocate_order(&order) : fail_with(EINVAL);
}

void ebb_heap_close(ebb_heap *heap) {
    gate_pass *const pass = heap ? ebb_gate_wait() : NULL;
    if (!pass)
        return;
    ebb_call_begin();
    ebb_reclaim_lock();
    ebb_caches_hand_over_heap(heap);
    ebb_reclaim_unlock();
    ebb_heap_drop_kept(heap);
    ebb_heaps_close(heap);
    ebb_call_end(NULL, 0);
    ebb_gate_leave(pass);
}

static bool free_all(ebb_heap *heap, bool ends) {
    gate_pass *const pass = heap && !load_flag(&heap->was_entered) ? ebb_gate_wait() : NULL;
    if (!pass) {
        errno = heap ? EBUSY : EINVAL;
        return false;
    }
    const size_t held = load_count(&heap->held);
    ebb_call_begin();
    lock_acquire(&heap->lock, RANK_HEAP);
    ebb_guests_drop_blocks(heap);
    ebb_samples_forget_heap(heap);
    ebb_heap_free_all(
        heap, ends ? 0 : min_size(RESET_KEPT_BYTES, load_count(&heap->limit) / SPARSE_SHARE));
    lock_release(&heap->lock, RANK_HEAP);
    const size_t moved = excess(held, load_count(&heap->held));
    if (ends)
        ebb_heaps_close(heap);
    ebb_call_end(NULL, moved);
    ebb_gate_leave(pass);
    return true;
}

bool ebb_heap_reset(ebb_heap *heap) {
    return free_all(heap, false);
}

bool ebb_heap_destroy(ebb_heap *heap) {
    return free_all(heap, true);
}
