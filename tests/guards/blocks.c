/* A correct program can do with a guarded block what it can with any other. */
#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "calls.h"
#include "crew.h"
#include "filter.h"
#include "process.h"
#include "victim.h"

CASE_WITH(every_call_gives_a_guarded_block, .variants = ALLOCATOR_COUNT) {
    start_with_options("guard=1");
    free(take(1));
    errno = 0;
    char *const block = allocators[variant].call(100);
    REQUIRE_EQUAL((uint64_t)errno, 0);
    const size_t usable = malloc_usable_size(require_block(block, 100, 16));
    REQUIRE(ebb_owns(block) && !ebb_heap_of(block) && ebb_defrag(block) == block);
    memset(block, 1, usable);
    release(variant % RELEASER_COUNT, block, 100);
    REQUIRE_EQUAL((uint64_t)errno, 0);
    expect_report("use after free", block);
    victim_read(block);
}

CASE(any_size_and_alignment_is_served) {
    start_with_options("guard=1");
    for (size_t i = 0; i < 20000; i++) {
        const size_t size = random_size(64 * KIB) - 16, alignment = (size_t)16 << random_below(11);
        char *const block = i % 2 ? memalign(alignment, size) : calloc(1, size);
        require_block(block, size, i % 2 ? alignment : 16);
        REQUIRE(i % 2 || is_all(block, size, 0));
        free(memset(block, 1, malloc_usable_size(block)));
    }
}

CASE(realloc_keeps_the_contents) {
    start_with_options("guard=1");
    char *block = NULL;
    for (size_t i = 0, size = 0; i < 2000; i++) {
        const size_t next = i % 2 ? random_size(100 * KIB) : size + 1;
        block = require_block(realloc(block, next), next, 16);
        REQUIRE(is_all(block, size < next ? size : next, (unsigned char)i));
        memset(block, (unsigned char)(i + 1), size = next);
    }
    free(block);
}

CASE_WITH(about_one_block_in_so_many_is_guarded, .variants = 2) {
    start_with_options("guard=100");
    REQUIRE(variant == 0 || ebb_profile_start(0));
    size_t counts[2] = {0};
    for (size_t i = 0; i < 400000; i++) {
        const size_t size = i % 2 ? 61 : 1001;
        char *const block = take(size);
        counts[i % 2] += is_guarded(block, size);
        free(block);
    }
    /* Ten standard deviations. */
    for (size_t i = 0; i < COUNT_OF(counts); i++) {
        REQUIRE_AT_MOST(1550, counts[i]);
        REQUIRE_AT_MOST(counts[i], 2450);
    }
}

CASE(guards_can_be_switched_off) {
    start_with_options("guard=1");
    char *const block = take(61);
    REQUIRE(is_guarded(block, 61) && ebb_configure("guard=off") && !is_guarded(take(61), 61));
    free(block);
}

CASE(statistics_count_guarded_blocks) {
    start_with_options("guard=1");
    free(take(1));
    const struct ebb_stats before = current_stats();
    struct ebb_heap_stats heap_before, heap_after;
    ebb_heap_stats_get(NULL, &heap_before, sizeof heap_before);
    char *const block = take(1001);
    ebb_heap_stats_get(NULL, &heap_after, sizeof heap_after);
    REQUIRE_EQUAL(current_stats().live_bytes, before.live_bytes + 1001);
    REQUIRE_EQUAL(heap_after.live_blocks, heap_before.live_blocks + 1);
    REQUIRE(ebb_check());
    free(block);
    REQUIRE_EQUAL(current_stats().live_bytes, before.live_bytes);
}

CASE(named_heaps_go_unguarded) {
    start_with_options("guard=1");
    ebb_heap *const heap = ebb_heap_create("requests", "");
    char *const asked = ebb_heap_malloc(heap, 61);
    ebb_heap_enter(heap);
    for (size_t i = 0; i < 1000; i++)
        REQUIRE(ebb_heap_of(take(61)) == heap);
    ebb_heap_enter(NULL);
    REQUIRE(ebb_heap_of(asked) == heap && is_guarded(take(61), 61));
}

/* What one stack keeps for good must leave room for the others. */
CASE(the_pool_is_bounded_and_no_stack_takes_all_of_it) {
    start_with_options("guard=1");
    const size_t resident = resident_bytes();
    size_t guarded = 0;
    for (size_t i = 0; i < 20000; i++)
        guarded += is_guarded(take(61), 61);
    REQUIRE_AT_MOST(guarded, 4096);
    REQUIRE_AT_MOST(resident_bytes(), resident + 32 * MIB);
    REQUIRE(is_guarded(victim_open(61), 61));
}

CASE(freed_blocks_leave_no_mappings) {
    start_with_options("guard=1");
    size_t before = 0, after = 0;
    free(take(1));
    list_mappings(&before);
    churn(20000, 20000);
    list_mappings(&after);
    REQUIRE_AT_MOST(after, before + 20);
}

CASE(the_pool_leaves_room_under_an_address_limit) {
    skip_if_emulated("the emulator ignores the limit");
    free(take(1));
    const size_t before = address_space_bytes(), limit = before + 256 * MIB;
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    REQUIRE(ebb_configure("guard=1") && is_guarded(take(61), 61));
    REQUIRE_AT_MOST(address_space_bytes(), before + limit / 16);
}

CASE(guards_leave_most_of_a_limit_to_the_program) {
    start_with_options("guard=1,limit=8M");
    for (size_t i = 0; i < 10000; i++)
        free(take(61));
    for (size_t i = 0; i < 4000; i++)
        take(61);
    REQUIRE(is_guarded(victim_open(61), 61));
    free(take(5 * MIB));
}

CASE(guards_that_the_kernel_refuses_count_for_nothing) {
    start_with_options("guard=1");
    REQUIRE(is_guarded(take(61), 61) && ebb_configure("guard=off"));
    free(take(61));
    const size_t before = current_stats().metadata_bytes;
    REQUIRE(ebb_configure("guard=1"));
    refuse_calls((const int[]){SYS_mprotect}, 1, ENOMEM);
    for (size_t i = 0; i < 10000; i++)
        free(take(61));
    REQUIRE_AT_MOST(current_stats().metadata_bytes, before + MIB);
}

static void trade_until_stopped(size_t member) {
    (void)member;
    while (crew_is_working())
        trade(100);
}

static void trade_in_child(void) {
    trade(100);
    REQUIRE(is_guarded(victim_open(61), 61) && ebb_check());
}

CASE_WITH(threads_trade_guarded_blocks_across_forks, .variants = 2) {
    start_for_forking("guard=1");
    REQUIRE(variant == 0 || ebb_profile_start(4 * KIB));
    crew_start(3, trade_until_stopped);
    for (size_t i = 0; i < 20; i++)
        require_success_of(start_child(trade_in_child));
    crew_stop();
    end_trade();
    REQUIRE(ebb_check());
}

CASE(a_confined_process_frees_guarded_blocks_and_gets_no_more) {
    start_with_options("guard=1");
    static const int calls[] = {SYS_mmap,  SYS_munmap,     SYS_mremap,  SYS_write,
                                SYS_futex, SYS_exit_group, SYS_madvise, SYS_mprotect};
    char *const block = take(61);
    REQUIRE(is_guarded(block, 61));
    allow_only_calls(calls, GLIBC_IS_AT_LEAST(32) ? 6 : COUNT_OF(calls));
    free(block);
    REQUIRE(!is_guarded(take(61), 61));
    churn(1000, MIB);
}

size_t nallocx(size_t size, int flags);

CASE(a_guarded_block_is_as_large_as_nallocx_says) {
    start_with_options("guard=1");
    for (size_t size = 1; size < 20 * KIB; size += 1 + size / 7)
        free(memset(take(size), 1, nallocx(size, 0)));
}
