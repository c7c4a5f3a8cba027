/* The fast paths. They take no lock, make no atomic read-modify-write, count nothing and need no
 * stack frame: all else is a tail call into slow.h.
 *
 * Each stores the bin's new top and only then looks at the cache's attention flags. That order is
 * what lets another thread empty the cache; cache/handover.c says how.
 */
#ifndef EBB_API_FAST_H
#define EBB_API_FAST_H

#include <string.h>

#include "api/slow.h"
#include "pages/map.h"

/* Keeps the compiler from moving the look at the flags above the store of the top. */
static ALWAYS_INLINE uint8_t attention_after_store(const struct cache *cache) {
    atomic_signal_fence(memory_order_seq_cst);
    return cache_attention(cache);
}

/* Has the compiler work out a bin's address once, and where it stands. */
static ALWAYS_INLINE struct bin *settled(struct bin *bin) {
    __asm__ volatile("" : "+r"(bin));
    return bin;
}

/* Returns false if the bin is empty. The block may be used only if no attention is called for
 * afterwards. */
static ALWAYS_INLINE bool pop_from(struct bin *bin, void **block) {
    void **const top = bin_top(bin);
    if (UNLIKELY(top == bin->base))
        return false;
    *block = slot_load(top - 1);
    shake();
    bin_set_top(bin, top - 1);
    shake();
    return true;
}

/* For a small size. */
static ALWAYS_INLINE bool pop(struct cache *cache, size_t size, void **block) {
    return pop_from(settled(bin_at(cache, bin_offset_of_size(size))), block);
}

/* `alignment` divides the size. A NULL caller stands for the entry point's return address, which is
 * then read on the slow branches alone. */
static ALWAYS_INLINE void *fast_allocate(size_t size, size_t alignment, const void *caller) {
    struct cache *const cache = ebb_thread_cache;
    void *block = NULL;
    tally(COUNT_OPERATION);
    if (UNLIKELY(size > MAX_SMALL_BYTES || !pop(cache, size, &block)))
        return ebb_allocate(size, alignment, caller ? caller : CALLER);
    if (UNLIKELY(attention_after_store(cache)))
        return ebb_attend(size, block, alignment, caller ? caller : CALLER);
    return hand_out(block, size);
}

static ALWAYS_INLINE void *fast_malloc(size_t size) {
    return fast_allocate(size, MIN_ALIGNMENT, NULL);
}

/* The unit of the small block that starts at this address, or NULL for anything else. */
static ALWAYS_INLINE const struct unit *unit_of_small(const void *block) {
    if (UNLIKELY(!map_leaf(block)))
        return NULL;
    const struct unit *const unit = map_unit(block);
    return LIKELY(unit->bin && !is_run_class(unit->class) &&
                  unit_starts_block(unit, ebb_classes[unit->class].reciprocal, block))
               ? unit
               : NULL;
}

/* Whether the pointer starts a small block or a binned run that bears no tag. `bin` is the one that
 * the unit names. */
static ALWAYS_INLINE bool is_plainly_live(const struct cache *cache, const struct unit *unit,
                                          const struct bin *bin, const void *block) {
    return unit_starts_block(unit, bin->reciprocal, block) &&
           !has_tag(block, tag_of(cache->secret, block));
}

/* For a block that is plainly live. */
static ALWAYS_INLINE void push(struct cache *cache, const struct unit *unit, struct bin *bin,
                               void *block) {
    const uint64_t tag = tag_of(cache->secret, block);
    /* A branch, since the next malloc may wait for this bin's address. */
    if (UNLIKELY(unit_home(unit) != cache->home) && !bin->takes_foreign)
        bin = settled(bin + 1);
    void **const top = bin_top(bin);
    if (UNLIKELY(top == bin->ceiling)) {
        ebb_free_to_full_bin(block);
        return;
    }
    mark_free(block, tag, ebb_classes[unit->class].size);
    slot_store(top, block);
    shake();
    bin_set_top(bin, top + 1);
    shake();
    if (UNLIKELY(attention_after_store(cache) & ATTENTION_CLOSED))
        ebb_free_attend(block, bin);
}

/* For a thread that has a cache, and any pointer that has a unit. */
static ALWAYS_INLINE void free_in_unit(struct cache *cache, const struct unit *unit, void *block) {
    struct bin *const bin = settled(bin_at(cache, unit->bin));
    if (LIKELY(is_plainly_live(cache, unit, bin, block)))
        push(cache, unit, bin, block);
    else
        ebb_free_slowly(block);
}

/* A thread without a cache has an empty window. */
static ALWAYS_INLINE void fast_free(void *block) {
    struct cache *const cache = ebb_thread_cache;
    const size_t index = window_index(&cache->window, block);
    tally(COUNT_OPERATION);
    if (LIKELY(index < cache->window.count))
        free_in_unit(cache, &cache->window.units[index], block);
    else if (block)
        ebb_free_outside_window(block);
}

#endif
