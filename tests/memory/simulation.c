#include "simulation.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "gauges.h"

#define CALL_ARGUMENTS 6
#define MAX_ERRNO 4095
#define SETTING_PATH "/sys/kernel/mm/transparent_hugepage/enabled"
#define ALWAYS "[always] madvise never\n"

/* PAGEMAP_SCAN of Linux 6.7, which older headers lack. */
struct page_scan {
    uint64_t size, flags, start, end, walk_end, regions, region_count, most_pages;
    uint64_t inverted, required, any_of, reported;
};
#define SCAN_PAGES _IOWR('f', 16, struct page_scan)
#define CATEGORY_HUGE 0x40

/* Set before there is a second thread. */
static bool keeps_tables, is_always;
/* Relaxed: only a tally. */
static atomic_size_t changed_calls;

/* Not libc's syscall by dlsym: before glibc 2.34 that allocates, and so would come back here. */
static long call_kernel(long number, const long words[CALL_ARGUMENTS]) {
#ifdef __x86_64__
    register long fourth __asm__("r10") = words[3], fifth __asm__("r8") = words[4],
                         sixth __asm__("r9") = words[5];
    long result = number;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(words[0]), "S"(words[1]), "d"(words[2]), "r"(fourth), "r"(fifth),
                       "r"(sixth)
                     : "rcx", "r11", "memory");
#else
    long result = 0;
    __asm__ volatile("mov x8, %1\n ldp x0, x1, [%2]\n ldp x2, x3, [%2, 16]\n ldp x4, x5, [%2, 32]\n"
                     "svc 0\n mov %0, x0"
                     : "=r"(result)
                     : "r"(number), "r"(words)
                     : "x0", "x1", "x2", "x3", "x4", "x5", "x8", "memory");
#endif
    if (result >= 0 || result < -MAX_ERRNO)
        return result;
    errno = (int)-result;
    return -1;
}

#define KERNEL(number, ...) call_kernel(number, (const long[CALL_ARGUMENTS]){__VA_ARGS__})

void simulate_lasting_page_tables(void) {
    keeps_tables = true;
}

void simulate_huge_pages_always(void) {
    is_always = true;
}

void require_simulation(void) {
    REQUIRE(atomic_load_explicit(&changed_calls, memory_order_relaxed) > 0);
}

/* A huge page has no table to leave. A kernel that can't tell is old enough to leave them itself.
 */
static bool needs_two_steps(uintptr_t span) {
    uint64_t region[3];
    struct page_scan scan = {.size = sizeof scan,
                             .start = span,
                             .end = span + HUGE_BYTES,
                             .regions = (uintptr_t)region,
                             .region_count = 1,
                             .required = CATEGORY_HUGE,
                             .reported = CATEGORY_HUGE};
    const long pagemap = KERNEL(SYS_openat, AT_FDCWD, (long)"/proc/self/pagemap", O_RDONLY);
    const long found = KERNEL(SYS_ioctl, pagemap, (long)SCAN_PAGES, (long)&scan);
    KERNEL(SYS_close, pagemap);
    return found == 0;
}

/* A new kernel frees a table only if one call covers all of its span. */
static long purge_leaving_tables(uintptr_t start, uintptr_t end) {
    for (uintptr_t span = start + -start % HUGE_BYTES; span + HUGE_BYTES <= end;
         span += HUGE_BYTES) {
        if (!needs_two_steps(span))
            continue;
        if (KERNEL(SYS_madvise, (long)start, (long)(span + HUGE_BYTES / 2 - start),
                   MADV_DONTNEED) != 0)
            return -1;
        start = span + HUGE_BYTES / 2;
    }
    return KERNEL(SYS_madvise, (long)start, (long)(end - start), MADV_DONTNEED);
}

static long open_setting(void) {
    const int file = memfd_create("setting", MFD_CLOEXEC);
    REQUIRE(pwrite(file, ALWAYS, sizeof ALWAYS - 1, 0) == sizeof ALWAYS - 1);
    return file;
}

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): glibc's are reserved */
__attribute__((visibility("default"))) long syscall(long number, ...) {
    long words[CALL_ARGUMENTS];
    va_list list;
    va_start(list, number);
    for (size_t i = 0; i < CALL_ARGUMENTS; i++)
        words[i] = va_arg(list, long);
    va_end(list);
    if (keeps_tables && number == SYS_madvise && (int)words[2] == MADV_DONTNEED) {
        atomic_fetch_add_explicit(&changed_calls, 1, memory_order_relaxed);
        return purge_leaving_tables((uintptr_t)words[0], (uintptr_t)(words[0] + words[1]));
    }
    if (is_always && number == SYS_openat && strcmp((const char *)words[1], SETTING_PATH) == 0)
        return open_setting();
    const long result = call_kernel(number, words);
    if (is_always && number == SYS_mmap && result != -1 && (words[3] & MAP_ANONYMOUS)) {
        atomic_fetch_add_explicit(&changed_calls, 1, memory_order_relaxed);
        KERNEL(SYS_madvise, result, words[1], MADV_HUGEPAGE);
    }
    return result;
}
