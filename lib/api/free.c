/* The slow paths of free. Nothing here changes errno or starts a thread. */
#include "api/fast.h"
#include "cache/bins.h"
#include "cache/handover.h"
#include "pages/large.h"
#include "process/call.h"
#include "process/gate.h"
#include "process/misuse.h"
#include "process/side.h"
#include "report/profile.h"
#include "report/stats.h"

/* For a block that is tagged already. */
static void put_small(void *block) {
    struct cache *const cache = ebb_call_begin();
    size_t moved = 0;
    if (LIKELY(cache))
        moved = ebb_cache_put(cache, block);
    else
        ebb_central_dissolve(map_unit(block)->class, &block, 1);
    ebb_call_end(NULL, moved);
}

static ALWAYS_INLINE void put_small_or_defer(void *block) {
    gate_pass *const pass = gate_enter();
    if (LIKELY(pass)) {
        put_small(block);
        gate_leave(pass);
    } else {
        ebb_gate_defer(put_small, block);
    }
}

static ALWAYS_INLINE void *tagged(void *block) {
    mark_free(block, tag_by_map(block), ebb_classes[map_unit(block)->class].size);
    return block;
}

void ebb_free_unpushed(void *block) {
    if (UNLIKELY(has_tag(block, tag_by_map(block))))
        ebb_free_slowly(block);
    else
        put_small_or_defer(tagged(block));
}

void ebb_free_refused(void *block, const struct unit *unit) {
    struct cache *const cache = ebb_thread_cache;
    const size_t offset = unit_bin(unit);
    const bool tags = cache->tags != TAGS_OFF || is_run_class(unit->class);
    if (offset && (tags ? is_plainly_live(cache, unit, offset, block)
                        : unit_starts_block(unit, bin_at(cache, offset)[1].reciprocal, block)))
        push(cache, unit, offset, block, tags);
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

void ebb_free_attend(void *block, struct bin *bin) {
    gate_pass *const pass = gate_enter();
    if (UNLIKELY(!pass)) {
        if (!ebb_cache_settle(ebb_thread_cache, bin))
            put_small_or_defer(block);
        return;
    }
    if (ebb_cache_confirm(ebb_thread_cache, bin)) {
        ebb_call_begin();
        ebb_call_end(NULL, 0);
    } else {
        put_small(block);
    }
    gate_leave(pass);
}

static void free_run(struct run *run) {
    const void *const block = run_block(run);
    const size_t size = run->size;
    if (UNLIKELY(run->sample)) {
        ebb_profiler_forget(run->sample);
        run->sample = NULL;
    }
    struct cache *const cache = ebb_call_begin();
    if (cache)
        cache->freed_into = run->owner;
    poison(run->start, size);
    if (!(run->region ? ebb_spares_give_block(run) : ebb_large_give(run)))
        report_misuse(DOUBLE_FREE, block);
    ebb_call_end(NULL, size);
}

static ALWAYS_INLINE void free_identified(const void *block, struct identity identity) {
    if (identity.run) {
        free_run(identity.run);
        return;
    }
    if (identity.start != block) {
        const struct prefix *const prefix = (void *)identity.start;
        if (prefix->sample)
            ebb_profiler_forget(prefix->sample);
        ebb_stats_count_prefix(false);
    }
    put_small(tagged(identity.start));
}

/* The block is identified anew, which catches a second free that came in between. */
static void free_after_fork(void *block) {
    const struct identity identity = ebb_identify(block, DOUBLE_FREE);
    if (!identity.start)
        report_misuse(DOUBLE_FREE, block);
    free_identified(block, identity);
}

void ebb_free_slowly(void *block) {
    const struct identity identity = ebb_identify(block, DOUBLE_FREE);
    if (UNLIKELY(!identity.start)) {
        if (!ebb_side_give(block))
            report_misuse(DOUBLE_FREE, block);
        return;
    }
    gate_pass *const pass = gate_enter();
    if (LIKELY(pass)) {
        free_identified(block, identity);
        gate_leave(pass);
    } else {
        ebb_gate_defer(free_after_fork, block);
    }
}
