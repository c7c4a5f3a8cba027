/* Memory is put on huge pages where it is dense, and nowhere else. */
#include <fcntl.h>
#include <sys/prctl.h>

#include "advice.h"
#include "crew.h"
#include "gauges.h"

/* The even variants are lone, and the odd ones have a reclaimer. */
static size_t begin(void) {
    skip_without_huge_pages();
    if (variant % 2)
        crew_start(1, crew_idle);
    return own_bytes();
}

static void fill(size_t bytes, size_t size) {
    for (size_t done = 0; done < bytes; done += size)
        filled(size);
}

CASE_WITH(filled_blocks_of_every_size_get_huge_pages, .variants = 12) {
    const size_t size =
        (const size_t[]){200, 4000, 20000, 100 * KIB, 3 * MIB, 34 * MIB}[variant / 2];
    const size_t bytes = size > 32 * MIB ? 4 * size : 64 * MIB;
    begin();
    fill(bytes, size);
    REQUIRE_AT_MOST(bytes / 2, bytes_on_huge_pages());
}

static void fill_a_big_block(void) {
    filled(24 * MIB);
}

/* As a compressor's workers do, once its first thread has read the input. */
CASE(one_threads_filled_block_earns_another_thread_huge_pages) {
    begin();
    memset(take(80 * MIB), 1, 24 * MIB);
    const size_t before = bytes_on_huge_pages();
    run_on_thread(fill_a_big_block);
    REQUIRE_AT_MOST(before + 16 * MIB, bytes_on_huge_pages());
}

CASE_WITH(barely_used_buffers_cost_a_page_each, .variants = 8) {
    const size_t size = (const size_t[]){8 * KIB, 32 * KIB, 64 * KIB, MIB}[variant / 2];
    const size_t before = begin();
    for (size_t i = 0; i < 4000; i++) {
        filled(2000);
        memset(take(size), 1, 200);
    }
    REQUIRE_AT_MOST(own_bytes() - before,
                    allowed_for(4000 * (2000 + page_bytes())) + (size < MIB ? 0 : RISKED_BYTES));
}

CASE_WITH(half_used_buffers_and_mixtures_stay_on_small_pages, .variants = 4) {
    const size_t size = 128 * KIB;
    const size_t before = begin();
    size_t written = 0;
    for (size_t i = 0; i < 1000; i++) {
        const size_t used = variant / 2 ? size / 2 : random_below(2) ? size : page_bytes();
        memset(take(size), 1, used);
        written += used;
    }
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(written));
}

CASE_WITH(a_first_block_gets_a_bounded_amount_on_trust, .variants = 4) {
    const size_t stack = variant / 2 ? 256 * KIB : 24 * KIB;
    const size_t before = begin();
    char *const slab = take(1024 * stack);
    for (size_t i = 1; i <= 1024; i++)
        memset(slab + i * stack - 8 * KIB, 1, 8 * KIB);
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(8 * MIB) + RISKED_BYTES);
}

CASE(credit_for_part_of_a_large_block_makes_little_of_it_resident) {
    free(filled(128 * MIB));
    const size_t before = own_bytes();
    take(GIB);
    REQUIRE_AT_MOST(own_bytes(), before + 5 * MIB);
}

CASE_WITH(sparse_tables_get_no_huge_pages, .variants = 4) {
    const size_t size = variant / 2 ? 48 * MIB : 6 * MIB;
    const size_t before = begin();
    for (size_t i = 0; i < 12; i++) {
        char *const table = require_block(calloc(1, size), size, 16);
        for (size_t entry = 0; entry < 50; entry++)
            table[random_below(size)] = 1;
    }
    REQUIRE_AT_MOST(own_bytes() - before, page_bytes() * 12 * 50 + MIB);
}

CASE_WITH(alignment_gaps_hold_no_memory, .variants = 6) {
    const size_t size = (const size_t[]){4 * KIB, 64 * KIB, 2500 * KIB}[variant / 2];
    const size_t alignment = (const size_t[]){16 * KIB, 256 * KIB, 4 * MIB}[variant / 2];
    const size_t before = begin();
    for (size_t done = 0; done < 32 * MIB; done += size)
        memset(require_block(aligned_alloc(alignment, size), size, alignment), 1, size);
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(32 * MIB + size));
}

CASE_WITH(trust_is_lost_when_a_program_stops_filling_its_blocks, .variants = 6) {
    const size_t size = (const size_t[]){32 * KIB, 512 * KIB, 4 * MIB}[variant / 2];
    begin();
    fill(48 * MIB, size);
    const size_t before = own_bytes();
    for (size_t i = 0; i < 4000; i++)
        *(char *)take(size) = 1;
    REQUIRE_AT_MOST(own_bytes() - before, 4000 * page_bytes() + size + RISKED_BYTES);
}

CASE_WITH(filled_blocks_earn_much_larger_ones_no_more_trust, .variants = 4) {
    const bool is_zeroed = variant / 2;
    begin();
    fill(48 * MIB, 64 * KIB);
    const size_t before = own_bytes();
    for (size_t i = 0; i < 100; i++)
        *(char *)require_block(is_zeroed ? calloc(8, MIB) : malloc(8 * MIB), 8 * MIB, 16) = 1;
    REQUIRE_AT_MOST(own_bytes() - before,
                    allowed_for(100 * page_bytes()) + (is_zeroed ? 0 : RISKED_BYTES));
}

/* The kernel does for this process what `never` does for all. */
CASE(no_huge_page_is_forced_on_a_system_that_gives_none) {
    begin();
    REQUIRE(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
    /* That one ignores `never`. */
    filter_advice(ADVICE_COLLAPSE, SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW);
    fill(16 * MIB, 500);
    fill(16 * MIB, 100 * KIB);
    REQUIRE_EQUAL(bytes_on_huge_pages(), 0);
}

static bool is_part_of_a_huge_page(int pagemap, int flags, const char *address) {
    uint64_t entry = 0;
    REQUIRE(pread(pagemap, &entry, 8, (off_t)((uintptr_t)address / page_bytes() * 8)) == 8);
    const uint64_t frame = entry & (((uint64_t)1 << 55) - 1);
    if (!(entry >> 63))
        return false;
    if (frame == 0)
        skip_because("page frames are shown only with a privilege");
    REQUIRE(pread(flags, &entry, 8, (off_t)frame * 8) == 8);
    return entry >> 22 & 1;
}

static size_t count_on_huge_pages(char *const *blocks, size_t count, size_t step) {
    const int pagemap = open("/proc/self/pagemap", O_RDONLY);
    const int flags = open("/proc/kpageflags", O_RDONLY);
    size_t found = 0;
    if (pagemap < 0 || flags < 0)
        skip_because("page flags are shown only with a privilege");
    for (size_t i = 0; i < count; i += step)
        found += is_part_of_a_huge_page(pagemap, flags, blocks[i] + 2 * page_bytes());
    close(pagemap);
    close(flags);
    return found;
}

/* A survivor that is still part of a huge page keeps all of it from the rest of the system. */
CASE_WITH(holes_in_huge_pages_really_go_back, .variants = 2) {
    enum { COUNT = 640, STEP = 32 };
    static char *blocks[COUNT];
    begin();
    for (size_t i = 0; i < COUNT; i++)
        blocks[i] = filled(100 * KIB);
    if (count_on_huge_pages(blocks, COUNT, STEP) < COUNT / STEP / 2)
        skip_because("the kernel has found too few huge pages");
    for (size_t i = 0; i < COUNT; i++)
        if (i % STEP)
            free(blocks[i]);
    AWAIT_AT_MOST((churn(200, 64 * KIB), count_on_huge_pages(blocks, COUNT, STEP)), 2);
}

CASE_WITH(page_aligned_buffers_can_be_pinned_without_a_huge_page, .variants = 2) {
    static char *blocks[64];
    begin();
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        const size_t size = (const size_t[]){12, 32, 64, 256}[i % 4] * KIB;
        fill(MIB / 2, size);
        chain_free(chain_take(MIB / 4, size));
        blocks[i] = memset(require_block(valloc(size), size, page_bytes()), 1, size);
    }
    REQUIRE_AT_MOST(8 * MIB, bytes_on_huge_pages());
    REQUIRE_EQUAL(count_on_huge_pages(blocks, COUNT_OF(blocks), 1), 0);
}
