#include "cache/depths.h"

#include "cache/arrays.h"
#include "cache/handover.h"
#include "cache/registry.h"

/* What a thread's bins may hold when full, under each budget. */
#define THREAD_BUDGET (8 * MIB)

/* A bin opens with about this much, so that a thread that uses a class once wastes little. */
#define FIRST_BYTES KIB

/* A thread may overdraw its share by this much of the budget to open bins, and if it reuses what it
 * frees, to deepen them too. */
#define OVERDRAFT_SHARE 16
#define MAX_OVERDRAFT (384 * KIB)

/* Beyond this, a bin that only runs dry or only overflows gains little from more slots. */
#define ONE_WAY_DEPTH 256

/* A bin that both runs dry and overflows may deepen to this, and so cover the whole swing. */
#define SWING_BYTES (128 * KIB)

/* A bin deepens by about this much at most, so the budget goes to the classes that get the most
 * blocks out of it. */
#define STEP_BYTES (8 * KIB)

/* Batches are used one at a time, so a few will do. */
#define BATCH_BIN_DEPTH 16

/* Enough for a thread that juggles buffers of one size. */
#define RUN_BIN_DEPTH 16

static enum budget budget_of(uint32_t class) {
    return is_run_class(class) ? BUDGET_RUNS : BUDGET_BLOCKS;
}

static size_t overdraft(void) {
    return min_size(kept_budget() / OVERDRAFT_SHARE, MAX_OVERDRAFT);
}

/* Every thread may have an equal share of the process's budget, and more for as long as all
 * together have taken less than that. */
size_t ebb_depth_affordable(const struct cache *cache, uint32_t class) {
    const enum budget budget = budget_of(class);
    const uint32_t total =
        (uint32_t)min_size(kept_budget() / (budget == BUDGET_RUNS ? 2 : 1), UINT32_MAX);
    const size_t own = cache->capacity[budget];
    /* Some processors take three times as long to divide 64 bits. */
    const size_t share = total / (uint32_t)max_size(ebb_registry_threads(), 1) +
                         (cache->swings && budget == BUDGET_BLOCKS ? overdraft() : 0);
    const size_t unclaimed = excess(total, ebb_caches_capacity(budget));
    return blocks_in(excess(min_size(max_size(share, own + unclaimed), THREAD_BUDGET), own), class);
}

bool ebb_depth_may_open(const struct cache *cache, uint32_t class) {
    return ebb_classes[class].size <= FIRST_BYTES ||
           ebb_depth_affordable(cache, class) >= MIN_DEPTH ||
           cache->capacity[BUDGET_BLOCKS] <
               kept_budget() / max_size(ebb_registry_threads(), 1) + overdraft();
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
    const size_t first = clamp_size(blocks_in(FIRST_BYTES, class), MIN_DEPTH, MIN_ROOM);
    ebb_depth_raise(cache, bin, class,
                    min_size(depth ? depth + step : max_size(bin->hint, first), most));
}

void ebb_depth_adapt(struct cache *cache, struct bin *bin, uint32_t class, bool miss) {
    const size_t most = class == BATCH_CLASS ? BATCH_BIN_DEPTH
                        : miss == bin->last_was_miss
                            ? min_size(2 * transfer_count(class), ONE_WAY_DEPTH)
                            : blocks_in(SWING_BYTES, class);
    cache->swings |= bin->last_was_miss && !miss;
    bin->last_was_miss = miss;
    adapt(cache, bin, class, most);
}

void ebb_depth_adapt_outgoing(struct cache *cache, struct bin *bin, uint32_t class) {
    adapt(cache, bin, class, transfer_count(class));
}

void ebb_depth_adapt_runs(struct cache *cache, struct bin *bin, uint32_t class) {
    if (!bin->base && ebb_depth_affordable(cache, class) < MIN_DEPTH)
        return;
    adapt(cache, bin, class, RUN_BIN_DEPTH);
    /* Runs share no cache lines. */
    bin->takes_foreign = true;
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
