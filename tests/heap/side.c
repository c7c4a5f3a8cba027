/* The side heap, which serves the calls that the gate turns away. */
#include "process/side.h"

#include <errno.h>
#include <string.h>

#include "base/busy.h"
#include "base/lone.h"
#include "pages/map.h"
#include "pages/usage.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"

#define SIZE 100

static bool is_aside(const void *block) {
    return ebb_side_locate(block, map_slot(block)).start == block;
}

/* As when a signal handler or a hook in mmap interrupts a call. */
static struct block allocate_while_busy(enum call call, size_t size, size_t alignment) {
    struct block block = {0};
    const struct pause pause = busy_begin();
    REQUIRE(block_allocate(&block, call, size, alignment) && is_aside(block.start));
    busy_end(pause);
    return block;
}

TEST_VARIANTS(nested_calls_of_every_kind_are_served_and_counted, PAGE_SIZES) {
    static struct block blocks[200];
    machine_choose_pages(variant);
    actors_take_stage();
    for (size_t step = 0; step < effort(2000); step++) {
        struct block *const block = &blocks[random_below(COUNT_OF(blocks))];
        if (block->start && step % 4 == 0)
            REQUIRE(block_resize(block, 1 + random_magnitude(MIB)));
        block_free(block);
        *block = allocate_while_busy((enum call)random_below(CALL_KINDS),
                                     random_magnitude(256 * KIB), (size_t)1 << random_below(18));
    }
    assert_heap_holds(blocks, COUNT_OF(blocks));
    blocks_free(blocks, COUNT_OF(blocks));
    REQUIRE_EQUAL(gauge(GAUGE_ASIDE), 0);
    assert_heap_drains();
}

TEST(a_nested_free_is_done_when_the_next_call_ends) {
    struct block blocks[2];
    actors_take_stage();
    blocks[0] = block_new(SIZE);
    blocks[1] = block_new(2 * MIB);
    const struct pause pause = busy_begin();
    blocks_free(blocks, 2);
    busy_end(pause);
    ebb_free(ebb_malloc(2 * MIB));
    assert_heap_drains();
}

TEST(misuse_of_its_blocks_is_reported) {
    actors_take_stage();
    const struct block block = allocate_while_busy(CALL_MALLOC, SIZE, 1);
    assert_aborts_saying(ebb_free, block.start + GRAIN, "inside a block");
    ebb_free(block.start);
    assert_aborts_saying(ebb_free, block.start, "double free");
}

TEST(a_refused_mapping_gives_null_and_keeps_errno) {
    machine_refuse(SYSTEM_MAP);
    errno = EDOM;
    REQUIRE(!ebb_side_take(SIZE, GRAIN) && !ebb_side_take(MIB, GRAIN) && errno == EDOM);
    REQUIRE_EQUAL(gauge(GAUGE_ASIDE), 0);
}

TEST(first_blocks_run_out_and_can_be_freed) {
    static void *blocks[4096];
    size_t count = 0;
    if (!never_had_threads())
        skip_because("this libc does not tell whether there are threads");
    REQUIRE(!ebb_first_take(SIZE));
    ebb_first_allow(true);
    for (; (blocks[count] = ebb_first_take(SIZE)); count++)
        REQUIRE(count + 1 < COUNT_OF(blocks) && ebb_usable_size(blocks[count]) >= SIZE);
    REQUIRE(count > 0);
    while (count > 0)
        ebb_free(blocks[--count]);
    assert_heap_drains();
}

/* Each begins with its size, and is filled with that size's low byte. */
static _Atomic(size_t *) stalls[256];

static void give_filled(size_t *block) {
    if (!block)
        return;
    const uint8_t *const bytes = (const uint8_t *)block;
    REQUIRE(block[0] > GRAIN && bytes[GRAIN] == (uint8_t)block[0] &&
            bytes[block[0] - 1] == (uint8_t)block[0]);
    REQUIRE(ebb_side_give(block));
}

/* Now and then a thread clears the stalls, so that arenas are purged while others take from them.
 */
static void trade_aside(size_t member) {
    for (size_t step = 0; step < effort(6000); step++) {
        const size_t size = 2 * GRAIN + random_magnitude(64 * KIB);
        size_t *const block = ebb_side_take(size, GRAIN << member);
        REQUIRE(block && (uintptr_t)block % (GRAIN << member) == 0);
        memset(block, (uint8_t)size, size);
        block[0] = size;
        give_filled(atomic_exchange(&stalls[random_below(COUNT_OF(stalls))], block));
        for (size_t i = 0; step % 500 == 0 && i < COUNT_OF(stalls); i++)
            give_filled(atomic_exchange(&stalls[i], NULL));
    }
}

TEST(threads_trade_its_blocks_without_a_lock) {
    crew_start(4, trade_aside);
    crew_stop();
    for (size_t i = 0; i < COUNT_OF(stalls); i++)
        give_filled(stalls[i]);
    REQUIRE_EQUAL(gauge(GAUGE_ASIDE), 0);
}
