/* realloc. */
#include <errno.h>

#include "api/fast.h"
#include "pages/density.h"
#include "pages/large.h"
#include "process/call.h"
#include "process/gate.h"
#include "report/profile.h"

/* A large block that shrinks below this moves into a region. */
#define MIN_MAPPING_BYTES MIB

static void *attempt_resize(struct request *request, void *context) {
    struct run *const run = context;
    return (run->region ? ebb_pages_resize : ebb_large_resize)(run, request) ? run : NULL;
}

/* A block may be an eighth larger than what is asked of it, as a new one might be. */
static ALWAYS_INLINE bool still_suits(size_t usable, size_t size) {
    return whole_size(size) == usable ||
           (whole_size(size) < usable && size + size / 8 + MIN_ALIGNMENT > usable);
}

/* Resizes a run without copying, if that suits the new size and can be done. One that grows gets up
 * to an eighth more, so that growth in small steps is mostly free. */
static bool resize_run(struct run *run, size_t size, const void *caller) {
    const size_t old_size = run->size;
    if (run->region ? size <= MAX_SMALL_BYTES || size > longest_run()
                    : size < MIN_MAPPING_BYTES || size > MAX_BLOCK_BYTES)
        return false;
    const size_t exact = align_up(size, PAGE_BYTES) + run_padding(run);
    if (exact == old_size)
        return true;
    const uint8_t band = band_of(size, run->purpose == PURPOSE_PINNABLE);
    /* A mapping stays a multiple of a huge page, and takes less: its padding may add a step. */
    const size_t step = (size_t)1 << step_shift(size);
    const size_t ample = run->region
                             ? align_up(size, step) + run_padding(run)
                             : align_up(exact, max_size(step / 2, min_size(step, HUGE_BYTES)));
    struct request request = {.size = exact > old_size ? ample : exact,
                              .alignment = PAGE_BYTES,
                              .shard = run->owner,
                              .purpose = run->purpose == PURPOSE_PINNABLE
                                             ? PURPOSE_PINNABLE
                                             : (uint8_t)ebb_density_purpose(band),
                              .band = band};
    request.slack = request.size - run->offset - size;
    ebb_call_begin();
    ebb_spares_unbin_run(run);
    bool done = ebb_persist(attempt_resize, &request, run, false);
    /* A copy would need room for both blocks, so a large one is worth every effort. */
    if (!done && (!run->region || request.hit_limit)) {
        request.size = exact;
        request.slack = exact - run->offset - size;
        done = ebb_persist(attempt_resize, &request, run, true);
    }
    unpoison(run->start, run->size);
    ebb_call_end(exact > old_size ? caller : NULL,
                 max_size(run->size, old_size) - min_size(run->size, old_size));
    return done;
}

/* To the profiler, a block that is resized where it stands is freed and allocated anew. */
static void resample(struct run *run, size_t size, const void *caller) {
    if (run->sample)
        ebb_profiler_forget(run->sample);
    run->sample = ebb_sample_is_due(size) ? ebb_sample(size, caller) : NULL;
}

static bool resize_in_place(struct run *run, size_t size, const void *caller) {
    const size_t old_size = run->size;
    if (still_suits(run_usable(run), size))
        return true;
    gate_pass *const pass = gate_enter();
    if (UNLIKELY(!pass))
        return false;
    const bool done = resize_run(run, size, caller);
    if (done && run->size != old_size)
        resample(run, size, caller);
    gate_leave(pass);
    return done;
}

/* If a pop for the new size has called for attention, `popped` points to what it gave. */
static NOINLINE void *move(void *block, size_t usable, size_t size, void *const *popped,
                           const void *caller) {
    const int saved_errno = errno;
    void *const moved = popped ? ebb_attend(size, *popped, MIN_ALIGNMENT, caller)
                        : size > max_size(usable, MAX_BINNED_BYTES)
                            ? ebb_allocate_growing(size, caller)
                            : fast_allocate(size, MIN_ALIGNMENT, caller);
    if (UNLIKELY(!moved) && size <= usable)
        errno = saved_errno;
    if (UNLIKELY(!moved))
        return size <= usable ? block : NULL;
    memcpy(moved, block, min_size(usable, size));
    fast_free(block);
    return moved;
}

static NOINLINE void *resize_any(void *block, size_t size, const void *caller) {
    const struct identity identity = ebb_identify(block, "realloc of a freed block");
    if (size == 0) {
        ebb_free_slowly(block);
        return NULL;
    }
    const bool has_prefix = identity.start && identity.start != block;
    /* A sampled block is of the next class up. It stays whenever another would, or profiles would
     * miss its kind. */
    const size_t nominal =
        has_prefix ? ebb_classes[map_unit(block)->class - 1].size : identity.usable;
    if (!identity.run && still_suits(nominal, size))
        return block;
    return identity.run && resize_in_place(identity.run, size, caller)
               ? run_block(identity.run)
               : move(block, identity.usable, size, NULL, caller);
}

/* From one small size to another, the block is looked up and checked only once. */
void *ebb_resize(void *block, size_t size, const void *caller) {
    struct cache *const cache = ebb_thread_cache;
    const struct unit *const unit = map_unit(block);
    if (UNLIKELY(!unit || size - 1 >= MAX_SMALL_BYTES))
        return resize_any(block, size, caller);
    const size_t offset = unit_bin(unit);
    if (UNLIKELY(!offset || is_run_class(unit->class) ||
                 !is_plainly_live(cache, unit, offset, block)))
        return resize_any(block, size, caller);
    const size_t usable = ebb_classes[unit->class].size;
    if (still_suits(usable, size))
        return block;
    void *moved = NULL;
    if (UNLIKELY(!pop_from(bin_at(cache, bin_offset_of_size(size)), &moved)))
        return move(block, usable, size, NULL, caller);
    tally(COUNT_OPERATION);
    if (UNLIKELY(attention_after_store(cache)))
        return move(block, usable, size, &(void *){moved}, caller);
    memcpy(hand_out(cache->secret, moved, bin_offset_of_size(size)), block, min_size(usable, size));
    tally(COUNT_OPERATION);
    push(cache, unit, offset, block, true);
    return moved;
}
