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
    if (UNLIKELY(attention_after_store(cache)))
        return attend(size, block, alignment, caller ? caller : CALLER);
    return hand_out(cache->secret, block, bin);
}

static ALWAYS_INLINE void *fast_allocate(size_t size, size_t alignment, const void *caller) {
    return pop_or_call(size, alignment, caller, ebb_allocate, ebb_attend);
}

static ALWAYS_INLINE void *fast_malloc(size_t size) {
    return fast_allocate(size, MIN_ALIGNMENT, NULL);
}

/* The unit of the small block that starts at this address, or NULL for anything else. */
static ALWAYS_INLINE const struct unit *unit_of_small(const void *block) {
    const struct unit *const unit = map_unit(block);
    return LIKELY(unit && unit_bin(unit) && !is_run_class(unit->class) &&
                  unit_starts_block(unit, ebb_classes[unit->class].reciprocal, block))
               ? unit
               : NULL;
}

/* Whether the pointer starts a small block or a binned run that bears no tag. `offset` is that of
 * the unit's bin. */
static ALWAYS_INLINE bool is_plainly_live(struct cache *cache, const struct unit *unit,
                                          size_t offset, const void *block) {
    return unit_starts_block(unit, bin_at(cache, offset)[1].reciprocal, block) &&
           !has_tag(block, tag_of(cache->secret, block, offset));
}

/* For a pointer that starts a block. Its tag is only written, because reading it would wait for a
 * block that has left the processor's cache. */
static ALWAYS_INLINE void push(struct cache *cache, const struct unit *unit, size_t offset,
                               void *block, bool tags) {
    const uint64_t tag = tag_of(cache->secret, block, offset);
    struct bin *bin = bin_at(cache, offset);
    /* A branch, since the next malloc may wait for this bin's address. */
    if (UNLIKELY(unit_home(unit) != cache->home) && !bin->takes_foreign)
        bin = settled(bin + 1);
    void **const top = bin_top(bin);
    if (UNLIKELY(top == bin->ceiling) || UNLIKELY(slot_holds(top - 1, block))) {
        ebb_free_unpushed(block);
        return;
    }
    if (tags)
        mark_free(block, tag, ebb_classes[unit->class].size);
    else
        poison(block, ebb_classes[unit->class].size);
    slot_store(top, block);
    shake();
    bin_set_top(bin, top + 1);
    shake();
    if (UNLIKELY(closed_after_store(cache)))
        ebb_free_attend(block, bin);
}

/* For any pointer that has a unit. */
static ALWAYS_INLINE void free_in_unit(struct cache *cache, const struct unit *unit, void *block) {
    const size_t offset = unit_bin(unit);
    if (LIKELY(unit_starts_block(unit, bin_at(cache, offset)->reciprocal, block)))
        push(cache, unit, offset, block, true);
    else
        ebb_free_refused(block, unit);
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
