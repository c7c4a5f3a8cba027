/* The bins' arrays, in a cache that no thread owns and whose slots name no real blocks. */
#include "cache/arrays.h"

#include "os/mapping.h"
#include "support/checks.h"

#define BINS (2 * (size_t)BINNED_CLASSES)

static struct cache *cache;

static void *marker(size_t index, size_t slot) {
    return (void *)(1 + index * MAX_DEPTH + slot);
}

static size_t deepen_and_fill(size_t index, size_t wanted) {
    struct bin *const bin = &cache->bins[index];
    const size_t depth = ebb_array_deepen(cache, bin, wanted);
    REQUIRE_EQUAL(depth_of(bin), depth);
    for (size_t slot = bin_count(bin); slot < depth; slot++)
        bin->base[slot] = marker(index, slot);
    bin_set_top(bin, bin->ceiling);
    return depth;
}

/* Arrays that overlapped would have spoilt each other's markers. Returns the sum of the depths. */
static size_t assert_arrays_are_intact(void) {
    size_t slots = 0;
    for (size_t index = 0; index < BINS; index++) {
        const struct bin *const bin = &cache->bins[index];
        if (!bin->base)
            continue;
        REQUIRE(bin_top(bin) == bin->ceiling);
        REQUIRE((char *)bin->ceiling <= (char *)cache + cache->touched);
        for (ptrdiff_t below = 1; below <= LOOKAHEAD; below++)
            REQUIRE(bin->base[-below] == bin);
        for (size_t slot = 0; slot < depth_of(bin); slot++)
            REQUIRE(bin->base[slot] == marker(index, slot));
        slots += depth_of(bin);
    }
    REQUIRE(cache->touched <= CACHE_BYTES);
    return slots;
}

static void begin(void) {
    cache = ebb_os_map(CACHE_BYTES, 0);
    REQUIRE(cache);
    lock_acquire(&cache->lock, RANK_CACHE);
}

TEST(arrays_keep_their_blocks_and_stay_close_together_as_they_grow) {
    enum { USED = 32 };
    begin();
    for (size_t step = 0; step < 800; step++) {
        const size_t index = random_below(USED);
        const size_t wanted =
            min_size(depth_of(&cache->bins[index]) + 2 + random_below(30), MAX_DEPTH);
        REQUIRE_EQUAL(deepen_and_fill(index, wanted), wanted);
        const size_t slots = assert_arrays_are_intact();
        const size_t most = slots + slots / 2 + (size_t)USED * (LOOKAHEAD + MIN_ROOM) + MAX_DEPTH;
        REQUIRE(cache->touched <= sizeof *cache + most * sizeof(void *) + 2 * PAGE_BYTES);
    }
}

TEST(every_bin_can_open_after_a_few_have_taken_all_spare_slots) {
    begin();
    size_t refused = 0;
    for (size_t index = 0; index < BINS; index++) {
        const size_t depth = deepen_and_fill(index, MAX_DEPTH);
        REQUIRE(depth == MAX_DEPTH || depth == MIN_ROOM);
        refused += depth < MAX_DEPTH;
    }
    REQUIRE_BETWEEN(refused, 1, BINS - 1);
    REQUIRE_EQUAL(deepen_and_fill(BINS - 1, MAX_DEPTH), MIN_ROOM);
    assert_arrays_are_intact();
}
