/* Regions: what is committed, and where the kernel is asked for huge pages. */
#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/machine.h"
#include "support/pages.h"
#include "support/runner.h"

#define HEAP heap_number(HEAP_DENSE)

/* Older C libraries lack the name. */
#define ADVICE_POPULATE_WRITE 23

/* The kernel reads it, as the name of a file. */
static bool is_readable(const char *address) {
    return syscall(SYS_faccessat, -1, address, F_OK) == 0 || errno != EFAULT;
}

/* Three neighbours, of which the outer ones are filled and stay. Returns the freed one's start. */
static char *free_between_two(size_t size, struct run **outer) {
    actors_take_stage();
    configure("huge_pages=off");
    run_give(run_take(MAX_RUN_BYTES));
    outer[0] = run_take(HUGE_BYTES);
    struct run *const middle = run_take(size);
    char *const start = middle->start;
    outer[1] = run_take(HUGE_BYTES);
    assert_true(run_end(outer[0]) == start && run_end(middle) == outer[1]->start);
    for (size_t i = 0; i < 2; i++)
        memset(outer[i]->start, 1, HUGE_BYTES);
    start[0] = 1;
    run_give(middle);
    return start;
}

TEST(a_region_is_committed_as_it_is_used) {
    actors_take_stage();
    configure("huge_pages=off");
    struct run *const run = run_take(PIECE);
    assert_int_equal(HEAP->regions.committed, HUGE_BYTES);
    assert_true(is_readable(run->start) && !is_readable(run->start + HUGE_BYTES));
    assert_true(run_resize(run, HUGE_BYTES + PIECE) && is_readable(run->start + HUGE_BYTES));
    assert_true(ebb_check());
}

TEST(a_large_gap_is_decommitted_and_can_be_used_again) {
    struct run *outer[2];
    char *const gap = free_between_two(8 * HUGE_BYTES, outer);
    ebb_trim();
    assert_int_equal(HEAP->regions.committed, 2 * HUGE_BYTES);
    assert_false(is_readable(gap) || is_readable(outer[1]->start - PAGE_BYTES));
    assert_true(ebb_check());
    assert_ptr_equal(run_take(8 * HUGE_BYTES)->start, gap);
    assert_true(last_request.dirty_to == 0 && gap[0] == 0 && gap[8 * HUGE_BYTES - 1] == 0);
    for (size_t i = 0; i < 2; i++)
        assert_null(memchr(outer[i]->start, 0, HUGE_BYTES));
    assert_true(ebb_check());
}

TEST(a_small_gap_is_decommitted_only_for_want_of_address_space) {
    struct run *outer[2];
    const char *const gap = free_between_two(HUGE_BYTES, outer);
    ebb_trim();
    assert_true(is_readable(gap));
    run_give(run_take(HUGE_BYTES));
    ebb_reclaim_trim(true);
    assert_false(is_readable(gap));
}

TEST(committing_a_gap_leaves_a_neighbours_guard_page_alone) {
    struct run *outer[2];
    char *const gap = free_between_two(8 * HUGE_BYTES, outer);
    assert_int_equal(mprotect(outer[1]->start, PIECE, PROT_NONE), 0);
    ebb_trim();
    assert_ptr_equal(run_take(8 * HUGE_BYTES)->start, gap);
    assert_false(is_readable(outer[1]->start));
}

static void begin_with_huge_pages(void) {
    if (!ebb_density_may_look())
        skip_because("huge pages are used only with pages of 4 KiB");
    actors_take_stage();
}

/* Purges a run's huge pages after a piece of each, which leaves their page tables behind. */
static void purge_in_pieces(struct run *run) {
    for (size_t size = run->size; size > 0; size -= HUGE_BYTES) {
        assert_true(run_resize(run, size - PIECE));
        purge_all();
    }
    run_give(run);
    purge_all();
}

/* The blocks here are left untouched, which would put them in doubt. */
static struct run *take_dense(size_t size) {
    request_for(size, PAGE_BYTES)->band = NO_BAND;
    return ebb_pages_take_block(&last_request);
}

TEST(a_page_table_is_dropped_before_a_huge_page_takes_its_place) {
    begin_with_huge_pages();
    run_give(take_dense(HUGE_BYTES));
    purge_all();
    struct run *const run = take_dense(HUGE_BYTES);
    char *const start = run->start;
    assert_int_equal(machine_calls(SYSTEM_DECOMMIT), 0);
    purge_in_pieces(run);
    assert_ptr_equal(take_dense(HUGE_BYTES)->start, start);
    assert_int_equal(machine_calls(SYSTEM_DECOMMIT), 1);
    assert_true(start[0] == 0 && ebb_check());
}

/* The sweep stops at its goal, and so leaves the purged pages in their list. */
TEST(a_region_leaves_no_page_listed_that_could_not_be_committed_again) {
    begin_with_huge_pages();
    configure("huge_pages=off");
    run_give(take_dense(2 * HUGE_BYTES));
    sweep_with(0, 2 * HUGE_BYTES, REACH_WHOLE);
    configure("huge_pages=on");
    machine_refuse(SYSTEM_COMMIT);
    assert_null(take_dense(2 * HUGE_BYTES));
    assert_true(ebb_pages_release(0, &(struct sweep){.work = SIZE_MAX}, 0, false));
    assert_int_equal(HEAP->regions.reserved, 0);
    for (size_t list = 0; list < IDLE_LISTS; list++)
        assert_null(HEAP->ledger.lists[list].first);
}

/* Or a reclaimer thread would go to sleep on the rest. */
TEST(a_sweep_is_pending_after_it_has_met_a_free_huge_page_that_is_only_partly_old) {
    begin_with_huge_pages();
    struct run *const run = take_dense(HUGE_BYTES);
    assert_true(run_resize(run, HUGE_BYTES / 2));
    machine_pass_time(1000);
    ebb_clock_advance();
    run_give(run);
    assert_true(sweep_with(500, SIZE_MAX, REACH_SMALL_PAGES).pending);
    machine_pass_time(1000);
    assert_false(sweep_with(500, SIZE_MAX, REACH_SMALL_PAGES).pending);
    assert_int_equal(gauge(GAUGE_RESIDENT), 0);
}

static struct extent asked; /* for huge pages, and not forbidden since */
static size_t populated;

static void follow_advice(const char *start, size_t size, long advice) {
    if (advice == MADV_HUGEPAGE)
        asked = (struct extent){(char *)(uintptr_t)start, size};
    if (advice == MADV_NOHUGEPAGE && start <= asked.start &&
        start + size >= asked.start + asked.size)
        asked.size = 0;
    if (advice != ADVICE_POPULATE_WRITE || asked.size == 0)
        return;
    populated += size;
    for (enum rank rank = RANK_OPTIONS; EBB_DEBUG && rank <= RANK_PURGE; rank++)
        assert_false(ebb_lock_is_held(rank));
    assert_int_equal(HEAP->lock.state, LOCK_OPEN);
}

TEST(a_big_block_has_its_advice_until_it_is_purged) {
    begin_with_huge_pages();
    machine.sees_advice = follow_advice;
    struct run *const run = run_take(2 * HUGE_BYTES);
    assert_true(asked.start == run->start && asked.size == run->size);
    assert_int_equal(machine_resident_bytes(run->start, run->size), 0);
    run_give(run);
    assert_int_equal(asked.size, 2 * HUGE_BYTES);
    purge_all();
    assert_int_equal(asked.size | populated, 0);
}

TEST(the_huge_pages_of_small_blocks_are_faulted_in_outside_all_locks_and_forbidden_again) {
    begin_with_huge_pages();
    machine.sees_advice = follow_advice;
    for (size_t bytes = 0; bytes < 8 * HUGE_BYTES; bytes += KIB) {
        assert_non_null(ebb_malloc(KIB));
        assert_int_equal(asked.size, 0);
    }
    assert_in_range(populated, 4 * HUGE_BYTES, 9 * HUGE_BYTES);
}
