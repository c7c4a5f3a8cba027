/* Large blocks and their cache. */
#include <ebbmalloc.h>

#include "pages/large.h"
#include "pages/map.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/machine.h"
#include "support/pages.h"
#include "support/runner.h"

#define LARGE (MAX_RUN_BYTES + HUGE_BYTES)

static struct run *take(size_t size) {
    struct run *const block = ebb_large_take(request_for(size, PAGE_BYTES));
    assert_true(block && block->size >= size && map_run(run_block(block)) == block);
    return block;
}

static struct run *begin_with_block(void) {
    actors_take_stage();
    configure("huge_pages=off,decay=off");
    return take(LARGE);
}

TEST(a_freed_block_is_reused_without_a_new_mapping) {
    struct run *const block = begin_with_block();
    const char *const start = block->start;
    assert_int_equal(last_request.dirty_to, last_request.dirty_from);
    assert_true(ebb_large_give(block));
    assert_false(ebb_large_give(block));
    const size_t maps = machine_calls(SYSTEM_MAP) + machine_calls(SYSTEM_REMAP);
    assert_ptr_equal(take(LARGE)->start, start);
    assert_int_equal(machine_calls(SYSTEM_MAP) + machine_calls(SYSTEM_REMAP), maps);
    assert_int_equal(last_request.dirty_to - last_request.dirty_from, LARGE);
    assert_true(ebb_large_check());
}

TEST(a_cached_block_of_another_size_is_remapped) {
    struct run *block = begin_with_block();
    block->start[0] = 1;
    ebb_large_give(block);
    block = take(3 * LARGE);
    assert_true(block->start[0] == 1 && last_request.dirty_from == 0 &&
                last_request.dirty_to >= LARGE);
    assert_int_equal(ebb_large_totals().cached, 0);
    assert_int_equal(gauge(GAUGE_RESIDENT), block->size);
}

TEST(a_mapping_that_may_move_is_whole_huge_pages) {
    actors_take_stage();
    configure("decay=off");
    ebb_large_give(take(LARGE));
    char *const block = ebb_malloc(2 * LARGE);
    assert_int_equal(map_run(block)->size % HUGE_BYTES, 0);
    char *const grown = ebb_realloc(block, 128 * MIB);
    assert_int_equal(map_run(grown)->size % HUGE_BYTES, 0);
    const size_t remaps = machine_calls(SYSTEM_REMAP);
    assert_ptr_equal(ebb_realloc(grown, 128 * MIB + 1), grown);
    assert_ptr_equal(ebb_realloc(grown, 128 * MIB - PAGE_BYTES), grown);
    assert_int_equal(machine_calls(SYSTEM_REMAP), remaps);
}

/* Newer kernels put large mappings on huge pages' boundaries, which the faked one does not. */
TEST(an_aligned_request_is_not_served_by_a_block_that_has_moved) {
    machine.page_size = 16 * KIB;
    struct run *block = begin_with_block();
    for (size_t size = LARGE; size < 2 * LARGE; size += 4 * MIB) {
        ebb_large_give(block);
        block = ebb_large_take(request_for(size, HUGE_BYTES));
        assert_int_equal((uintptr_t)block->start % HUGE_BYTES, 0);
    }
}

TEST(resizing_keeps_the_bytes_and_the_map_in_step) {
    struct run *const block = begin_with_block();
    block->start[MIB] = 7;
    for (size_t size = 2 * MIB; size <= 512 * MIB; size *= 4) {
        const char *const before = run_block(block);
        assert_true(ebb_large_resize(block, request_for(size, PAGE_BYTES)));
        assert_true(block->size >= size && block->start[MIB] == 7);
        assert_ptr_equal(map_run(run_block(block)), block);
        assert_true(before == run_block(block) || !map_run(before));
        assert_int_equal(ebb_large_totals().live, run_usable(block));
        assert_int_equal(gauge(GAUGE_RESIDENT), block->size);
    }
}

TEST(a_refused_resize_changes_nothing) {
    struct run *const block = begin_with_block();
    machine_refuse(SYSTEM_REMAP);
    assert_false(ebb_large_resize(block, request_for(2 * LARGE, PAGE_BYTES)) ||
                 last_request.hit_limit);
    configure("limit=64M");
    assert_false(ebb_large_resize(block, request_for(2 * LARGE, PAGE_BYTES)));
    assert_true(last_request.hit_limit);
    assert_int_equal(block->size, LARGE);
    assert_int_equal(gauge(GAUGE_RESIDENT), LARGE);
    assert_true(map_run(run_block(block)) == block && ebb_large_check());
}

static bool refuse_with_a_look(enum system_call kind) {
    assert_int_equal(gauge(GAUGE_RESIDENT), LARGE);
    return kind == SYSTEM_REMAP;
}

/* Other threads would take it for the peak. */
TEST(growth_that_the_kernel_refuses_never_counts_as_resident) {
    struct run *const block = begin_with_block();
    machine.refuses = refuse_with_a_look;
    assert_false(ebb_large_resize(block, request_for(1024 * GIB, PAGE_BYTES)));
    machine.refuses = NULL;
    assert_int_equal(machine_refusals(), 1);
}

TEST(the_cache_is_bounded_in_size_however_hot_the_load) {
    void *blocks[32];
    ebb_large_give(begin_with_block());
    for (size_t round = 0; round < (EBB_ASAN || EBB_TSAN ? 1 : 20); round++) {
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            blocks[i] = ebb_malloc(LARGE);
        for (size_t i = 0; i < COUNT_OF(blocks); i++)
            ebb_free(blocks[i]);
        assert_in_range(ebb_large_totals().cached, LARGE, COUNT_OF(blocks) * LARGE / 4 * 3);
        assert_int_equal(gauge(GAUGE_RESIDENT), ebb_large_totals().cached);
    }
    assert_true(ebb_large_check());
}

TEST(a_cached_block_goes_when_it_is_old_and_is_remembered) {
    struct run *const block = begin_with_block();
    const char *const start = block->start;
    const char *const pointer = run_block(block);
    assert_int_equal(ebb_large_locate(start + LARGE - 1), PLACE_IN_RUN);
    assert_int_equal(ebb_large_locate(start + LARGE), PLACE_FOREIGN);
    ebb_large_give(block);
    struct sweep sweep = {.min_age = 500, .goal = SIZE_MAX, .work = SIZE_MAX};
    ebb_large_sweep(&sweep);
    assert_true(sweep.pending);
    assert_int_equal(ebb_large_locate(start + 16), PLACE_FREE);
    machine_pass_time(1000);
    ebb_clock_advance();
    ebb_large_sweep(&sweep);
    assert_true(ebb_large_locate(start) == PLACE_FOREIGN && ebb_regions_contained(start));
    assert_null(map_run(pointer));
    assert_int_equal(gauge(GAUGE_RESIDENT), 0);
}

TEST(a_cached_block_goes_in_steps_and_what_is_left_can_be_used) {
    struct run *const block = begin_with_block();
    block->start[0] = 7;
    ebb_large_give(block);
    assert_false(ebb_large_sweep(&(struct sweep){.goal = SIZE_MAX, .work = 1}));
    assert_in_range(ebb_large_totals().cached, LARGE / 2, LARGE - 1);
    assert_int_equal(gauge(GAUGE_RESIDENT), ebb_large_totals().cached);
    assert_true(take(LARGE)->start[0] == 7 && last_request.dirty_to > 0 && ebb_large_check());
    assert_int_equal(gauge(GAUGE_RESIDENT), LARGE);
}

/* Another block could come to start in the same unit of the address map. */
TEST(the_steps_leave_no_stump_smaller_than_a_unit) {
    actors_take_stage();
    configure("huge_pages=off,decay=off");
    ebb_free(ebb_malloc(MAX_RUN_BYTES));
    assert_true(ebb_large_totals().cached > MAX_RUN_BYTES);
    while (ebb_large_totals().cached > 0) {
        assert_true(ebb_large_totals().cached >= UNIT_BYTES);
        ebb_large_sweep(&(struct sweep){.goal = SIZE_MAX, .work = 1});
    }
}

TEST(calloc_neither_shows_nor_faults_in_a_sparse_cached_block) {
    configure("huge_pages=off,decay=off");
    struct block block = block_new(LARGE);
    block_free(&block);
    assert_true(block_allocate(&block, CALL_CALLOC, LARGE, 1));
    assert_true(machine_resident_bytes(block.start, LARGE) < LARGE / 8);
}
