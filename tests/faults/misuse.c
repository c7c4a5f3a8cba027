/* Mistakes that must end in a report and SIGABRT, and correct code that must not. Double frees amid
 * other work are in double_free.c. */
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "blocks.h"
#include "calls.h"
#include "crew.h"
#include "process.h"

#define DOUBLE_FREE "double free"
#define REALLOC_OF_FREED "realloc of a freed block"
#define INTERIOR "pointer inside a block"
#define FOREIGN "pointer not from this heap"

#define EACH_SIZE .variants = SAMPLE_COUNT

static size_t size_of_variant(void) {
    return sample_sizes[variant % SAMPLE_COUNT];
}

/* For a block whose memory may have been merged or unmapped since it was freed. */
static void expect_any_report(const void *block) {
    expect_report(DOUBLE_FREE, block);
    expect_report(INTERIOR, block);
    expect_report(FOREIGN, block);
}

static void *freed_block(void) {
    void *const block = take(size_of_variant());
    free(block);
    return block;
}

static void *free_again(void *block) {
    expect_report(DOUBLE_FREE, block);
    free(block);
    return NULL;
}

CASE_WITH(a_double_free_at_once_is_reported, .variants = 2 * SAMPLE_COUNT) {
    start_with_options(variant / SAMPLE_COUNT ? "free_tags=strict" : "");
    free_again(freed_block());
}

CASE_WITH(every_form_of_free_reports_a_double_free, .variants = FREE_COUNT) {
    void *const block = take(100);
    release(variant, block, 100);
    expect_report(DOUBLE_FREE, block);
    release(variant, block, 100);
}

CASE_WITH(a_double_free_is_reported_with_another_between, .variants = 2 * SAMPLE_COUNT) {
    void *const pair[] = {take(size_of_variant()), take(size_of_variant())};
    const size_t first = variant / SAMPLE_COUNT;
    free(pair[first]);
    free(pair[!first]);
    free_again(pair[first]);
}

CASE_WITH(a_double_free_of_an_aligned_block_is_reported, EACH_SIZE) {
    void *const block = memalign((size_t)64 << variant, 100);
    free(require_block(block, 100, (size_t)64 << variant));
    free_again(block);
}

/* Frees many blocks, and returns one from the first half. Neighbours stay live if asked for. */
static void *free_many(bool keep_neighbours) {
    static void *blocks[6000];
    const size_t size = size_of_variant();
    const size_t count = size <= KIB ? COUNT_OF(blocks) : size <= MIB ? 200 : 8;
    for (size_t i = 0; i < count; i++)
        blocks[i] = take(size);
    for (size_t i = 0; i < count; i += 1 + keep_neighbours)
        free(blocks[i]);
    return blocks[2 * random_below(count / 4)];
}

CASE_WITH(a_double_free_is_reported_after_many_other_frees, EACH_SIZE) {
    free_again(free_many(true));
}

CASE_WITH(a_double_free_is_reported_after_its_neighbours_have_gone, EACH_SIZE) {
    void *const block = free_many(false);
    expect_any_report(block);
    free(block);
}

/* The page that held the block's tag may have gone back to the kernel. */
CASE_WITH(a_double_free_after_a_trim_is_reported, .variants = 2 * SAMPLE_COUNT) {
    void *const block = free_many(variant / SAMPLE_COUNT);
    ebb_trim();
    expect_any_report(block);
    free(block);
}

static bool free_touches_its_block(void) {
    /* A first call takes notice of the setting, and deepens the bin. */
    churn(100, 64);
    uint64_t *const block = memset(take(64), 0, 64);
    free(block);
    return ((const volatile uint64_t *)block)[1] != 0;
}

CASE(tags_can_be_switched_off_and_on_again) {
    REQUIRE(free_touches_its_block());
    REQUIRE(ebb_configure("free_tags=off") && !free_touches_its_block() && ebb_check());
    REQUIRE(ebb_configure("free_tags=on") && free_touches_its_block() && ebb_check());
}

CASE(tags_that_were_off_catch_a_double_free_again) {
    REQUIRE(ebb_configure("free_tags=off"));
    chain_free(chain_take(MIB, 100));
    REQUIRE(ebb_configure("free_tags=on"));
    chain_free(chain_take(MIB, 100));
    void *const block = take(100), *const other = take(100);
    free(block);
    free(other);
    free_again(block);
}

CASE(without_tags_a_double_free_is_caught_when_the_block_leaves_the_cache) {
    start_with_options("free_tags=off");
    void *const neighbour = take(100), *const block = take(100);
    free(block);
    free_again(block);
    ebb_trim();
    free(neighbour);
}

CASE_WITH(a_double_free_on_a_second_thread_is_reported, EACH_SIZE) {
    /* The next thread reuses this one's tables, so its start cannot take the freed block. */
    crew_start(1, crew_idle);
    crew_stop();
    join_thread(start_thread(free_again, freed_block(), 0));
}

static void *victim;

static void free_and_stay(size_t member) {
    (void)member;
    free(victim);
    crew_sleep();
}

CASE_WITH(a_double_free_is_reported_after_another_threads_free, .variants = 2 * SAMPLE_COUNT) {
    void *const neighbour = take(size_of_variant());
    victim = take(size_of_variant());
    crew_start(1, free_and_stay);
    crew_await_sleepers();
    if (variant / SAMPLE_COUNT)
        crew_stop();
    free_again(victim);
    free(neighbour);
}

CASE_WITH(freeing_what_realloc_moved_or_freed_is_reported, .variants = 2) {
    void *const neighbour = take(100), *const block = take(100);
    const uintptr_t address = (uintptr_t)block;
    REQUIRE((uintptr_t)realloc(block, variant * MIB) != address);
    free_again((void *)address);
    free(neighbour);
}

CASE_WITH(realloc_of_a_freed_block_is_reported, .variants = 3 * SAMPLE_COUNT) {
    const size_t size = size_of_variant();
    const size_t new_size = (const size_t[]){size, size / 4, 2 * size}[variant / SAMPLE_COUNT];
    void *const block = freed_block();
    expect_report(REALLOC_OF_FREED, block);
    FAIL("realloc gave %p", realloc(block, new_size));
}

CASE_WITH(defragmenting_a_freed_block_is_reported, EACH_SIZE) {
    void *const block = freed_block();
    expect_report("defrag of a freed block", block);
    FAIL("ebb_defrag gave %p", ebb_defrag(block));
}

/* The size of a block that has a bin is read from the address map, with no check. */
CASE_WITH(measuring_a_freed_block_beyond_the_bins_is_reported, .variants = 3) {
    void *const block = take((const size_t[]){2 * MIB, 5 * MIB, 100 * MIB}[variant]);
    free(block);
    expect_report("size of a freed block", block);
    FAIL("malloc_usable_size gave %zu", malloc_usable_size(block));
}

/* Odd variants use realloc. */
static void misuse(const char *fault, void *address) {
    expect_report(fault, address);
    if (variant % 2)
        FAIL("realloc gave %p", realloc(address, 8));
    free(address);
}

CASE_WITH(a_pointer_inside_a_block_is_reported, .variants = 2 * 5 * SAMPLE_COUNT) {
    const size_t size = sample_sizes[variant / 10];
    const size_t offsets[] = {1, 8, size > 16 ? 16 : 4, size / 2, size - 1};
    char *const block = take(size);
    misuse(INTERIOR, block + offsets[variant / 2 % 5]);
}

CASE_WITH(so_it_is_without_tags, .variants = 2 * SAMPLE_COUNT) {
    start_with_options("free_tags=off");
    misuse(INTERIOR, (char *)take(sample_sizes[variant / 2]) + 8);
}

CASE_WITH(a_pointer_from_elsewhere_is_reported, .variants = 2 * 9) {
    static _Alignas(16) char in_data[64];
    _Alignas(16) char on_stack[64] = "";
    char *const mapped = map_scratch(8 * MIB);
    const uintptr_t block = (uintptr_t)take(100);
    munmap(mapped + 4 * MIB, 4 * MIB);
    void *const addresses[] = {on_stack, in_data, mapped,
                               mapped + 2 * MIB - (uintptr_t)mapped % (2 * MIB), mapped + 6 * MIB,
                               sbrk(4096), (void *)16, MAP_FAILED,
                               /* A live block's address, but for bits that no mapping has. */
                               (void *)(block | (uintptr_t)1 << 52)};
    misuse(FOREIGN, addresses[variant / 2]);
}

static void allocate_in_handler(int signal_number) {
    (void)signal_number;
    /* NOLINTBEGIN(bugprone-signal-handler,cert-sig30-c): crash reporters do just this. */
    free(take(size_of_variant()));
    churn(200, MIB);
    ebb_trim();
    /* NOLINTEND(bugprone-signal-handler,cert-sig30-c) */
}

/* A lock that was still held would hang the handler. When it returns, abort ends the process. */
CASE_WITH(a_handler_of_sigabrt_can_allocate, .variants = 3 * SAMPLE_COUNT) {
    sigaction(SIGABRT, &(struct sigaction){.sa_handler = allocate_in_handler}, NULL);
    if (variant / SAMPLE_COUNT == 0)
        free_again(freed_block());
    if (variant / SAMPLE_COUNT == 1)
        misuse(INTERIOR, (char *)take(size_of_variant()) + 8);
    void *const block = free_many(true);
    ebb_trim();
    expect_any_report(block);
    free(block);
}

#define HEAD_BYTES 16

/* What the second word of a free block differs from its address by. */
static uint64_t secret;

static uint64_t secret_of(uint64_t *block) {
    free(block);
    return ((const volatile uint64_t *)block)[1] ^ (uintptr_t)block;
}

static void learn_secret(void) {
    uint64_t *const neighbour = take(64), *const one = take(64), *const other = take(64);
    secret = secret_of(one);
    REQUIRE_EQUAL(secret_of(other), secret);
    free(neighbour);
}

static void *with_tag(uint64_t *block) {
    block[0] = 0;
    block[1] = secret ^ (uintptr_t)block;
    return block;
}

static void *block_that_looks_free(void) {
    return with_tag(take(size_of_variant()));
}

static void *free_once(void *block) {
    free(block);
    return NULL;
}

CASE_WITH(a_live_block_that_looks_free_gets_no_report, EACH_SIZE) {
    const size_t size = size_of_variant();
    /* glibc would allocate for the reclaimer's thread, and upset the count. */
    start_with_options("background=off");
    learn_secret();
    join_thread(start_thread(free_once, block_that_looks_free(), 0));
    const uint64_t live = current_stats().live_bytes;
    for (size_t releaser = 0; releaser < RELEASER_COUNT; releaser++)
        release(releaser, block_that_looks_free(), size);
    free(require_block(realloc(block_that_looks_free(), size), size, 16));
    free(ebb_defrag(block_that_looks_free()));
    void *const block = block_that_looks_free();
    char bytes[HEAD_BYTES];
    memcpy(bytes, block, HEAD_BYTES);
    ebb_trim();
    REQUIRE(ebb_check());
    void *const grown = require_block(realloc(block, size + size / 2), size + size / 2, 16);
    REQUIRE(memcmp(grown, bytes, HEAD_BYTES) == 0);
    free(grown);
    REQUIRE_EQUAL(current_stats().live_bytes, live);
}

static void free_lookalikes(size_t member) {
    for (int i = 0; i < 300; i++) {
        free(with_tag(take(64)));
        churn(10, KIB);
        if (member == 0 && i % 10 == 0)
            ebb_trim();
    }
}

CASE(blocks_that_look_free_get_no_report_among_busy_threads) {
    learn_secret();
    crew_start(4, free_lookalikes);
    crew_stop();
}

/* The second word is the tag. */
CASE_WITH(a_write_after_free_cannot_redirect_the_heap, .variants = 2 * 8) {
    static char target[256];
    const size_t words = 1 + variant / 8;
    char *blocks[200];
    variant %= 8;
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = take(size_of_variant());
    for (size_t i = 0; i < COUNT_OF(blocks); i += 2) {
        free(blocks[i]);
        for (size_t word = 0; word < words; word++)
            ((char **)blocks[i])[word] = target;
    }
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        take(size_of_variant());
    REQUIRE(is_all(target, sizeof target, 0));
}
