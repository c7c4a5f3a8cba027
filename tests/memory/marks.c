/* What a program does to a block's pages is its own affair while the block lives, and ends with the
 * block wherever glibc would unmap it. */
#include <fcntl.h>
#include <linux/ioctl.h>
#include <linux/userfaultfd.h>
#include <sys/syscall.h>

#include "crew.h"
#include "gauges.h"
#include "held_clock.h"

/* From Linux 6.13. */
#define ADVICE_GUARD 102
#define SIZES 6

static size_t size_of_variant(void) {
    return (const size_t[SIZES]){4, 8, 64, 1024, 6144, 34816}[variant / 2] * KIB;
}

/* The even variants are lone, and the odd ones have a reclaimer. */
static void begin(void) {
    skip_unless_pages_are_small();
    start_with_options(variant % 2 ? "background=on" : "");
    hold_clock();
}

/* Marks blocks among neighbours that come and go, and has the heap do all that it does by itself.
 * Returns the last. */
static char *keep_house_around(void (*put_mark)(char *block, size_t size)) {
    static char *blocks[512];
    const size_t size = size_of_variant();
    const size_t count = size > 64 * KIB ? 16 : COUNT_OF(blocks);
    for (size_t i = 0; i < count; i++) {
        blocks[i] = require_block(valloc(size), size, page_bytes());
        if (i % 4 == 3)
            put_mark(blocks[i], size);
        else
            memset(blocks[i], 1, size < MIB ? size : MIB);
    }
    for (size_t i = 0; i < count; i++)
        if (i % 4 != 3)
            free(blocks[i]);
    burst(8 * MIB);
    pass_milliseconds(3000);
    use_every_path();
    for (size_t i = 3; i < count; i += 4)
        REQUIRE(malloc_usable_size(blocks[i]) >= size && ebb_owns(blocks[i]));
    return blocks[count - 1];
}

static void forbid_access(char *block, size_t size) {
    REQUIRE_EQUAL(mprotect(block, size, PROT_NONE), 0);
}

CASE_WITH(a_live_block_may_be_all_guard_pages, .variants = 2 * SIZES) {
    begin();
    keep_house_around(forbid_access);
}

static int pager;
/* Shared with the child. It is counted before the fault is served, and so before it is read. */
static atomic_size_t *faults_served;

static void serve_faults(void) {
    for (struct uffd_msg message; read(pager, &message, sizeof message) == sizeof message;) {
        const uint64_t page = message.arg.pagefault.address / page_bytes() * page_bytes();
        ++*faults_served;
        syscall(SYS_ioctl, pager, UFFDIO_ZEROPAGE,
                &(struct uffdio_zeropage){.range = {page, page_bytes()}});
    }
}

static void fill_on_demand(char *block, size_t size) {
    struct uffdio_register range = {.range = {(uintptr_t)block, size},
                                    .mode = UFFDIO_REGISTER_MODE_MISSING};
    REQUIRE(madvise(block, size, MADV_DONTNEED) == 0 &&
            syscall(SYS_ioctl, pager, UFFDIO_REGISTER, &range) == 0);
}

/* Unlike a guard page, this also shows what the kernel reads on the heap's behalf. */
CASE_WITH(a_block_that_is_filled_on_demand_is_never_asked_for, .variants = 2 * SIZES) {
    begin();
    pager = (int)syscall(SYS_userfaultfd, O_CLOEXEC);
    if (pager < 0 ||
        syscall(SYS_ioctl, pager, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) != 0)
        skip_because("userfaultfd is missing, or needs a privilege");
    faults_served =
        mmap(NULL, page_bytes(), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    REQUIRE(faults_served != MAP_FAILED);
    start_child(serve_faults);
    const volatile char *const block = keep_house_around(fill_on_demand);
    REQUIRE_EQUAL(*faults_served, 0);
    REQUIRE(block[0] == 0 && *faults_served > 0);
}

enum mark { READ_ONLY, LOCKED, NOT_FORKED, WIPED, NOT_DUMPED, GUARDED, MARKS };

static void put_mark(enum mark mark, char *start, size_t size) {
    static const int advice[MARKS] = {[NOT_FORKED] = MADV_DONTFORK,
                                      [WIPED] = MADV_WIPEONFORK,
                                      [NOT_DUMPED] = MADV_DONTDUMP,
                                      [GUARDED] = ADVICE_GUARD};
    if ((mark == READ_ONLY ? mprotect(start, size, PROT_READ)
         : mark == LOCKED  ? mlock(start, size)
                           : madvise(start, size, advice[mark])) != 0)
        skip_because("this kernel or this user can't set the mark");
}

static char *heirs[4];
static size_t heir_size;

static void check_heirs(void) {
    size_t count = 0;
    const struct mapping *const mappings = list_mappings(&count);
    for (size_t i = 0; i < COUNT_OF(heirs); i++) {
        REQUIRE(is_all(heirs[i], heir_size, 1));
        for (const struct mapping *each = mappings; each < mappings + count; each++)
            REQUIRE(each->end <= heirs[i] || each->start >= heirs[i] + heir_size ||
                    !each->kept_out_of_dumps);
    }
    REQUIRE_EQUAL(bytes_in("/proc/self/status", "VmLck:"), 0);
}

/* glibc unmaps the first block of each size from 128 KiB up, and all above 32 MiB. The last size is
 * reached by realloc. */
CASE_WITH(a_block_that_glibc_would_unmap_passes_no_mark_on, .variants = 5 * MARKS) {
    const size_t size = (const size_t[]){128, 900, 5000, 33000, 600}[variant / MARKS] * KIB;
    skip_unless_pages_are_small();
    skip_if_emulated("the emulator drops advice");
    for (size_t round = 0; size > 32 * MIB && round < 3; round++)
        free(take(size));
    char *const block = variant / MARKS == 4 ? realloc(take(50 * KIB), size) : take(size);
    char *const middle = (char *)require_block(block, size, 16) + size / 2;
    put_mark(variant % MARKS, middle - (uintptr_t)middle % page_bytes(), 8 * page_bytes());
    free(block);
    heir_size = size;
    for (size_t i = 0; i < COUNT_OF(heirs); i++)
        heirs[i] = filled(size);
    check_heirs();
    require_success_of(start_child(check_heirs));
}
