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

#include "os/kernel.h"
#include "support/checks.h"

#define HEAP page_heap_of(0)

#define GAP_BYTES (HUGE_BYTES * 2 * MIN_GAP_PAGES)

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
    ebb_pages_give(run_take(MAX_RUN_BYTES));
    outer[0] = run_take(HUGE_BYTES);
    struct run *const middle = run_take(size);
    char *const start = middle->start;
    outer[1] = run_take(HUGE_BYTES);
    REQUIRE(run_end(outer[0]) == start && run_end(middle) == outer[1]->start);
    for (size_t i = 0; i < 2; i++)
        memset(outer[i]->start, 1, HUGE_BYTES);
    start[0] = 1;
    ebb_pages_give(middle);
    return start;
}

TEST(a_region_is_committed_as_it_is_used) {
    actors_take_stage();
    configure("huge_pages=off");
    struct run *const run = run_take(PIECE);
    REQUIRE_EQUAL(HEAP->committed, HUGE_BYTES);
    REQUIRE(is_readable(run->start) && !is_readable(run->start + HUGE_BYTES));
    REQUIRE(run_resize(run, HUGE_BYTES + PIECE) && is_readable(run->start + HUGE_BYTES));
    REQUIRE(ebb_check());
}

TEST(a_large_gap_is_decommitted_and_can_be_used_again) {
    struct run *outer[2];
    char *const gap = free_between_two(GAP_BYTES, outer);
    const size_t committed = HEAP->committed;
    ebb_trim();
    REQUIRE_AT_MOST(HEAP->committed + GAP_BYTES, committed);
    REQUIRE(!(is_readable(gap) || is_readable(outer[1]->start - PAGE_BYTES)));
    REQUIRE(ebb_check());
    REQUIRE(run_take(GAP_BYTES)->start == gap);
    REQUIRE(last_request.dirty_to == 0 && gap[0] == 0 && gap[GAP_BYTES - 1] == 0);
    for (size_t i = 0; i < 2; i++)
        REQUIRE(!memchr(outer[i]->start, 0, HUGE_BYTES));
    REQUIRE(ebb_check());
}

TEST(a_small_gap_is_decommitted_only_for_want_of_address_space) {
    struct run *outer[2];
    const char *const gap = free_between_two(HUGE_BYTES, outer);
    ebb_trim();
    REQUIRE(is_readable(gap));
    ebb_pages_give(run_take(HUGE_BYTES));
    ebb_reclaim_trim(true);
    REQUIRE(!is_readable(gap));
}

TEST(committing_a_gap_leaves_a_neighbours_guard_page_alone) {
    struct run *outer[2];
    char *const gap = free_between_two(GAP_BYTES, outer);
    REQUIRE_EQUAL(mprotect(outer[1]->start, PIECE, PROT_NONE), 0);
    ebb_trim();
    REQUIRE(run_take(GAP_BYTES)->start == gap);
    REQUIRE(!is_readable(outer[1]->start));
}

static void begin_with_huge_pages(void) {
    if (ebb_kernel_page_size() != PAGE_BYTES)
        skip_because("huge pages are used only with pages of 4 KiB");
    actors_take_stage();
}

/* Purges a run's huge pages after a piece of each, which leaves their page tables behind. */
static void purge_in_pieces(struct run *run) {
    for (size_t size = run->size; size > 0; size -= HUGE_BYTES) {
        REQUIRE(run_resize(run, size - PIECE));
        purge_all();
    }
    ebb_pages_give(run);
    purge_all();
}

TEST(a_page_table_is_dropped_before_a_huge_page_takes_its_place) {
    begin_with_huge_pages();
    struct run *const run = run_take(HUGE_BYTES);
    char *const start = run->start;
    REQUIRE_EQUAL(machine_calls(SYSTEM_MAP_OVER), 0);
    purge_in_pieces(run);
    REQUIRE(run_take(HUGE_BYTES)->start == start);
    REQUIRE_EQUAL(machine_calls(SYSTEM_MAP_OVER), 1);
    REQUIRE(start[0] == 0 && ebb_check());
}

/* Or a reclaimer thread would go to sleep on the rest. */
TEST(a_sweep_is_pending_after_it_has_met_a_free_huge_page_that_is_only_partly_old) {
    begin_with_huge_pages();
    struct run *const run = run_take(HUGE_BYTES);
    REQUIRE(run_resize(run, HUGE_BYTES / 2));
    machine_pass_time(1000);
    ebb_clock_advance();
    ebb_pages_give(run);
    REQUIRE(sweep_with(500, SIZE_MAX, REACH_SMALL_PAGES).pending);
    machine_pass_time(1000);
    REQUIRE(!sweep_with(500, SIZE_MAX, REACH_SMALL_PAGES).pending);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), 0);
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
    for (enum rank rank = RANK_OPTIONS; EBB_DEBUG && rank <= RANK_REGIONS; rank++)
        REQUIRE(!ebb_lock_is_held(rank));
    REQUIRE_EQUAL(HEAP->lock.state, LOCK_OPEN);
}

TEST(a_big_block_has_its_advice_until_it_is_purged) {
    begin_with_huge_pages();
    machine.sees_advice = follow_advice;
    struct run *const run = run_take(2 * HUGE_BYTES);
    REQUIRE(asked.start == run->start && asked.size == run->size);
    REQUIRE_EQUAL(machine_resident_bytes(run->start, run->size), 0);
    ebb_pages_give(run);
    REQUIRE_EQUAL(asked.size, 2 * HUGE_BYTES);
    purge_all();
    REQUIRE_EQUAL(asked.size | populated, 0);
}

TEST(the_huge_pages_of_small_blocks_are_faulted_in_outside_all_locks_and_forbidden_again) {
    begin_with_huge_pages();
    machine.sees_advice = follow_advice;
    for (size_t bytes = 0; bytes < 8 * HUGE_BYTES; bytes += KIB) {
        REQUIRE(ebb_malloc(KIB));
        REQUIRE_EQUAL(asked.size, 0);
    }
    REQUIRE_BETWEEN(populated, 4 * HUGE_BYTES, 9 * HUGE_BYTES);
}
