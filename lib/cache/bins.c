/* Refills empty bins and relieves full ones. */
#include <string.h>

#include "cache/bins.h"
#include "cache/depths.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "central/chunk.h"

/* Fewer outgoing blocks than this would soon leave the bin dry again. */
#define MIN_KEPT 8

/* A draining thread caches at most this share of a class's blocks in use, so the bin is sure to
 * overflow again before the last is freed. */
#define DRAINING_SHARE 8

static void push_all(struct bin *bin, void *const *blocks, size_t count) {
    memcpy(bin_top(bin), blocks, count * sizeof *blocks);
    bin_set_top(bin, bin_top(bin) + count);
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
        bin->home_mask = cache->last_was_miss[class] ? bin->home_mask : SAME_HOME;
        ebb_depth_adapt(cache, bin, class, false);
    }
    if (space_in(bin) == 0)
        moved = dissolve_oldest(bin, class, depth_of(bin) / 2);
    push_all(bin, &block, 1);
    return moved;
}

static void unpack(struct cache *cache, struct bin *bin, uint32_t class, struct batch *batch) {
    ebb_depth_raise(cache, bin, class, batch->count);
    const size_t extra = batch->count - min_size(batch->count, space_in(bin));
    push_all(bin, batch->blocks + extra, batch->count - extra);
    if (extra > 0)
        ebb_central_dissolve(class, batch->blocks, extra);
    put_local(cache, BATCH_CLASS, batch);
}

static bool have_one_source(void *const *blocks, size_t count) {
    const uint16_t home = home_of(blocks[0]);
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
static bool keep_foreign(struct cache *cache, uint32_t class) {
    struct bin *const bin = bin_of_class(cache, class);
    struct bin *const outgoing = bin + 1;
    const size_t count = bin_count(outgoing);
    if (!cache->last_was_miss[class] || have_one_source(outgoing->base, count))
        return false;
    ebb_depth_raise(cache, bin, class, min_size(bin_count(bin) + count, 2 * transfer_count(class)));
    if (space_in(bin) < count)
        return false;
    push_all(bin, outgoing->base, count);
    bin_set_top(outgoing, outgoing->base);
    bin->home_mask = ANY_SHARD;
    return true;
}

static void *take(struct cache *cache, struct refill *refill, struct request *request,
                  size_t *moved) {
    const uint32_t class = refill->class;
    struct bin *const bin = bin_of_class(cache, class);
    const bool is_second = refill->fetched;
    if (is_second ||
        (bin_count(bin) == 0 && !(bin_count(bin + 1) >= MIN_KEPT && keep_foreign(cache, class)))) {
        if (!is_second || !bin->base)
            ebb_depth_adapt(cache, bin, class, true);
        refill->slots = bin->base;
        refill->count = depth_of(bin) / 2;
        refill->takes_batch = class != BATCH_CLASS;
        request->home = cache->home;
        bin_set_top(bin, bin->base + ebb_central_refill(refill, request));
        if (refill->batch)
            unpack(cache, bin, class, refill->batch);
        *moved = bin_count(bin) * ebb_classes[class].size;
        if (*moved == 0)
            return NULL;
        for (void **slot = bin_top(bin) - 1; slot >= bin_top(bin) - 1 - LOOKAHEAD; slot--)
            prefetch(*slot);
    }
    void **const top = bin_top(bin) - 1;
    bin_set_top(bin, top);
    return *top;
}

static void *try_take(struct cache *cache, struct refill *refill, struct request *request,
                      size_t *moved) {
    void *block = NULL;
    if (LIKELY(cache)) {
        ebb_cache_enter(cache);
        request->home = cache->home;
        const bool has_bin =
            bin_of_class(cache, refill->class)->base || ebb_depth_may_open(cache, refill->class);
        block = has_bin ? take(cache, refill, request, moved) : NULL;
        cache_leave(cache);
        if (LIKELY(has_bin))
            return block;
    }
    refill->slots = &block;
    refill->count = 1;
    refill->takes_batch = false;
    *moved = ebb_central_refill(refill, request) * ebb_classes[refill->class].size;
    refill->slots = NULL;
    return block;
}

/* Another thread may take all of a new chunk before its refill has come to it. */
void *ebb_cache_take(struct cache *cache, uint32_t class, struct request *request, size_t *moved) {
    /* A named heap's first few blocks share one chunk. */
    struct refill refill = {.class = class,
                            .wants_mixed =
                                !cache && is_named(request->home) && class < PROGRAM_CLASSES};
    void *block = try_take(cache, &refill, request, moved);
    for (size_t tries = 0; !block && tries < CHUNKS_MIXED; tries++) {
        if (!ebb_central_fetch(&refill, request) &&
            !(class < PROGRAM_CLASSES && ebb_central_mix(request->home)))
            break;
        const enum refusal refusal = request->refusal;
        const bool has_fetched = refill.fetched;
        block = try_take(cache, &refill, request, moved);
        request->refusal = has_fetched ? request->refusal : refusal;
    }
    return block;
}

static void send(struct cache *cache, uint32_t class, const struct bin *outgoing) {
    const uint16_t home = home_of(outgoing->base[0]);
    const size_t count = bin_count(outgoing);
    const bool has_room = ebb_central_has_room(home, class);
    struct batch *const batch = has_room ? take(cache, &(struct refill){.class = BATCH_CLASS},
                                                &(struct request){0}, &(size_t){0})
                                         : NULL;
    if (!batch) {
        cache->lacks_batches |= has_room;
        ebb_central_dissolve(class, outgoing->base, count);
        return;
    }
    batch->count = count;
    memcpy(batch->blocks, outgoing->base, count * sizeof *batch->blocks);
    ebb_central_send(home, class, batch);
}

static size_t put_outgoing(struct cache *cache, uint32_t class, void *block) {
    struct bin *const bin = bin_of_class(cache, class) + 1;
    size_t moved = 0;
    if (space_in(bin) == 0) {
        const size_t count = bin_count(bin);
        if (count > 0 && !keep_foreign(cache, class)) {
            send(cache, class, bin);
            moved = count * ebb_classes[class].size;
        }
        bin_set_top(bin, bin->base);
        ebb_depth_adapt_outgoing(cache, bin, class);
    }
    push_all(bin, &block, 1);
    return moved;
}

/* A bin of runs is never refilled. It grows when a run that it turns away follows one that it
 * could not provide. */
static size_t put_run(struct cache *cache, uint32_t class, void *block) {
    struct bin *const bin = bin_of_class(cache, class);
    bool kept = false;
    if (cache->last_was_miss[class] && !cache->host->owner.is_draining) {
        ebb_cache_enter(cache);
        cache->last_was_miss[class] = false;
        if (space_in(bin) == 0)
            ebb_depth_adapt_runs(cache, bin, class);
        kept = space_in(bin) > 0;
        if (kept)
            push_all(bin, &block, 1);
        cache_leave(cache);
    }
    if (!kept)
        ebb_central_dissolve(class, &block, 1);
    return ebb_classes[class].size;
}

/* Any free may be the program's last, and a block left in the bin would keep a chunk and its huge
 * page. So the bin is set to overflow with the last block of a chunk like this one. */
static size_t put_draining(struct cache *cache, struct bin *bin, uint32_t class, void *block) {
    const uint16_t home = home_of(block);
    const size_t count = bin_count(bin);
    /* Where the order is random, one full chunk says little of the others. */
    const bool is_in_order = count > 0 && map_chunk(bin->base[0]) == map_chunk(block);
    ebb_central_dissolve(class, bin->base, count);
    const size_t most = min_size(excess(ebb_central_blocks_beside(block, class), 1),
                                 is_in_order ? SIZE_MAX : 2 * count + MIN_DEPTH);
    ebb_central_dissolve(class, &block, 1);
    bin_set_top(bin, bin->base);
    ebb_depth_set_draining(cache, bin, class,
                           min_size(most, ebb_central_blocks_out(home, class) / DRAINING_SHARE));
    return (count + 1) * ebb_classes[class].size;
}

/* Their runs are fetched outside the lock, for the next time. */
static COLD void stock_batches(struct cache *cache) {
    void *const batch = ebb_cache_take(
        cache, BATCH_CLASS,
        &(struct request){.pages = &ebb_shards[cache->home]->pages, .may_grow = true},
        &(size_t){0});
    cache->lacks_batches = false;
    ebb_cache_enter(cache);
    if (batch)
        put_local(cache, BATCH_CLASS, batch);
    cache_leave(cache);
}

size_t ebb_cache_put(struct cache *cache, void *block, uint32_t class) {
    if (is_run_class(class))
        return put_run(cache, class, block);
    ebb_cache_enter(cache);
    struct bin *const bin = bin_of_class(cache, class);
    const size_t capacity = cache->capacity[BUDGET_BLOCKS];
    const bool goes_out = (home_of(block) ^ cache->home) & bin->home_mask;
    /* A block beside a hole would come this way each time. */
    const bool is_beside_hole =
        !unit_bin(map_unit(block)) && !(map_chunk(block) && chunk_pieces(map_chunk(block)));
    size_t moved = ebb_classes[class].size;
    if (UNLIKELY(cache->host->owner.is_draining))
        moved = put_draining(cache, bin + goes_out, class, block);
    else if (is_beside_hole ||
             (!bin[goes_out].base && ebb_depth_affordable(cache, class) < MIN_DEPTH))
        ebb_central_dissolve(class, &block, 1);
    else
        moved = (goes_out ? put_outgoing : put_local)(cache, class, block);
    moved += excess(cache->capacity[BUDGET_BLOCKS], capacity);
    cache_leave(cache);
    if (UNLIKELY(cache->lacks_batches))
        stock_batches(cache);
    return moved;
}

void ebb_cache_flush_class(struct cache *cache, uint32_t class) {
    struct bin *const bins = bin_of_class(cache, class);
    ebb_cache_enter(cache);
    dissolve_oldest(&bins[0], class, bin_count(&bins[0]));
    dissolve_oldest(&bins[1], class, bin_count(&bins[1]));
    cache_leave(cache);
}

void ebb_cache_flush(struct cache *cache) {
    ebb_cache_enter(cache);
    ebb_cache_empty(cache);
    cache_leave(cache);
}
