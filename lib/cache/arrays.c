/* Arrays lie one after another, each after a lead of LOOKAHEAD slots that point to its bin. A bin
 * that outgrows its array moves to the end and leaves a gap, whose first slot is NULL and whose
 * second points to the gap's end. */
#include "cache/arrays.h"
#include "cache/handover.h"

#include <string.h>

#define SLOTS ((CACHE_BYTES - sizeof(struct cache)) / sizeof(void *))

/* Gaps of this much in all are closed before the cache touches another page. */
#define WORTHWHILE_GAP_BYTES (2 * KIB)

/* The slots in the array of a bin with this depth: two sizes to a doubling. */
static size_t room_for(size_t depth) {
    return depth <= MIN_ROOM ? MIN_ROOM : align_up(depth, bit(highest_bit(depth - 1) - 1));
}

static size_t bytes_up_to(size_t slots) {
    return sizeof(struct cache) + slots * sizeof(void *);
}

/* Moves a bin's blocks down or to the end, with a new lead at `lead`. Returns the array's end. */
static void **place(struct bin *bin, void **lead, size_t depth) {
    void **const base = lead + LOOKAHEAD;
    const size_t count = bin_count(bin);
    for (size_t i = 0; i < LOOKAHEAD; i++)
        lead[i] = bin;
    if (count > 0)
        memmove(base, bin->base, count * sizeof *base);
    bin_set_base(bin, base);
    bin->ceiling = base + depth;
    bin_set_top(bin, base + count);
    return base + room_for(depth);
}

static void leave_gap(struct cache *cache, void **start, void **end) {
    start[0] = NULL;
    start[1] = end;
    cache->slots_in_gaps += (size_t)(end - start);
}

static void close_gaps(struct cache *cache) {
    void **to = cache->slots;
    for (void **from = cache->slots; from < cache->slots + cache->slots_cut;) {
        struct bin *const bin = from[0];
        if (!bin) {
            from = from[1];
            continue;
        }
        from = bin->base + room_for(depth_of(bin));
        to = place(bin, to, depth_of(bin));
    }
    cache->slots_cut = (size_t)(to - cache->slots);
    cache->slots_in_gaps = 0;
}

static bool find_slots(struct cache *cache, size_t room) {
    /* Keep enough for every bin to open. */
    const size_t reserve = room > MIN_ROOM ? COUNT_OF(cache->bins) * (LOOKAHEAD + MIN_ROOM) : 0;
    const size_t end = cache->slots_cut + LOOKAHEAD + room;
    /* A shaken build moves the arrays whenever it can, to expose a pointer that is kept. */
    if (EBB_SHAKING || (cache->slots_in_gaps * sizeof(void *) >= WORTHWHILE_GAP_BYTES &&
                        (bytes_up_to(end) > cache->touched || end + reserve > SLOTS)))
        close_gaps(cache);
    return cache->slots_cut + LOOKAHEAD + room + reserve <= SLOTS;
}

size_t ebb_array_deepen(struct cache *cache, struct bin *bin, size_t depth) {
    const size_t room = bin->base ? room_for(depth_of(bin)) : 0;
    if (depth > room && !find_slots(cache, room_for(depth)))
        depth = min_size(depth, max_size(room, MIN_ROOM));
    if (depth <= room) {
        bin->ceiling = bin->base + depth;
        return depth;
    }
    void **const old = bin->base;
    cache->slots_cut = (size_t)(place(bin, cache->slots + cache->slots_cut, depth) - cache->slots);
    if (old)
        leave_gap(cache, old - LOOKAHEAD, old + room);
    if (bytes_up_to(cache->slots_cut) > cache->touched)
        ebb_cache_set_touched(cache, bytes_up_to(cache->slots_cut));
    return depth;
}

void ebb_array_lower(struct cache *cache, struct bin *bin, size_t depth) {
    if (room_for(depth) < room_for(depth_of(bin)))
        leave_gap(cache, bin->base + room_for(depth), bin->base + room_for(depth_of(bin)));
    bin->ceiling = bin->base + depth;
}
