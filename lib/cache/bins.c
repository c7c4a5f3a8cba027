/* Refills empty bins, relieves full ones, and decides how deep each may be. */
#include <string.h>

#include "base/fault.h"
#include "cache/cache.h"
#include "pages/map.h"

/* What bins may hold when full. The process's budget grows with the shards, as do the threads that
 * can run at once: more would mostly sit with threads that wait for a CPU. */
#define THREAD_BUDGET (4 * MIB)
#define BUDGET_PER_SHARD (4 * MIB)

/* A bin opens with about this much, so that a thread that uses a class once wastes little. */
#define FIRST_BYTES KIB
#define MIN_DEPTH 2

/* Blocks move in batches of about this much, which spreads the cost of a lock or a push. */
#define TRANSFER_BYTES (32 * KIB)

/* A bin that both runs dry and overflows may deepen to this, and so cover the whole swing. */
#define SWING_BYTES (256 * KIB)

/* A bin deepens by about this much at most, so the budget goes to the classes that get the most
 * blocks out of it. */
#define STEP_BYTES (8 * KIB)

/* Batches are used one at a time, so a few will do. */
#define BATCH_BIN_DEPTH 32

/* Fewer outgoing blocks than this would soon leave the bin dry again. */
#define MIN_KEPT 8

/* With this many threads, a shard's blocks share their cache lines among threads as it is. */
#define CROWDED_SHARD 3

#define SLOTS ((CACHE_BYTES - sizeof(struct cache)) / sizeof(void *))

static size_t depth_of(const struct bin *bin) {
    return ((uintptr_t)bin->ceiling - (uintptr_t)bin->base) / sizeof *bin->base;
}

/* The slots in the array of a bin with this depth. */
static size_t room_for(size_t depth) {
    return power_of_two_above(max_size(depth, MIN_ROOM));
}

/* How many blocks make `bytes`, at most. */
static size_t blocks_in(size_t bytes, uint32_t class) {
    return (bytes * ebb_classes[class].reciprocal) >> 32;
}

static size_t transfer_count(uint32_t class) {
    return clamp_size(blocks_in(TRANSFER_BYTES, class), MIN_DEPTH, BATCH_CAPACITY);
}

static void **take_array(struct cache *cache, size_t room) {
    void ***const unused = &cache->unused_arrays[highest_bit(room / MIN_ROOM)];
    void **array = *unused;
    if (array) {
        *unused = *array;
        return array;
    }
    /* Keep enough for every bin to open. */
    const size_t reserve = room > MIN_ROOM ? COUNT_OF(cache->bins) * MIN_ROOM : 0;
    if (cache->slots_cut + room + reserve > SLOTS)
        return NULL;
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

/* How many more blocks of the class the budget has room for. Every thread may have an equal share.
 * One may also use the shares of those that are idle, while the budget is less than half taken. */
static size_t affordable(const struct cache *cache, uint32_t class) {
    const size_t budget = ebb_shard_count() * BUDGET_PER_SHARD;
    const size_t sharers = ebb_caches_capacity() < budget / 2
                               ? min_size(ebb_caches_open(), ebb_registry_threads())
                               : ebb_registry_threads();
    const size_t share =
        min_size(THREAD_BUDGET, (size_t)((uint32_t)budget / (uint32_t)max_size(sharers, 1)));
    return blocks_in(share - min_size(share, cache->capacity), class);
}

/* Deepens the bin towards `wanted`, as far as the budget allows. Every bin gets MIN_DEPTH. */
static void deepen(struct cache *cache, struct bin *bin, uint32_t class, size_t wanted) {
    const size_t depth = depth_of(bin);
    if (wanted <= depth)
        return;
    wanted = clamp_size(min_size(wanted, depth + affordable(cache, class)), MIN_DEPTH, MAX_DEPTH);
    wanted = make_room(cache, bin, wanted);
    bin->ceiling = bin->base + wanted;
    ebb_cache_set_capacity(cache, cache->capacity + (wanted - depth) * ebb_classes[class].size);
}

/* Growth by a quarter keeps what a bin holds in proportion to what the thread has used. */
static void adapt(struct cache *cache, struct bin *bin, uint32_t class, size_t most) {
    const size_t depth = depth_of(bin);
    const size_t step = min_size(depth / 4 + MIN_DEPTH, blocks_in(STEP_BYTES, class) + 1);
    const size_t first = clamp_size(blocks_in(FIRST_BYTES, class), MIN_DEPTH, MIN_ROOM);
    deepen(cache, bin, class, depth ? min_size(depth + step, most) : max_size(bin->hint, first));
}

static void adapt_to(struct cache *cache, struct bin *bin, uint32_t class, bool miss) {
    const size_t most = class == BATCH_CLASS         ? BATCH_BIN_DEPTH
                        : miss == bin->last_was_miss ? 2 * transfer_count(class)
                                                     : blocks_in(SWING_BYTES, class);
    bin->last_was_miss = miss;
    adapt(cache, bin, class, most);
}

static void push_all(struct bin *bin, void *const *blocks, size_t count) {
    memcpy(bin_top(bin), blocks, count * sizeof *blocks);
    bin_set_top(bin, bin_top(bin) + count);
}

static size_t space_in(const struct bin *bin) {
    return depth_of(bin) - bin_count(bin);
}

/* Dissolves the oldest blocks, and returns their bytes. */
static size_t dissolve_oldest(struct bin *bin, uint32_t class, size_t count) {
    if (count == 0)
        return 0;
    const size_t kept = bin_count(bin) - count;
    ebb_central_dissolve(class, bin->base, count);
    memmove(bin->base, bin->base + count, kept * sizeof *bin->base);
    bin_set_top(bin, bin->base + kept);
    return count * ebb_classes[class].size;
}

static size_t put_local(struct cache *cache, uint32_t class, void *block) {
    struct bin *const bin = bin_of_class(cache, class);
    size_t moved = 0;
    if (space_in(bin) == 0) {
        /* Two overflows in a row: the thread frees more than it can use. */
        bin->takes_foreign = bin->takes_foreign && bin->last_was_miss;
        adapt_to(cache, bin, class, false);
    }
    if (space_in(bin) == 0) {
        ebb_central_foresee_frees(class, bin->base, bin_count(bin), depth_of(bin) / 2);
        moved = dissolve_oldest(bin, class, depth_of(bin) / 2);
    }
    push_all(bin, &block, 1);
    return moved;
}

static void unpack(struct cache *cache, struct bin *bin, uint32_t class, struct batch *batch) {
    deepen(cache, bin, class, batch->count);
    const size_t extra = batch->count - min_size(batch->count, space_in(bin));
    push_all(bin, batch->blocks + extra, batch->count - extra);
    if (extra > 0)
        ebb_central_dissolve(class, batch->blocks, extra);
    put_local(cache, BATCH_CLASS, batch);
}

static bool have_one_source(void *const *blocks, size_t count) {
    const uint8_t home = home_of(blocks[0]);
    if (ebb_registry_threads_at(home) >= CROWDED_SHARD)
        return false;
    for (size_t i = 1; i < count; i++)
        if (home_of(blocks[i]) != home)
            return false;
    return true;
}

/* Outgoing blocks from many threads have no one place to go. A thread that allocates their class
 * uses them itself, as happens when all threads exchange messages. From then on it reuses such
 * blocks at once, while they are in its processor's cache. */
static bool keep_mixed(struct cache *cache, uint32_t class) {
    struct bin *const bin = bin_of_class(cache, class);
    struct bin *const outgoing = bin + 1;
    const size_t count = bin_count(outgoing);
    if (!bin->last_was_miss || have_one_source(outgoing->base, count))
        return false;
    deepen(cache, bin, class, min_size(bin_count(bin) + count, 2 * transfer_count(class)));
    if (space_in(bin) < count)
        return false;
    push_all(bin, outgoing->base, count);
    bin_set_top(outgoing, outgoing->base);
    bin->takes_foreign = true;
    return true;
}

static void *take(struct cache *cache, uint32_t class, struct request *request, size_t *moved) {
    struct bin *const bin = bin_of_class(cache, class);
    if (bin_count(bin) == 0 && !(bin_count(bin + 1) >= MIN_KEPT && keep_mixed(cache, class))) {
        adapt_to(cache, bin, class, true);
        struct refill refill = {.shard = cache->home,
                                .class = class,
                                .slots = bin->base,
                                .count = depth_of(bin) / 2,
                                .takes_batch = class != BATCH_CLASS};
        bin_set_top(bin, bin->base + ebb_central_refill(&refill, request));
        if (refill.batch)
            unpack(cache, bin, class, refill.batch);
        *moved = bin_count(bin) * ebb_classes[class].size;
        if (*moved == 0)
            return NULL;
    }
    void **const top = bin_top(bin) - 1;
    bin_set_top(bin, top);
    return *top;
}

void *ebb_cache_take(struct cache *cache, uint32_t class, struct request *request, size_t *moved) {
    ebb_cache_enter(cache);
    void *const block = take(cache, class, request, moved);
    cache_leave(cache);
    return block;
}

static void send(struct cache *cache, uint32_t class, void **blocks, size_t count) {
    const uint8_t home = home_of(blocks[0]);
    struct request request = {0};
    size_t moved = 0;
    struct batch *const batch =
        ebb_central_has_room(home, class) ? take(cache, BATCH_CLASS, &request, &moved) : NULL;
    if (!batch) {
        ebb_central_dissolve(class, blocks, count);
        return;
    }
    batch->count = count;
    memcpy(batch->blocks, blocks, count * sizeof *blocks);
    ebb_central_send(home, class, batch);
}

static size_t put_outgoing(struct cache *cache, uint32_t class, void *block) {
    struct bin *const bin = bin_of_class(cache, class) + 1;
    size_t moved = 0;
    if (space_in(bin) == 0) {
        const size_t count = bin_count(bin);
        if (count > 0 && !keep_mixed(cache, class)) {
            send(cache, class, bin->base, count);
            moved = count * ebb_classes[class].size;
        }
        bin_set_top(bin, bin->base);
        adapt(cache, bin, class, transfer_count(class));
    }
    push_all(bin, &block, 1);
    return moved;
}

size_t ebb_cache_put(struct cache *cache, void *block) {
    ebb_cache_enter(cache);
    const uint32_t class = map_unit(block)->class;
    const struct bin *const bin = bin_of_class(cache, class);
    const bool goes_out = home_of(block) != cache->home && !bin->takes_foreign;
    size_t moved = ebb_classes[class].size;
    /* Only a thread that allocates a class is worth exceeding the budget for. */
    if (!bin->last_was_miss && !bin[goes_out].base && affordable(cache, class) < MIN_DEPTH)
        ebb_central_dissolve(class, &block, 1);
    else
        moved = (goes_out ? put_outgoing : put_local)(cache, class, block);
    cache_leave(cache);
    return moved;
}

void ebb_cache_flush_class(struct cache *cache, uint32_t class) {
    struct bin *const bins = bin_of_class(cache, class);
    ebb_cache_enter(cache);
    dissolve_oldest(&bins[0], class, bin_count(&bins[0]));
    dissolve_oldest(&bins[1], class, bin_count(&bins[1]));
    cache_leave(cache);
}
