/* A second free is reported at once, wherever the block has got to. */

#include <string.h>

#include "api/slow.h"
#include "cache/bins.h"
#include "central/chunk.h"
#include "os/kernel.h"
#include "process/misuse.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"

#define SIZE KIB
#define RUN_SIZE (64 * KIB)
#define COUNT 8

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

TEST_VARIANTS(a_second_free_is_reported_in_the_bin_in_the_chunk_and_on_another_thread,
              COUNT_OF(sizes)) {
    begin(sizes[variant]);
    ebb_free(blocks[0]);
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    ebb_free(blocks[1]);
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    act_as(1);
    ebb_free(blocks[2]);
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    act_as(0);
    assert_aborts_saying(ebb_free, blocks[2], FREED_TWICE);
    ebb_cache_flush(ebb_own_cache);
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    ebb_trim();
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
}

/* The first few share a mixed chunk, and the later ones come through a cache. */
TEST_VARIANTS(a_free_after_a_reset_or_a_second_one_in_a_named_heap_is_reported,
              2 * COUNT_OF(sizes)) {
    actors_take_stage();
    ebb_heap *const heap = ebb_heap_create("request", NULL);
    for (size_t i = 0; i < (variant % 2 ? 4 * (size_t)GUEST_CALLS : 2); i++)
        blocks[i % 2] = ebb_heap_malloc(heap, sizes[variant / 2]);
    ebb_free(blocks[0]);
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    REQUIRE(ebb_heap_reset(heap));
    assert_aborts_saying(ebb_free, blocks[1], FREED_TWICE);
}

TEST(writes_to_a_free_block_do_the_heap_no_harm) {
    begin(SIZE);
    for (size_t i = 0; i < COUNT; i++) {
        ebb_free(blocks[i]);
        unpoison(blocks[i], SIZE);
        memset(blocks[i], 0x55, SIZE);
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
    REQUIRE(!has_tag(purged, tag_of(ebb_secret, purged)));
    assert_aborts_saying(ebb_free, purged, FREED_TWICE);
    block_free(&held[1]);
    REQUIRE_EQUAL(heap_stats().cached_bytes, 0);
    blocks_fill(held + 1, COUNT_OF(held) - 1, SIZE);
    REQUIRE_EQUAL(unit_bin(map_unit(purged)), BIN_OFFSET(class_of_size(SIZE)));
    assert_heap_holds(held, COUNT_OF(held));
}

TEST(a_block_on_top_of_an_emptied_bin_may_be_live_again) {
    begin(SIZE);
    configure("shards=1");
    ebb_free(blocks[0]);
    const struct bin *const bin = bin_of_class(ebb_own_cache, class_of_size(SIZE));
    act_as(1);
    ebb_trim();
    for (size_t count = 0; ebb_malloc(SIZE) != blocks[0]; count++)
        REQUIRE(count < 1000);
    act_as(0);
    REQUIRE(bin_top(bin)[-1] == blocks[0] && bin_top(bin) != bin->ceiling);
    const uint64_t live = heap_stats().live_bytes;
    ebb_free(blocks[0]);
    REQUIRE(heap_stats().live_bytes == live - SIZE && ebb_check());
}

TEST(blocks_freed_without_tags_pass_and_tags_are_checked_from_then_on) {
    configure("free_tags=off");
    begin(SIZE);
    ebb_free(blocks[0]);
    REQUIRE(!has_tag(blocks[0], tag_of(ebb_secret, blocks[0])));
    configure("free_tags=on");
    REQUIRE(ebb_malloc(SIZE) == blocks[0]);
    ebb_free(blocks[0]);
    ebb_free(blocks[1]);
    assert_aborts_saying(ebb_free, blocks[0], FREED_TWICE);
    for (size_t i = 2; i < COUNT; i++)
        ebb_free(blocks[i]);
    assert_heap_drains();
}
