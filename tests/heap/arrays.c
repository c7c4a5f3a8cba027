/* The bins' arrays, in a cache that no thread owns and whose slots name no real blocks. */
#include "cache/arrays.h"

#include "os/mapping.h"
#include "support/runner.h"

#define BINS (2 * (size_t)BINNED_CLASSES)

static struct cache *cache;

static void *marker(size_t index, size_t slot) {
    return (void *)(1 + index * MAX_DEPTH + slot);
}

static size_t deepen_and_fill(size_t index, size_t wanted) {
    struct bin *const bin = &cache->bins[index];
    const size_t depth = ebb_array_deepen(cache, bin, wanted);
    assert_int_equal(depth_of(bin), depth);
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
        assert_ptr_equal(bin_top(bin), bin->ceiling);
        assert_true((char *)bin->ceiling <= (char *)cache + cache->touched);
        for (ptrdiff_t below = 1; below <= LOOKAHEAD; below++)
            assert_ptr_equal(bin->base[-below], bin);
        for (size_t slot = 0; slot < depth_of(bin); slot++)
            assert_ptr_equal(bin->base[slot], marker(index, slot));
        slots += depth_of(bin);
    }
    assert_true(cache->touched <= CACHE_BYTES);
    return slots;
}

static void begin(void) {
    cache = ebb_os_map(CACHE_BYTES, 0);
    assert_non_null(cache);
}

TEST(arrays_keep_their_blocks_and_stay_close_together_as_they_grow) {
    enum { USED = 32 };
    uint64_t random = test_seed();
    begin();
    for (size_t step = 0; step < 800; step++) {
        const size_t index = random_below(&random, USED);
        const size_t wanted =
            min_size(depth_of(&cache->bins[index]) + 2 + random_below(&random, 30), MAX_DEPTH);
        assert_int_equal(deepen_and_fill(index, wanted), wanted);
        const size_t slots = assert_arrays_are_intact();
        const size_t most = slots + slots / 2 + (size_t)USED * (LOOKAHEAD + MIN_ROOM) + MAX_DEPTH;
        assert_true(cache->touched <= sizeof *cache + most * sizeof(void *) + 2 * PAGE_BYTES);
    }
}

TEST(every_bin_can_open_after_a_few_have_taken_all_spare_slots) {
    begin();
    size_t refused = 0;
    for (size_t index = 0; index < BINS; index++) {
        const size_t depth = deepen_and_fill(index, MAX_DEPTH);
        assert_true(depth == MAX_DEPTH || depth == MIN_ROOM);
        refused += depth < MAX_DEPTH;
    }
    assert_in_range(refused, 1, BINS - 1);
    assert_int_equal(deepen_and_fill(BINS - 1, MAX_DEPTH), MIN_ROOM);
    assert_arrays_are_intact();
}
