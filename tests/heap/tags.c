/* A second free, or a write to a free block's tag, is reported before a block has two owners. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "api/slow.h"
#include "cache/bins.h"
#include "central/chunk.h"
#include "os/kernel.h"
#include "process/misuse.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/runner.h"

#define SIZE KIB
#define RUN_SIZE (64 * KIB)
#define COUNT 8

/* The report of a second free that is certain. */
#define FREED_TWICE DOUBLE_FREE ": "

static const size_t sizes[] = {16, SIZE, 20 * KIB, RUN_SIZE};

static size_t size;
static char *blocks[COUNT];

/* Live blocks, and a bin with room for them. */
static void begin(size_t block_size) {
    actors_take_stage();
    configure("huge_pages=off,decay=off,shards=3");
    ebb_trim();
    size = block_size;
    for (size_t round = 0; round < 20; round++) {
        for (size_t i = 0; i < COUNT; i++)
            blocks[i] = ebb_malloc(size);
        for (size_t i = 0; i < COUNT && round < 19; i++)
            ebb_free(blocks[i]);
    }
}

static void trim(void *unused) {
    (void)unused;
    ebb_trim();
}

/* Keeps all that it gets, and ends without an abort if it gets a block twice. */
static void allocate_plenty(void *unused) {
    static void *taken[4096];
    (void)unused;
    for (size_t count = 0; count < min_size(COUNT_OF(taken), 4 * MIB / size); count++) {
        taken[count] = ebb_malloc(size);
        for (size_t i = 0; i < count; i++)
            if (taken[i] == taken[count])
                _exit(1);
    }
}

/* Where the bin is full, the second free is reported at once. So this happens in the child. */
static void free_twice_with_one_between(void) {
    ebb_free(blocks[0]);
    ebb_free(blocks[1]);
    ebb_free(blocks[0]);
}

static void free_twice_and_allocate(void *unused) {
    free_twice_with_one_between();
    allocate_plenty(unused);
}

static void free_twice_and_trim(void *unused) {
    free_twice_with_one_between();
    trim(unused);
}

static void free_twice_and_exit(void *unused) {
    (void)unused;
    free_twice_with_one_between();
    exit(0);
}

TEST(a_second_free_right_after_the_first_is_reported_at_once) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        begin(sizes[i]);
        ebb_free(blocks[0]);
        assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    }
}

TEST(a_later_second_free_is_reported_whatever_follows) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        begin(sizes[i]);
        assert_aborts_saying(free_twice_and_allocate, NULL, DOUBLE_FREE);
        assert_aborts_saying(free_twice_and_trim, NULL, FREED_TWICE);
        assert_aborts_saying(free_twice_and_exit, NULL, FREED_TWICE);
    }
}

static void free_and_allocate(void *block) {
    ebb_free(block);
    allocate_plenty(NULL);
}

static void free_and_exit(void *block) {
    ebb_free(block);
    exit(0);
}

TEST(a_second_free_of_a_block_that_has_left_the_cache_is_reported) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        begin(sizes[i]);
        ebb_free(blocks[0]);
        ebb_cache_flush_class(ebb_thread_cache, class_of_size(size));
        assert_aborts_saying(free_and_allocate, blocks[0], DOUBLE_FREE);
        assert_aborts_saying(free_and_exit, blocks[0], FREED_TWICE);
    }
}

static void free_in_two_threads(void) {
    for (size_t actor = 0; actor < 2; actor++) {
        act_as(actor);
        ebb_free(blocks[1 + actor]);
        ebb_free(blocks[0]);
    }
}

static void free_in_two_threads_and_trim(void *unused) {
    free_in_two_threads();
    trim(unused);
}

/* The first owner has the block again when the other thread's copy comes home. */
static void free_in_two_threads_and_allocate(void *unused) {
    free_in_two_threads();
    act_as(0);
    assert_ptr_equal(ebb_malloc(size), blocks[0]);
    ebb_trim();
    ebb_free(blocks[3]);
    for (size_t count = 0; count < 4 * MIB / size; count++)
        if (ebb_malloc(size) == blocks[0])
            _exit(1);
    trim(unused);
}

TEST(a_block_that_two_threads_free_is_reported) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        begin(sizes[i]);
        assert_aborts_saying(free_in_two_threads_and_trim, NULL, DOUBLE_FREE);
        assert_aborts_saying(free_in_two_threads_and_allocate, NULL, DOUBLE_FREE);
    }
}

static void scribble(char *block, size_t from, size_t to) {
    unpoison(block, size);
    memset(block + from, 0x55, to - from);
}

static void spoil_tag_and_allocate(void *block) {
    scribble(block, 8, 16);
    allocate_plenty(NULL);
}

static void spoil_tag_and_trim(void *block) {
    scribble(block, 8, 16);
    ebb_trim();
}

TEST(a_write_to_a_free_blocks_tag_is_reported_when_its_memory_is_next_used) {
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        begin(sizes[i]);
        for (size_t each = COUNT; each > 0; each--)
            ebb_free(blocks[each - 1]);
        assert_aborts_saying(spoil_tag_and_allocate, blocks[0], LOST_TAG);
        assert_aborts_saying(spoil_tag_and_trim, blocks[0], LOST_TAG);
    }
}

static void spoil_tag_flush_and_exit(void *block) {
    scribble(block, 8, 16);
    ebb_cache_flush(ebb_thread_cache);
    exit(0);
}

TEST(what_was_found_outside_a_call_is_reported_at_exit) {
    begin(SIZE);
    for (size_t each = COUNT; each > 0; each--)
        ebb_free(blocks[each - 1]);
    assert_aborts_saying(spoil_tag_flush_and_exit, blocks[0], LOST_TAG);
}

TEST(writes_to_the_rest_of_a_free_block_do_the_heap_no_harm) {
    begin(SIZE);
    for (size_t i = 0; i < COUNT; i++) {
        ebb_free(blocks[i]);
        scribble(blocks[i], 0, 8);
        scribble(blocks[i], 16, SIZE);
    }
    ebb_free(ebb_malloc(SIZE));
    assert_heap_drains();
}

TEST(a_block_beside_a_hole_is_checked_against_the_bitmap_until_the_hole_is_filled) {
    struct block held[UNIT_BYTES / SIZE];
    if (ebb_kernel_page_size() > PAGE_BYTES)
        skip_because("a short chunk has too few pages here");
    actors_take_stage();
    blocks_fill(held, COUNT_OF(held), SIZE);
    char *const purged = held[COUNT_OF(held) - 1].start;
    blocks_free(held + 2, COUNT_OF(held) - 2);
    ebb_trim();
    assert_false(has_tag(purged, tag_by_map(purged)));
    assert_aborts_saying(ebb_free, purged, FREED_TWICE);
    block_free(&held[1]);
    assert_int_equal(heap_stats().cached_bytes, 0);
    blocks_fill(held + 1, COUNT_OF(held) - 1, SIZE);
    assert_int_equal(unit_bin(map_unit(purged)), BIN_OFFSET(class_of_size(SIZE)));
    assert_heap_holds(held, COUNT_OF(held));
}

TEST(a_tag_holds_only_for_its_own_class) {
    begin(SIZE);
    for (uint32_t class = 0; class < BINNED_CLASSES; class ++)
        assert_true((tag_of(ebb_secret, blocks[0], BIN_OFFSET((size_t) class)) ==
                     tag_by_map(blocks[0])) == (class == class_of_size(SIZE)));
}

TEST(a_block_on_top_of_an_emptied_bin_may_be_live_again) {
    begin(SIZE);
    configure("shards=1");
    ebb_free(blocks[0]);
    const struct bin *const bin = bin_of_class(ebb_thread_cache, class_of_size(SIZE));
    act_as(1);
    ebb_trim();
    for (size_t count = 0; ebb_malloc(SIZE) != blocks[0]; count++)
        assert_true(count < 1000);
    act_as(0);
    assert_true(bin_top(bin)[-1] == blocks[0] && bin_top(bin) != bin->ceiling);
    const uint64_t live = heap_stats().live_bytes;
    ebb_free(blocks[0]);
    assert_true(heap_stats().live_bytes == live - SIZE && ebb_check());
}

TEST(blocks_freed_without_tags_pass_and_tags_are_strict_from_then_on) {
    configure("free_tags=off");
    begin(SIZE);
    ebb_free(blocks[0]);
    assert_false(has_tag(blocks[0], tag_by_map(blocks[0])));
    configure("free_tags=on");
    assert_ptr_equal(ebb_malloc(SIZE), blocks[0]);
    ebb_free(blocks[0]);
    ebb_free(blocks[1]);
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    for (size_t i = 2; i < COUNT; i++)
        ebb_free(blocks[i]);
    assert_heap_drains();
}
