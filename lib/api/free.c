/* The slow paths of free. Nothing here changes errno or starts a thread. */
#include "api/fast.h"
#include "cache/bins.h"
#include "cache/handover.h"
#include "process/call.h"
#include "process/misuse.h"
#include "process/side.h"
#include "report/profile.h"

/* A closed heap's blocks go straight home, so that it can end with the last. */
static ALWAYS_INLINE struct cache *cache_for_free(struct cache *own, uint16_t home) {
    const struct ebb_heap *const heap = heap_at(home);
    return heap && load_flag(&heap->is_closed) ? NULL : cache_for(own, heap);
}

/* For a block that is tagged already. */
static void put(void *block, uint32_t class) {
    struct cache *const cache = cache_for_free(ebb_call_begin(), home_of(block));
    size_t moved = ebb_classes[class].size;
    if (LIKELY(cache))
        moved = ebb_cache_put(cache, block, class);
    else
        ebb_central_dissolve(class, &block, 1);
    ebb_call_end(NULL, moved);
}

static void put_later(void *block) {
    put(block, ebb_identify(block, DOUBLE_FREE, false).class);
}

static ALWAYS_INLINE void put_or_defer(void *block, uint32_t class, const struct ebb_heap *heap) {
    gate_pass *const pass = gate_enter_for(heap);
    if (LIKELY(pass)) {
        put(block, class);
        ebb_gate_leave(pass);
    } else {
        ebb_gate_defer(put_later, block);
    }
}

static uint32_t class_of_bin_in(const struct cache *cache, const struct bin *bin) {
    return (uint32_t)(bin - cache->bins) / 2;
}

void ebb_free_unpushed(void *block, struct cache *cache, const struct bin *bin) {
    const uint32_t class = class_of_bin_in(cache, bin);
    if (LIKELY(option_is_on(OPTION_FREE_TAGS)))
        mark_free(block, tag_of(cache->secret, block), class);
    put_or_defer(block, class, cache->heap);
}

void ebb_free_attend(void *block, struct cache *cache, struct bin *bin) {
    gate_pass *const pass = gate_enter();
    if (UNLIKELY(!pass)) {
        if (!ebb_cache_settle(cache, bin))
            put_or_defer(block, class_of_bin_in(cache, bin), cache->heap);
        return;
    }
    if (ebb_cache_confirm(cache, bin)) {
        ebb_call_begin();
        ebb_call_end(NULL, 0);
    } else {
        put(block, class_of_bin_in(cache, bin));
    }
    ebb_gate_leave(pass);
}

/* The offset of the bin for a block in a mixed chunk that is in use; or else 0. */
static size_t bin_of_stray(const struct unit *unit, const void *block) {
    const struct chunk *const chunk = slot_as(unit_slot(unit), SLOT_CHUNK);
    const struct pieces *const pieces = chunk ? chunk_pieces(chunk) : NULL;
    const struct piece piece = pieces ? ebb_pieces_at(pieces, block) : (struct piece){0};
    return piece.start == block && !piece.is_free ? bin_offset_of_size(piece.size) : 0;
}

void ebb_free_refused(void *block, const struct unit *unit) {
    struct cache *const own = ebb_own_cache;
    size_t offset = unit_bin(unit);
    offset = is_plain_block(unit, offset, block) ? offset : bin_of_stray(unit, block);
    struct cache *const cache = offset && own && !ebb_is_busy && !own->owner.is_detoured
                                    ? cache_for_free(own, unit_home(unit))
                                    : NULL;
    if (LIKELY(cache) && LIKELY(!has_tag(block, tag_of(cache->secret, block))))
        push_by_home(cache, unit, offset, block, true);
    else
        ebb_free_slowly(block);
}

void ebb_free_outside_window(void *block) {
    const struct unit *const unit = ebb_map_leaf_unit(block);
    if (LIKELY(unit))
        free_in_unit(ebb_thread_cache, unit, block);
    else
        ebb_free_slowly(block);
}

static void free_run(struct run *run) {
    const void *const block = run_block(run);
    /* A large block leaves nothing behind, so it is no surplus. */
    const size_t size = run->region ? run->size : 0;
    if (UNLIKELY(run->sample)) {
        ebb_profiler_forget(run->sample);
        run->sample = NULL;
    }
    ebb_call_begin();
    if (!ebb_runs_give(run))
        report_misuse(DOUBLE_FREE, block);
    ebb_call_end(NULL, size);
}

static void free_identified(const void *block, struct identity identity) {
    if (identity.class == BINNED_CLASSES) {
        free_run(identity.run);
        return;
    }
    if (identity.start != block)
        ebb_prefix_remove(identity.start);
    unpoison(identity.start, MIN_ALIGNMENT);
    if (option_is_on(OPTION_FREE_TAGS))
        mark_free(identity.start, tag_of(ebb_secret, identity.start), identity.class);
    put(identity.start, identity.class);
}

/* The block is identified anew, which catches a second free that came in between. */
static void free_later(void *block) {
    const struct identity identity =
        ebb_identify(block, DOUBLE_FREE, option_is_on(OPTION_FREE_TAGS));
    if (!identity.start)
        report_misuse(DOUBLE_FREE, block);
    free_identified(block, identity);
}

void ebb_free_slowly(void *block) {
    const bool has_tags = option_is_on(OPTION_FREE_TAGS);
    const struct identity identity = ebb_identify(block, DOUBLE_FREE, has_tags);
    struct cache *const own = ebb_is_busy ? NULL : ebb_own_cache;
    if (own && UNLIKELY(own->owner.is_detoured)) {
        ebb_detour_freed(block, identity.usable,
                         !identity.run || (identity.run->region && !identity.run->needs_renewal));
        struct cache *const cache =
            identity.start == block ? cache_for_free(own, identity.home) : NULL;
        if (cache && identity.class < BINNED_CLASSES && unit_bin(map_unit(block))) {
            push_by_home(cache, map_unit(block), BIN_OFFSET((size_t)identity.class), block,
                         has_tags);
            return;
        }
    }
    if (UNLIKELY(!identity.start)) {
        if (!ebb_free_guarded(block, CALLER) && !ebb_side_give(block))
            report_misuse(DOUBLE_FREE, block);
        return;
    }
    gate_pass *const pass = gate_enter_for(heap_at(identity.home));
    if (LIKELY(pass)) {
        free_identified(block, identity);
        ebb_gate_leave(pass);
    } else {
        ebb_gate_defer(free_later, block);
    }
}
