#include "cache/depths.h"

#include <string.h>

/* What a thread's bins may hold when full, under each budget. */
#define THREAD_BUDGET (8 * MIB)

/* The process's budgets grow with the shards, as do the threads that can run at once: more would
 * mostly sit with threads that wait for a CPU. Every thread may have an equal share. While less
 * than LENDABLE_PER_SHARD is taken, it may also use the shares of those that are idle. */
static const uint32_t budget_per_shard[BUDGETS] = {
    [BUDGET_BLOCKS] = 4 * MIB, [BUDGET_RUNS] = 2 * MIB};
#define LENDABLE_PER_SHARD (2 * MIB)

/* A bin opens with about this much, so that a thread that uses a class once wastes little. */
#define FIRST_BYTES KIB

/* A bin that both runs dry and overflows may deepen to this, and so cover the whole swing. */
#define SWING_BYTES (256 * KIB)

/* A bin deepens by about this much at most, so the budget goes to the classes that get the most
 * blocks out of it. */
#define STEP_BYTES (8 * KIB)

/* Batches are used one at a time, so a few will do. */
#define BATCH_BIN_DEPTH 16

/* Enough for a thread that juggles buffers of one size. */
#define RUN_BIN_DEPTH 16

#define SLOTS ((CACHE_BYTES - sizeof(struct cache)) / sizeof(void *))

/* The slots in the array of a bin with this depth. */
static size_t room_for(size_t depth) {
    return power_of_two_above(max_size(depth, MIN_ROOM));
}

static void **take_array(struct cache *cache, size_t room) {
    void ***const unused = &cache->unused_arrays[highest_bit(room / MIN_ROOM)];
    void **array = *unused;
    if (array) {
        *unused = *array;
        return array;
    }
    /* Keep enough for every bin to open. */
    const size_t reserve = room > MIN_ROOM ? COUNT_OF(cache->bins) * (LOOKAHEAD + MIN_ROOM) : 0;
    if (cache->slots_cut + LOOKAHEAD + room + reserve > SLOTS)
        return NULL;
    for (size_t i = 0; i < LOOKAHEAD; i++)
        cache->slots[cache->slots_cut++] = cache;
    array = cache->slots + cache->slots_cut;
    cache->slots_cut += room;
    const size_t touched = sizeof *cache + cache->slots_cut * sizeof *array;
    if (touched > cache->touched)
        ebb_cache_set_touched(cache, touched);
    return array;
}

/* Moves the bin to an array of at least `depth` slots, if there is one. Returns the depth that it
 * has room for. */
static size_t make_room(struct cache *cache, struct bin *bin, size_t depth) {
    const size_t room = bin->base ? room_for(depth_of(bin)) : 0;
    if (depth <= room)
        return depth;
    void **array = take_array(cache, room_for(depth));
    if (!array && !bin->base) {
        depth = MIN_ROOM;
        array = take_array(cache, depth);
    }
    if (!array)
        return room;
    const size_t count = bin_count(bin);
    if (bin->base) {
        void ***const unused = &cache->unused_arrays[highest_bit(room / MIN_ROOM)];
        memcpy(array, bin->base, count * sizeof *array);
        *bin->base = *unused;
        *unused = bin->base;
    }
    bin->base = array;
    bin_set_top(bin, array + count);
    return depth;
}

static enum budget budget_of(uint32_t class) {
    return is_run_class(class) ? BUDGET_RUNS : BUDGET_BLOCKS;
}

size_t ebb_depth_affordable(const struct cache *cache, uint32_t class) {
    const enum budget budget = budget_of(class);
    const uint32_t shards = ebb_shard_count();
    size_t sharers = ebb_registry_threads();
    if (ebb_caches_capacity(budget) < shards * LENDABLE_PER_SHARD)
        sharers = min_size(sharers, ebb_caches_open());
    /* Some processors take three times as long to divide 64 bits. */
    const size_t share =
        min_size(THREAD_BUDGET, shards * budget_per_shard[budget] / (uint32_t)max_size(sharers, 1));
    return blocks_in(share - min_size(share, cache->capacity[budget]), class);
}

void ebb_depth_raise(struct cache *cache, struct bin *bin, uint32_t class, size_t wanted) {
    const size_t depth = depth_of(bin);
    if (wanted <= depth)
        return;
    wanted = clamp_size(min_size(wanted, depth + ebb_depth_affordable(cache, class)), MIN_DEPTH,
                        MAX_DEPTH);
    if (wanted == depth)
        return;
    wanted = make_room(cache, bin, wanted);
    bin->ceiling = bin->base + wanted;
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
    const size_t most = class == BATCH_CLASS         ? BATCH_BIN_DEPTH
                        : miss == bin->last_was_miss ? 2 * transfer_count(class)
                                                     : blocks_in(SWING_BYTES, class);
    bin->last_was_miss = miss;
    adapt(cache, bin, class, most);
}

/* It doubles, since it holds only what the thread has freed, and each small batch costs as much
 * as a full one. */
void ebb_depth_adapt_outgoing(struct cache *cache, struct bin *bin, uint32_t class) {
    if (bin->base)
        ebb_depth_raise(cache, bin, class, min_size(2 * depth_of(bin), transfer_count(class)));
    else
        adapt(cache, bin, class, transfer_count(class));
}

void ebb_depth_adapt_runs(struct cache *cache, struct bin *bin, uint32_t class) {
    if (!bin->base && ebb_depth_affordable(cache, class) < MIN_DEPTH)
        return;
    adapt(cache, bin, class, RUN_BIN_DEPTH);
    /* Runs share no cache lines. */
    bin->takes_foreign = true;
}
