/* Runs in the bins of thread caches. */
#include <sys/mman.h>

#include "api/slow.h"
#include "cache/bins.h"
#include "os/kernel.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"

#define SIZE (96 * KIB)
#define MANY 400

static struct block blocks[MANY];

/* Returns the start of a block that is now in this thread's bin. */
static char *cache_one(size_t size) {
    configure("decay=off");
    ebb_runs_fix_threshold(SIZE_MAX);
    struct block block = block_new(size);
    char *const start = block.start;
    block_free(&block);
    REQUIRE(bin_count(bin_of_class(ebb_own_cache, class_of_size(size))) > 0);
    return start;
}

TEST(each_size_gets_the_smallest_class_of_runs_that_holds_it) {
    for (size_t size = MAX_SMALL_BYTES + 1; size <= MAX_BINNED_BYTES; size++) {
        const uint32_t class = class_of_size(size);
        REQUIRE(is_run_class(class) && class < BINNED_CLASSES);
        REQUIRE_BETWEEN(ebb_classes[class].size, size, size + size / 8 + PAGE_BYTES);
        REQUIRE(class == CLASSES || ebb_classes[class - 1].size < size);
    }
}

TEST(a_freed_run_of_any_class_is_cached_counted_and_reused) {
    actors_take_stage();
    for (uint32_t class = CLASSES; class < BINNED_CLASSES; class ++) {
        const size_t size = ebb_classes[class].size;
        const char *const start = cache_one(size);
        REQUIRE_EQUAL(heap_stats().cached_bytes, size);
        assert_heap_holds(blocks, 0);
        blocks[0] = block_new(size - 1);
        REQUIRE(blocks[0].start == start);
        assert_heap_holds(blocks, 1);
        block_free(&blocks[0]);
        assert_heap_drains();
    }
}

TEST(a_request_takes_a_cached_run_that_is_a_little_larger_and_no_other) {
    actors_take_stage();
    const uint32_t class = class_of_size(SIZE);
    const char *const start = cache_one(SIZE);
    REQUIRE(block_new(ebb_classes[class].size + 1).start != start);
    REQUIRE(block_new(ebb_classes[class - RUN_CLASSES_TRIED].size).start != start);
    REQUIRE(block_new(ebb_classes[class - RUN_CLASSES_TRIED].size + 1).start == start);
}

TEST(a_page_aligned_run_may_have_a_guard_page) {
    actors_take_stage();
    cache_one(SIZE);
    const size_t page = ebb_kernel_page_size();
    void *const stack = ebb_aligned_alloc(page, SIZE);
    REQUIRE_EQUAL(mprotect(stack, page, PROT_NONE), 0);
    REQUIRE_BETWEEN(ebb_usable_size(stack), SIZE, 2 * SIZE);
    REQUIRE_EQUAL(mprotect(stack, page, PROT_READ | PROT_WRITE), 0);
}

TEST(a_run_that_shrinks_to_a_small_size_moves) {
    actors_take_stage();
    REQUIRE_EQUAL(ebb_usable_size(ebb_realloc(ebb_malloc(2 * MAX_SMALL_BYTES), MAX_SMALL_BYTES)),
                  ebb_classes[class_of_size(MAX_SMALL_BYTES)].size);
}

TEST(a_thread_that_only_frees_runs_keeps_none) {
    actors_take_stage();
    blocks_fill(blocks, 20, SIZE);
    act_as(1);
    blocks_free(blocks, 20);
    REQUIRE_EQUAL(heap_stats().cached_bytes, 0);
    assert_heap_drains();
}

TEST(runs_keep_to_their_own_budget) {
    actors_take_stage();
    configure("shards=1");
    for (size_t step = 0; step < 20 * (size_t)MANY; step++) {
        void **const slot = (void **)&blocks[random_below(MANY)].start;
        ebb_free(*slot);
        *slot = ebb_malloc(MAX_BINNED_BYTES - random_below(200 * KIB));
    }
    REQUIRE_BETWEEN(ebb_own_cache->capacity[BUDGET_RUNS], 1, THREAD_BUDGET);
    REQUIRE_EQUAL(ebb_own_cache->capacity[BUDGET_BLOCKS], 0);
    REQUIRE(ebb_check());
}

TEST(a_run_that_was_resized_in_place_does_not_return_to_its_old_bin) {
    actors_take_stage();
    const char *const start = cache_one(SIZE);
    blocks[0] = block_new(SIZE);
    REQUIRE(block_resize(&blocks[0], SIZE / 2) && blocks[0].start == start);
    assert_heap_holds(blocks, 1);
    block_free(&blocks[0]);
    REQUIRE_EQUAL(heap_stats().cached_bytes, 0);
    assert_heap_drains();
}

/* A tag that stayed would let a second copy of the pointer pass for a free block. */
TEST(a_run_loses_its_tag_on_the_way_through_the_page_heap) {
    actors_take_stage();
    const char *const start = cache_one(SIZE);
    ebb_cache_flush_class(ebb_own_cache, class_of_size(SIZE));
    REQUIRE(ebb_malloc(SIZE) == start);
    REQUIRE(!has_tag(start, tag_of(ebb_secret, start)));
}

TEST(a_live_run_that_holds_its_own_tag_is_freed_without_a_report) {
    actors_take_stage();
    cache_one(SIZE);
    uint64_t *const words = ebb_malloc(SIZE);
    words[1] = tag_of(ebb_secret, words);
    REQUIRE_AT_MOST(SIZE, ebb_usable_size(words));
    ebb_free(words);
    assert_heap_drains();
}

TEST(a_fresh_run_is_handed_out_untouched) {
    actors_take_stage();
    configure("huge_pages=off");
    REQUIRE_EQUAL(machine_resident_bytes(ebb_malloc(MAX_BINNED_BYTES), MAX_BINNED_BYTES), 0);
}
