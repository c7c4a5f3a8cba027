/* Large blocks, each a mapping of its own. */
#include <ebbmalloc.h>

#include "pages/large.h"
#include "pages/map.h"
#include "pages/region.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"
#include "support/pages.h"

#define LARGE align_up(MAX_RUN_BYTES + 1, HUGE_BYTES)

static struct run *take(size_t size) {
    struct run *const block = ebb_large_take(request_for(size, PAGE_BYTES));
    REQUIRE(block && block->size >= size && map_run(run_block(block)) == block);
    return block;
}

static struct run *begin_with_block(void) {
    actors_take_stage();
    configure("huge_pages=off,decay=off");
    return take(LARGE);
}

TEST(a_mapping_that_may_move_is_whole_huge_pages) {
    actors_take_stage();
    configure("decay=off");

    char *const block = ebb_malloc(2 * LARGE);
    REQUIRE_EQUAL(map_run(block)->size % HUGE_BYTES, 0);
    char *const grown = ebb_realloc(block, 128 * MIB);
    REQUIRE_EQUAL(map_run(grown)->size % HUGE_BYTES, 0);
    const size_t remaps = machine_calls(SYSTEM_REMAP);
    REQUIRE(ebb_realloc(grown, 128 * MIB + 1) == grown);
    REQUIRE(ebb_realloc(grown, 128 * MIB - PAGE_BYTES) == grown);
    REQUIRE_EQUAL(machine_calls(SYSTEM_REMAP), remaps);
}

/* Newer kernels put large mappings on huge pages' boundaries, which the faked one does not. */
TEST(a_mapping_is_aligned_whatever_the_kernel_does) {
    machine.page_size = 16 * KIB;
    struct run *block = begin_with_block();
    for (size_t size = LARGE; size < 2 * LARGE; size += 4 * MIB) {
        ebb_large_give(block);
        block = ebb_large_take(request_for(size, HUGE_BYTES));
        REQUIRE_EQUAL((uintptr_t)block->start % HUGE_BYTES, 0);
    }
}

TEST(resizing_keeps_the_bytes_and_the_map_in_step) {
    struct run *const block = begin_with_block();
    block->start[MIB] = 7;
    for (size_t size = 2 * MIB; size <= 512 * MIB; size *= 4) {
        const char *const before = run_block(block);
        REQUIRE(ebb_large_resize(block, request_for(size, PAGE_BYTES)));
        REQUIRE(block->size >= size && block->start[MIB] == 7);
        REQUIRE(map_run(run_block(block)) == block);
        REQUIRE(before == run_block(block) || !map_run(before));
        REQUIRE_EQUAL(ebb_large_totals().bytes, run_usable(block));
        REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), block->size);
    }
}

TEST(a_refused_resize_changes_nothing) {
    struct run *const block = begin_with_block();
    machine_refuse(SYSTEM_REMAP);
    REQUIRE(!(ebb_large_resize(block, request_for(2 * LARGE, PAGE_BYTES)) ||
              last_request.refusal == REFUSED_BY_LIMIT));
    configure("limit=64M");
    REQUIRE(!ebb_large_resize(block, request_for(2 * LARGE, PAGE_BYTES)));
    REQUIRE(last_request.refusal == REFUSED_BY_LIMIT);
    REQUIRE_EQUAL(block->size, LARGE);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), LARGE);
    REQUIRE(map_run(run_block(block)) == block && ebb_large_check());
}

static bool refuse_with_a_look(enum system_call kind) {
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), LARGE);
    return kind == SYSTEM_REMAP;
}

/* Other threads would take it for the peak. */
TEST(growth_that_the_kernel_refuses_never_counts_as_resident) {
    struct run *const block = begin_with_block();
    machine.refuses = refuse_with_a_look;
    REQUIRE(!ebb_large_resize(block, request_for(1024 * GIB, PAGE_BYTES)));
    machine.refuses = NULL;
    REQUIRE_EQUAL(machine_refusals(), 1);
}

TEST(a_freed_block_is_unmapped_at_once_and_is_remembered) {
    struct run *const block = begin_with_block();
    const char *const start = block->start;
    const char *const pointer = run_block(block);
    const size_t mapped = machine_mapped_bytes();
    REQUIRE(ebb_large_contains(start + LARGE - 1) && !ebb_large_contains(start + block->size));
    ebb_large_give(block);
    REQUIRE(!ebb_large_contains(start) && ebb_regions_contained(start) && !map_run(pointer));
    REQUIRE_AT_MOST(machine_mapped_bytes() + LARGE, mapped);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 0);
}

TEST(calloc_neither_shows_nor_faults_in_a_large_block) {
    configure("huge_pages=off,decay=off");
    struct block block = block_new(LARGE);
    block_free(&block);
    REQUIRE(block_allocate(&block, CALL_CALLOC, LARGE, 1));
    REQUIRE(machine_resident_bytes(block.start, LARGE) < LARGE / 8);
}
