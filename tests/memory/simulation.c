#include "simulation.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <sys/ioctl.h>

#include "gauges.h"
#include "intercept.h"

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

static long advise(uintptr_t start, uintptr_t end, int advice) {
    return pass_on(&(struct memory_call){SYS_madvise, (char *)start, end - start, {advice}});
}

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
    const int pagemap = open("/proc/self/pagemap", O_RDONLY);
    const long found = syscall(SYS_ioctl, pagemap, SCAN_PAGES, &scan);
    close(pagemap);
    return found == 0;
}

/* A new kernel frees a table only if one call covers all of its span. */
static long purge_leaving_tables(uintptr_t start, uintptr_t end) {
    for (uintptr_t span = start + -start % HUGE_BYTES; span + HUGE_BYTES <= end;
         span += HUGE_BYTES) {
        if (!needs_two_steps(span))
            continue;
        const long result = advise(start, span + HUGE_BYTES / 2, MADV_DONTNEED);
        if (result != 0)
            return result;
        start = span + HUGE_BYTES / 2;
    }
    return advise(start, end, MADV_DONTNEED);
}

long intercept(const struct memory_call *call) {
    if (keeps_tables && call->number == SYS_madvise && call->rest[0] == MADV_DONTNEED) {
        atomic_fetch_add_explicit(&changed_calls, 1, memory_order_relaxed);
        return purge_leaving_tables((uintptr_t)call->start, (uintptr_t)call->start + call->size);
    }
    const long result = pass_on(call);
    if (is_always && call->number == SYS_mmap && result > 0 && (call->rest[1] & MAP_ANONYMOUS)) {
        atomic_fetch_add_explicit(&changed_calls, 1, memory_order_relaxed);
        advise((uintptr_t)result, (uintptr_t)result + call->size, MADV_HUGEPAGE);
    }
    return result;
}
