#include "cache/depths.h"

#include "cache/arrays.h"
#include "cache/handover.h"
#include "cache/registry.h"

/* What all caches together may hold: apart from the busy threads' extra, and at most. */
static _Atomic size_t base_budget, highest_budget;

void ebb_depth_review_budget(void) {
    const size_t base = BASE_BUDGET + align_down(gauge(GAUGE_RESIDENT) / BUDGET_SHARE, MIB);
    const size_t highest =
        min_size(soft_limit() / LIMITED_BUDGET_SHARE / (over_soft_limit() ? 4 : 1), UINT32_MAX);
    if (base != load_count(&base_budget) || highest != load_count(&highest_budget)) {
        set_count(&base_budget, base);
        set_count(&highest_budget, highest);
    }
}

static enum budget budget_of(uint32_t class) {
    return is_run_class(class) ? BUDGET_RUNS : BUDGET_BLOCKS;
}

/* A cache may take what is unclaimed. It may have an equal share too, while those that came before
 * it are less than a quarter over the budget. Emptied caches don't count, so sleepers cost none. */
size_t ebb_depth_affordable(const struct cache *cache, uint32_t class) {
    const enum budget budget = budget_of(class);
    const size_t busy = max_size(ebb_caches_open(), 1);
    const size_t weight = budget == BUDGET_RUNS ? BUSY_RUN_WEIGHT : 1;
    const size_t total =
        min_size(load_count(&base_budget) + min_size(weight * busy, BUSY_THREADS) * BUSY_BUDGET,
                 load_count(&highest_budget)) /
        (budget == BUDGET_RUNS ? 2 : 1);
    const size_t own = cache->capacity[budget], claimed = ebb_caches_capacity(budget);
    /* Some processors take three times as long to divide 64 bits. */
    const size_t share = claimed < total + total / 4 ? (uint32_t)total / (uint32_t)busy : 0;
    return (uint32_t)excess(min_size(max_size(share, own + excess(total, claimed)), THREAD_BUDGET),
                            own) /
           ebb_classes[class].size;
}

bool ebb_depth_may_open(const struct cache *cache, uint32_t class) {
    return ebb_classes[class].size <= OPENING_BYTES / 4 ||
           ebb_depth_affordable(cache, class) >= MIN_DEPTH;
}

void ebb_depth_raise(struct cache *cache, struct bin *bin, uint32_t class, size_t wanted) {
    const size_t depth = depth_of(bin);
    if (wanted <= depth)
        return;
    wanted = clamp_size(min_size(wanted, depth + ebb_depth_affordable(cache, class)), MIN_DEPTH,
                        MAX_DEPTH);
    if (wanted == depth)
        return;
    wanted = ebb_array_deepen(cache, bin, wanted);
    ebb_cache_set_capacity(cache, budget_of(class),
                           cache->capacity[budget_of(class)] +
                               (wanted - depth) * ebb_classes[class].size);
}

/* Growth by a quarter keeps what a bin holds in proportion to what the thread has used. */
static void adapt(struct cache *cache, struct bin *bin, uint32_t class, size_t most) {
    const size_t depth = depth_of(bin);
    if (depth >= most)
        return;
    const size_t step = min_size(depth / 4 + MIN_DEPTH, blocks_in(STEP_BYTES, class) + 1);
    const size_t first = clamp_size(blocks_in(OPENING_BYTES, class), MIN_DEPTH, MIN_ROOM);
    ebb_depth_raise(
        cache, bin, class,
        min_size(depth ? depth + step : max_size(cache->hints[bin - cache->bins], first), most));
}

void ebb_depth_adapt(struct cache *cache, struct bin *bin, uint32_t class, bool miss) {
    const size_t most = class == BATCH_CLASS ? SHALLOW_DEPTH
                        : miss == cache->last_was_miss[class]
                            ? min_size(2 * transfer_count(class), ONE_WAY_DEPTH)
                            : blocks_in(SWING_BYTES, class);
    cache->last_was_miss[class] = miss;
    adapt(cache, bin, class, most);
}

void ebb_depth_adapt_outgoing(struct cache *cache, struct bin *bin, uint32_t class) {
    adapt(cache, bin, class, transfer_count(class));
}

void ebb_depth_adapt_runs(struct cache *cache, struct bin *bin, uint32_t class) {
    if (!bin->base && ebb_depth_affordable(cache, class) < MIN_DEPTH)
        return;
    adapt(cache, bin, class, SHALLOW_DEPTH);
    /* Runs share no cache lines. */
    bin->home_mask = cache->heap_mask;
}

void ebb_depth_set_draining(struct cache *cache, struct bin *bin, uint32_t class, size_t most) {
    const size_t size = ebb_classes[class].size;
    const size_t depth = depth_of(bin);
    const size_t wanted = min_size(most, transfer_count(class));
    if (wanted >= max_size(depth, MIN_DEPTH)) {
        ebb_depth_raise(cache, bin, class, wanted);
    } else if (wanted < depth) {
        ebb_array_lower(cache, bin, wanted);
        ebb_cache_set_capacity(cache, BUDGET_BLOCKS,
                               cache->capacity[BUDGET_BLOCKS] - (depth - wanted) * size);
    }
}
