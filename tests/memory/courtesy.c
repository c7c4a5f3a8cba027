/* The process is the program's: its descriptors, its advice and its address space. And the heap
 * takes nothing on trust that a sandbox or an emulator may get wrong. */
#include <errno.h>

#include "advice.h"
#include "crew.h"
#include "filter.h"
#include "gauges.h"

#define NOBODY 65534

static void use_zeroed_blocks(size_t used) {
    for (size_t i = 0; i < 100; i++)
        free(memset(require_block(calloc(1, MIB), MIB, 16), 1, used));
}

CASE_WITH(allocation_opens_no_file, .variants = 2) {
    start_with_options(variant ? "soft_limit=8M,decay=40ms" : "decay=40ms");
    /* For this thread alone: a reclaimer has descriptors of its own. */
    forbid_calls((const int[]){SYS_openat}, 1);
    void *const chain = chain_take(24 * MIB, 100 * KIB);
    for (size_t round = 0; round < 3; round++) {
        use_zeroed_blocks(1);
        use_every_path();
        sleep_milliseconds(20);
    }
    chain_free(chain);
    _exit(EXIT_SUCCESS);
}

/* As nobody, /proc/self is closed to the process. */
CASE_WITH(calloc_of_filled_blocks_takes_few_faults_whatever_the_heap_can_see, .variants = 4) {
    skip_unless_pages_are_small();
    if (variant == 1 || variant == 2)
        refuse_calls((const int[]){SYS_mincore}, 1, EPERM);
    if (variant == 2)
        start_with_options("");
    if (variant == 3 && setuid(NOBODY) != 0)
        skip_because("changing users needs a privilege");
    const size_t faults = page_faults();
    use_zeroed_blocks(MIB);
    REQUIRE_AT_MOST(page_faults() - faults, 8 * MIB / page_bytes());
}

CASE(the_programs_advice_outlasts_holes_beside_its_blocks) {
    char *arrays[4];
    void *scratch = NULL;
    skip_without_huge_pages();
    for (size_t i = 0; i < COUNT_OF(arrays); i++) {
        arrays[i] = require_block(aligned_alloc(HUGE_BYTES, 8 * MIB), 8 * MIB, HUGE_BYTES);
        REQUIRE(madvise(arrays[i], 8 * MIB, MADV_HUGEPAGE) == 0);
        for (size_t block = 0; block < 512; block++)
            scratch =
                block % 16 ? chain_link(scratch, filled(16 * KIB)) : (filled(16 * KIB), scratch);
    }
    chain_free(scratch);
    ebb_trim();
    const size_t faults = page_faults();
    for (size_t i = 0; i < COUNT_OF(arrays); i++)
        memset(arrays[i], 1, 8 * MIB);
    REQUIRE_AT_MOST(page_faults() - faults, 100);
}

static char *page_of(char *block) {
    return block - (uintptr_t)block % page_bytes();
}

CASE(the_programs_advice_on_a_large_block_outlasts_realloc) {
    skip_without_huge_pages();
    char *block = take(40 * MIB);
    REQUIRE(madvise(page_of(block), (size_t)(block - page_of(block)) + 40 * MIB, MADV_HUGEPAGE) ==
            0);
    block = require_block(realloc(block, 60 * MIB), 60 * MIB, 16);
    memset(block + 40 * MIB, 1, 20 * MIB);
    REQUIRE_AT_MOST(16 * MIB, bytes_on_huge_pages());
}

CASE_WITH(an_address_limit_leaves_room_for_the_programs_own_mappings, .variants = 6) {
    const size_t limit = (const size_t[]){128, 256, 1024}[variant / 2] * MIB;
    const size_t size = variant / 2 == 2 ? 3 * MIB : 1008;
    skip_if_emulated("the emulator ignores limits on memory");
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    if (variant % 2)
        start_with_options("");
    for (size_t heap = 0, tried_at = 0; heap < limit / 2; heap += size) {
        take(size);
        if (heap - tried_at < MIB)
            continue;
        tried_at = heap;
        void *const mapping = mmap(NULL, limit / 4, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        REQUIRE(mapping != MAP_FAILED && munmap(mapping, limit / 4) == 0);
    }
}

CASE_WITH(calloc_gives_zeros_where_advice_is_accepted_and_ignored, .variants = 2) {
    if (!has_restarted())
        filter_advice(MADV_DONTNEED, SECCOMP_RET_ERRNO, SECCOMP_RET_ERRNO);
    if (variant)
        start_with_options("");
    for (size_t size = 1000; size < 40 * MIB; size *= 4) {
        for (size_t round = 0; round < 3; round++) {
            free(filled(size));
            if (round == 1)
                ebb_trim();
            void *const zeros = require_block(calloc(1, size), size, 16);
            REQUIRE(is_all(zeros, size, 0));
            free(zeros);
        }
    }
}

CASE(sandbox_mode_gives_no_advice_but_to_purge) {
    if (!has_restarted()) {
        REQUIRE(ebb_configure("sandbox=on"));
        filter_advice(MADV_DONTNEED, SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS);
    }
    start_with_options("sandbox=on");
    burst(48 * MIB);
    use_every_path();
    run_on_thread(use_every_path);
    ebb_trim();
    REQUIRE_AT_MOST(anonymous_bytes(), 8 * MIB);
}
