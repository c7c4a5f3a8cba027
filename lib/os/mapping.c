#include "os/mapping.h"

#include <errno.h>
#include <linux/futex.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "os/kernel.h"

/* Older C libraries lack the names. */
#define ADVICE_COLD 20
#define ADVICE_POPULATE_WRITE 23

/* A waiter on a word with this value would be woken early, which futexes allow. */
#define UNLIKELY_WORD 0x7e5

#define MAX_KERNEL_PAGE_BYTES (64 * KIB)

/* Relaxed: each is a fact that stands alone. */
static _Atomic bool withholds_advice;
static _Atomic enum { FAULTS_UNTRIED, FAULTS_COUNTED, FAULTS_HIDDEN } fault_counting;

static char *as_address(long result) {
    return result < 0 ? NULL : (char *)result;
}

static bool call_on_range(long number, void *address, size_t size, long argument) {
    return ebb_kernel_call(number, (long)address, (long)size, argument, 0, 0, 0) >= 0;
}

bool ebb_os_unmap(void *address, size_t size) {
    return call_on_range(SYS_munmap, address, size, 0);
}

static void *map_aligned(size_t size, size_t alignment, int protection) {
    const size_t page = ebb_kernel_page_size();
    const size_t slack = alignment > page ? alignment - page : 0;
    if (size > PTRDIFF_MAX - slack)
        return NULL;
    char *const start = as_address(ebb_kernel_call(SYS_mmap, 0, (long)(size + slack), protection,
                                                   MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    if (!start || slack == 0)
        return start;
    /* The kernel maps downwards, so the highest fit lets neighbouring mappings merge. Slack that
     * fails to unmap costs address space and nothing else. */
    char *const aligned = start + slack - ((uintptr_t)(start + slack) & (alignment - 1));
    const size_t head = (size_t)(aligned - start);
    if (head > 0)
        ebb_os_unmap(start, head);
    if (head < slack)
        ebb_os_unmap(aligned + size, slack - head);
    return aligned;
}

void *ebb_os_map(size_t size, size_t alignment) {
    return map_aligned(size, alignment, PROT_READ | PROT_WRITE);
}

void *ebb_os_reserve(size_t size, size_t alignment) {
    return map_aligned(size, alignment, PROT_NONE);
}

bool ebb_os_commit(void *address, size_t size) {
    return call_on_range(SYS_mprotect, address, size, PROT_READ | PROT_WRITE);
}

void ebb_os_decommit(void *address, size_t size) {
    ebb_kernel_call(SYS_mmap, (long)address, (long)size, PROT_NONE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
}

void *ebb_os_remap(void *address, size_t size, size_t new_size) {
    return as_address(ebb_kernel_call(SYS_mremap, (long)address, (long)size, (long)new_size,
                                      MREMAP_MAYMOVE, 0, 0));
}

bool ebb_os_purge(void *address, size_t size) {
    return call_on_range(SYS_madvise, address, size, MADV_DONTNEED);
}

/* Returns false if the kernel refuses the trial. */
static bool try_purge(char *page, bool *is_ignored) {
    /* Relaxed: only the kernel's work in between matters. */
    __atomic_store_n(page, 1, __ATOMIC_RELAXED);
    if (!ebb_os_purge(page, ebb_kernel_page_size()))
        return false;
    *is_ignored = __atomic_load_n(page, __ATOMIC_RELAXED) != 0;
    return true;
}

bool ebb_os_purge_is_ignored(bool if_unknown) {
    /* For when no page can be mapped, or all new ones are locked. It is no more than a fallback,
     * since two threads that try it at once may both find their purges ignored. */
    static COLD_DATA char reserve[2 * MAX_KERNEL_PAGE_BYTES];
    const size_t size = ebb_kernel_page_size();
    char *const page = ebb_os_map(size, 0);
    bool is_ignored = if_unknown;
    if (!(page && try_purge(page, &is_ignored)) && size <= MAX_KERNEL_PAGE_BYTES)
        try_purge(align_pointer_up(reserve, size), &is_ignored);
    if (page)
        ebb_os_unmap(page, size);
    return is_ignored;
}

bool ebb_os_is_locked(void *address) {
    return ebb_kernel_call(SYS_madvise, (long)address, (long)ebb_kernel_page_size(), MADV_DONTNEED,
                           0, 0, 0) == -EINVAL;
}

void ebb_os_withhold_advice(bool on) {
    atomic_store_explicit(&withholds_advice, on, memory_order_relaxed);
}

static bool advise(void *address, size_t size, long advice) {
    return !atomic_load_explicit(&withholds_advice, memory_order_relaxed) &&
           call_on_range(SYS_madvise, address, size, advice);
}

void ebb_os_reset_marks(void *address, size_t size) {
    ebb_os_commit(address, size);
    advise(address, size, MADV_DOFORK);
    advise(address, size, MADV_DODUMP);
}

bool ebb_os_advise_huge(void *address, size_t size, bool huge) {
    return advise(address, size, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

bool ebb_os_split_huge(void *address, size_t size) {
    return advise(address, size, ADVICE_COLD);
}

void ebb_os_split_at_hole(void *page) {
    if (!ebb_os_split_huge(page, ebb_kernel_page_size()))
        advise(page, ebb_kernel_page_size(), MADV_FREE);
}

/* Before Linux 5.14, a futex operation that sets no bit of a word takes the fault instead. */
bool ebb_os_populate(char *address, size_t size, size_t step) {
    if (advise(address, size, ADVICE_POPULATE_WRITE))
        return true;
    for (size_t done = 0; done < size; done += step)
        if (ebb_kernel_call(SYS_futex, (long)&(uint32_t){0}, FUTEX_WAKE_OP_PRIVATE, 0, 0,
                            (long)(address + done),
                            FUTEX_OP(FUTEX_OP_OR, 0, FUTEX_OP_CMP_EQ, UNLIKELY_WORD)) < 0)
            return false;
    return true;
}

/* A requeue of no waiters does nothing but compare. */
bool ebb_os_word_is_set(void *word) {
    return ebb_kernel_call(SYS_futex, (long)word, FUTEX_CMP_REQUEUE_PRIVATE, 0, 0, (long)word, 0) ==
           -EAGAIN;
}

/* Negative if the kernel will not say. */
static long faults_so_far(void) {
    /* Filled beforehand, so that the kernel takes no fault in writing to it. */
    struct rusage usage = {0};
    const long result = ebb_kernel_call(SYS_getrusage, RUSAGE_THREAD, (long)&usage, 0, 0, 0, 0);
    return result < 0 ? result : usage.ru_minflt;
}

static size_t count_faults_of_reading(char *const *pages, size_t count, size_t enough) {
    size_t untouched = 0;
    long before = faults_so_far();
    for (size_t i = 0; before >= 0 && i < count && untouched < enough; i++) {
        ebb_os_word_is_set(pages[i]);
        const long after = faults_so_far();
        untouched += after != before;
        before = after;
    }
    return before < 0 ? SIZE_MAX : untouched;
}

/* Some sandboxes count no faults, and every page would then seem touched. */
static bool can_count_faults(void) {
    if (atomic_load_explicit(&fault_counting, memory_order_relaxed) == FAULTS_UNTRIED) {
        char *const page = ebb_os_map(ebb_kernel_page_size(), 0);
        if (!page)
            return false;
        atomic_store_explicit(&fault_counting,
                              count_faults_of_reading(&page, 1, 1) == 1 ? FAULTS_COUNTED
                                                                        : FAULTS_HIDDEN,
                              memory_order_relaxed);
        ebb_os_unmap(page, ebb_kernel_page_size());
    }
    return atomic_load_explicit(&fault_counting, memory_order_relaxed) == FAULTS_COUNTED;
}

size_t ebb_os_count_untouched(char *const *pages, size_t count, size_t enough) {
    return can_count_faults() ? count_faults_of_reading(pages, count, enough) : SIZE_MAX;
}
