/* The slow paths of free. Nothing here changes errno or starts a thread. */
#include "api/fast.h"
#include "pages/large.h"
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

void ebb_free_to_full_bin(void *block) {
    mark_free(block, tag_of(ebb_secret, block), ebb_classes[map_unit(block)->class].size);
    put_small(block);
}

void ebb_free_outside_window(void *block) {
    struct leaf *const leaf = map_leaf(block);
    if (LIKELY(leaf))
        free_in_unit(ebb_thread_cache, leaf_unit(leaf, block), block);
    else
        ebb_free_slowly(block);
}

void ebb_free_attend(void *block, const struct bin *bin) {
    if (!ebb_cache_confirm(ebb_thread_cache, bin)) {
        put_small(block);
        return;
    }
    ebb_call_begin();
    ebb_call_end(NULL, 0);
}

static void free_run(struct run *run) {
    const void *const start = run->start;
    const size_t size = run->size;
    if (UNLIKELY(run->sample)) {
        ebb_profiler_forget(run->sample);
        run->sample = NULL;
    }
    ebb_call_begin();
    poison(start, size);
    if (!(run->region ? ebb_spares_give_block(run) : ebb_large_give(run)))
        ebb_report_misuse(DOUBLE_FREE, start);
    ebb_call_end(NULL, size);
}

void ebb_free_slowly(void *block) {
    if (!block)
        return;
    const struct identity identity = ebb_identify(block, DOUBLE_FREE);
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
    ebb_free_to_full_bin(identity.start);
}
