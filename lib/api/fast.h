/* The fast paths. They take no lock, make no atomic read-modify-write, count nothing and need no
 * stack frame: all else is a tail call into slow.h.
 *
 * Each stores the bin's new top and only then looks at the cache's attention flags. That order is
 * what lets another thread empty the cache; cache/handover.c says how.
 */
#ifndef EBB_API_FAST_H
#define EBB_API_FAST_H

#include <string.h>

#include "api/machine.h"
#include "api/slow.h"
#include "pages/map.h"

/* Returns false if the bin is empty. The block may be used only if no attention is called for
 * afterwards. */
static ALWAYS_INLINE bool pop_from(struct bin *bin, void **block) {
    void **const top = bin_top(bin);
    if (UNLIKELY(top == bin->base))
        return false;
    prefetch(slot_load(top - 1 - LOOKAHEAD));
    *block = as_result(slot_load(top - 1));
    shake();
    bin_set_top(bin, top - 1);
    shake();
    return true;
}

/* After a pop. Guards alone are counted down right here, or they would be too dear for production.
 */
static ALWAYS_INLINE bool needs_attention(struct cache *cache) {
    return UNLIKELY(attention_after_store(cache)) &&
           UNLIKELY(cache_attention(cache) != ATTENTION_GUARDING || --cache->owner.guard.gap < 0);
}

/* `alignment` divides the size. A NULL caller stands for the entry point's return address, which is
 * then read on the slow branches alone. */
static ALWAYS_INLINE void *pop_or_call(size_t size, size_t alignment, const void *caller,
                                       slow_allocator *allocate, slow_attendant *attend) {
    struct cache *const cache = ebb_thread_cache;
    void *block = NULL;
    tally(COUNT_OPERATION);
    if (UNLIKELY(size > MAX_SMALL_BYTES))
        return allocate(size, alignment, caller ? caller : CALLER);
    const size_t bin = bin_offset_of_size(size);
    if (UNLIKELY(!pop_from(settled(bin_at(cache, bin)), &block)))
        return allocate(size, alignment, caller ? caller : CALLER);
    if (needs_attention(cache))
        return attend(size, block, alignment, caller ? caller : CALLER);
    return hand_out(block, class_of_bin(bin));
}

static ALWAYS_INLINE void *fast_allocate(size_t size, size_t alignment, const void *caller) {
    return pop_or_call(size, alignment, caller, ebb_allocate, ebb_attend);
}

static ALWAYS_INLINE void *fast_malloc(size_t size) {
    return fast_allocate(size, MIN_ALIGNMENT, NULL);
}

static ALWAYS_INLINE bool is_of_other_heap(const struct cache *cache, const struct unit *unit) {
    return (unit_home(unit) ^ cache->home) & cache->heap_mask;
}

/* For a block that is known to be live. `offset` is that of its class's first bin. */
static ALWAYS_INLINE void push(struct cache *cache, struct bin *bin, size_t offset, void *block,
                               bool has_tags) {
    const uint64_t tag = tag_of(cache->secret, block);
    void **const top = bin_top(bin);
    if (UNLIKELY(top == bin->ceiling)) {
        ebb_free_unpushed(block, cache, bin);
        return;
    }
    if (has_tags)
        mark_free(block, tag, class_of_bin(offset));
    else
        poison(block, ebb_classes[class_of_bin(offset)].size);
    slot_store(top, block);
    shake();
    bin_set_top(bin, top + 1);
    shake();
    if (UNLIKELY(closed_after_store(cache)))
        ebb_free_attend(block, cache, bin);
}

/* The cache must be one for the block's heap. */
static ALWAYS_INLINE void push_by_home(struct cache *cache, const struct unit *unit, size_t offset,
                                       void *block, bool has_tags) {
    struct bin *const bin = bin_at(cache, offset);
    push(cache, UNLIKELY(differs_under_mask(unit, cache, bin)) ? settled(bin + 1) : bin, offset,
         block, has_tags);
}

/* For any pointer that has a unit. */
static ALWAYS_INLINE void free_in_unit(struct cache *cache, const struct unit *unit, void *block) {
    const size_t offset = unit_bin(unit);
    struct bin *bin = bin_at(cache, offset);
    if (UNLIKELY(!unit_starts_block(unit, bin->reciprocal, block))) {
        ebb_free_refused(block, unit);
        return;
    }
    /* A branch, since the next malloc may wait for this bin's address; and only one, which is as
     * predictable where a bin takes blocks from all homes. */
    if (UNLIKELY(differs_under_mask(unit, cache, bin))) {
        if (UNLIKELY(is_of_other_heap(cache, unit))) {
            ebb_free_refused(block, unit);
            return;
        }
        bin = settled(bin + 1);
    }
    if (UNLIKELY(has_tag(block, tag_of(cache->secret, block))))
        ebb_free_slowly(block);
    else
        push(cache, bin, offset, block, true);
}

/* A thread without a cache has no bin that any pointer passes. */
static ALWAYS_INLINE void fast_free(void *block) {
    struct cache *const cache = ebb_thread_cache;
    tally(COUNT_OPERATION);
    if (LIKELY(window_covers(block)))
        free_in_unit(cache, window_unit(block), block);
    else if (block)
        ebb_free_outside_window(block);
}

#endif
