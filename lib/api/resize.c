/* realloc. */
#include <errno.h>
#include <string.h>

#include "api/fast.h"
#include "pages/density.h"
#include "process/call.h"
#include "report/profile.h"

/* Up to this size a block that grows is moved from bin to bin. */
#define MAX_HOPPING_BYTES (256 * KIB)

static void *attempt_resize(struct request *request, void *context) {
    return ebb_runs_resize(context, request) ? context : NULL;
}

/* A block may be an eighth larger than what is asked of it, as a new one might be. */
static ALWAYS_INLINE bool still_suits(size_t usable, size_t size) {
    return whole_size(size) == usable ||
           (whole_size(size) < usable && size + size / 8 + MIN_ALIGNMENT > usable);
}

/* Resizes a run without copying, if that can be done. One that grows gets up to an eighth more, so
 * that growth in small steps is mostly free. */
static bool resize_run(struct run *run, const struct order *order) {
    const size_t old_size = run->size;
    const size_t exact = align_up(order->size + run->padding, PAGE_BYTES);
    struct request request = ebb_request_for(order, ebb_call_begin());
    request.size = exact > old_size
                       ? align_up(order->size, (size_t)1 << step_shift(order->size)) + PAGE_BYTES
                       : exact;
    request.size = min_size(request.size, exact > longest_run() ? SIZE_MAX : longest_run());
    request.purpose = run->purpose;
    request.band = band_of(order->size, run->purpose == PURPOSE_PINNABLE);
    bool done = ebb_persist(attempt_resize, &request, run, false);
    /* A copy would need room for both blocks, so a large one is worth every effort. */
    if (!done && (!run->region || request.refusal != REFUSED_BY_KERNEL)) {
        request.size = exact;
        done = ebb_persist(attempt_resize, &request, run, true);
    }
    unpoison(run->start, run->size);
    /* To the profiler the old block is freed, and a new one allocated. */
    if (done && run->size != old_size) {
        if (run->sample)
            ebb_profiler_forget(run->sample);
        run->sample = ebb_sample_is_due(order->size) ? ebb_sample(order) : NULL;
    }
    ebb_call_end(exact > old_size ? order->caller : NULL,
                 max_size(run->size, old_size) - min_size(run->size, old_size));
    return done;
}

static bool resize_in_place(struct run *run, const struct order *order) {
    const size_t size = order->size, usable = run_usable(run);
    /* What rounding has added to its room must not make a growing block shrink again. */
    if (size <= usable &&
        usable - size <=
            size / 8 + (!run->region && usable > MAX_CREDIT ? HUGE_BYTES : 2 * PAGE_BYTES))
        return true;
    if (run->region ? size <= MAX_SMALL_BYTES || size > longest_run() - run->padding
                    : size < MIN_LARGE_BYTES || size > MAX_BLOCK_BYTES)
        return false;
    gate_pass *const pass = gate_enter_for(order->heap);
    if (UNLIKELY(!pass))
        return false;
    const bool done = resize_run(run, order);
    ebb_gate_leave(pass);
    if (done && ebb_own_cache && UNLIKELY(ebb_own_cache->owner.is_detoured)) {
        ebb_detour_freed(run_block(run), usable, false);
        ebb_detour_allocated(run_block(run), usable);
    }
    return done;
}

/* If a pop for the new size has called for attention, `popped` points to what it gave. */
static NOINLINE void *move(void *block, size_t usable, const struct order *order,
                           void *const *popped) {
    const int saved_errno = errno;
    void *const moved = popped ? ebb_attend(order->size, *popped, MIN_ALIGNMENT, order->caller)
                               : ebb_allocate_order(order);
    if (UNLIKELY(!moved) && order->size <= usable)
        errno = saved_errno;
    if (UNLIKELY(!moved))
        return order->size <= usable ? block : NULL;
    memcpy(moved, block, min_size(usable, order->size));
    if (usable > MAX_SMALL_BYTES && map_run(block))
        map_run(block)->was_outgrown = true;
    fast_free(block);
    return moved;
}

static NOINLINE void *resize_any(void *block, size_t size, const void *caller) {
    const struct identity identity = ebb_identify(block, "realloc of a freed block", true);
    if (size == 0) {
        ebb_free_slowly(block);
        return NULL;
    }
    struct order order = {
        .heap = heap_at(identity.home), .size = size, .alignment = MIN_ALIGNMENT, .caller = caller};
    /* A sampled block is of the next class up. It stays whenever another would, or profiles would
     * miss its kind. */
    const bool has_prefix = identity.start && identity.start != block;
    if (!identity.run &&
        still_suits(has_prefix ? ebb_classes[identity.class - 1].size : identity.usable, size))
        return block;
    if (identity.run && resize_in_place(identity.run, &order))
        return run_block(identity.run);
    order.copied = size > max_size(identity.usable, MAX_HOPPING_BYTES) ? identity.usable : 0;
    return move(block, identity.usable, &order, NULL);
}

static NOINLINE void *move_small(void *block, size_t usable, size_t size, void *const *popped,
                                 const void *caller) {
    return move(
        block, usable,
        &(struct order){
            .heap = ebb_entered, .size = size, .alignment = MIN_ALIGNMENT, .caller = caller},
        popped);
}

/* From one small size to another, the block is looked up and checked only once. */
void *ebb_resize(void *block, size_t size, const void *caller) {
    struct cache *const cache = ebb_thread_cache;
    const struct unit *const unit = map_unit(block);
    if (UNLIKELY(!unit || size - 1 >= MAX_SMALL_BYTES))
        return resize_any(block, size, caller);
    const size_t offset = unit_bin(unit);
    if (UNLIKELY(offset >= BIN_OFFSET(CLASSES) ||
                 !unit_starts_block(unit, bin_at(cache, offset)->reciprocal, block) ||
                 is_of_other_heap(cache, unit) || has_tag(block, tag_of(cache->secret, block))))
        return resize_any(block, size, caller);
    const size_t usable = ebb_classes[class_of_bin(offset)].size;
    if (still_suits(usable, size))
        return block;
    void *moved = NULL;
    if (UNLIKELY(!pop_from(bin_at(cache, bin_offset_of_size(size)), &moved)))
        return move_small(block, usable, size, NULL, caller);
    tally(COUNT_OPERATION);
    if (needs_attention(cache))
        return move_small(block, usable, size, &(void *){moved}, caller);
    memcpy(hand_out(moved, class_of_size(size)), block, min_size(usable, size));
    tally(COUNT_OPERATION);
    push_by_home(cache, unit, offset, block, true);
    return moved;
}
