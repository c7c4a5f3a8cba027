#include "os/mapping.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "base/lone.h"
#include "os/confinement.h"
#include "os/kernel.h"

/* Older C libraries lack the names. */
enum { ADVICE_COLD = 20, ADVICE_POPULATE_WRITE = 23, SET_MAPPING = 0x53564d41, ITS_NAME = 0 };

#define MAX_KERNEL_PAGE_BYTES (64 * KIB)

static bool can_only_map(void) {
    return ebb_is_confined() && never_had_threads();
}

static char *as_address(long result) {
    return result < 0 ? NULL : (char *)result;
}

static bool call_on_range(long number, void *address, size_t size, long argument) {
    return ebb_kernel_call(number, (long)address, (long)size, argument, 0, 0, 0) >= 0;
}

/* Relaxed: a thread that sees it late makes one call too many, or leaves one mapping unnamed. */
static _Atomic enum naming { NAMING_OFF, NAMING_UNTRIED, NAMING_WORKS } naming;

void ebb_os_name_mappings(void) {
    atomic_store_explicit(&naming, NAMING_UNTRIED, memory_order_relaxed);
}

bool ebb_os_stop_naming(void) {
    return atomic_exchange_explicit(&naming, NAMING_OFF, memory_order_relaxed) == NAMING_WORKS &&
           !ebb_is_confined();
}

static bool set_name(void *address, size_t size, const char *name) {
    return ebb_kernel_call(SYS_prctl, SET_MAPPING, ITS_NAME, (long)address, (long)size, (long)name,
                           0) == 0;
}

void ebb_os_remove_name(void *address, size_t size) {
    set_name(address, size, NULL);
}

/* Neighbours merge only if their names are equal. So all have the same one, and once the kernel has
 * accepted it, a failure is no reason to stop. */
static void *named(void *address, size_t size) {
    const enum naming state = atomic_load_explicit(&naming, memory_order_relaxed);
    if (!address || state == NAMING_OFF || ebb_is_confined())
        return address;
    const bool works = set_name(address, size, "ebbmalloc");
    if (state == NAMING_UNTRIED)
        atomic_store_explicit(&naming, works ? NAMING_WORKS : NAMING_OFF, memory_order_relaxed);
    return address;
}

bool ebb_os_unmap(void *address, size_t size) {
    return call_on_range(SYS_munmap, address, size, 0);
}

static char *map_anywhere(size_t size, int protection) {
    return as_address(
        ebb_kernel_call(SYS_mmap, 0, (long)size, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
}

static void *map_aligned(size_t size, size_t alignment, int protection) {
    const size_t page = ebb_kernel_page_size();
    const size_t slack = alignment > page ? alignment - page : 0;
    if (size > PTRDIFF_MAX - slack)
        return NULL;
    /* Newer kernels align whole huge pages, and older ones mostly put them right below others. */
    if (slack == 0 || (alignment == 2 * MIB && size % alignment == 0)) {
        char *const exact = map_anywhere(size, protection);
        if (slack == 0 || (uintptr_t)exact % alignment == 0)
            return named(exact, size);
        ebb_os_unmap(exact, size);
    }
    char *const start = map_anywhere(size + slack, protection);
    if (!start)
        return NULL;
    /* The kernel maps downwards, so the highest fit lets neighbouring mappings merge. Slack that
     * fails to unmap costs address space and nothing else. */
    char *const aligned = start + slack - ((uintptr_t)(start + slack) & (alignment - 1));
    const size_t head = (size_t)(aligned - start);
    if (head > 0)
        ebb_os_unmap(start, head);
    if (head < slack)
        ebb_os_unmap(aligned + size, slack - head);
    return named(aligned, size);
}

void *ebb_os_map(size_t size, size_t alignment) {
    return map_aligned(size, alignment, PROT_READ | PROT_WRITE);
}

void *ebb_os_reserve(size_t size, size_t alignment) {
    return map_aligned(size, alignment, can_only_map() ? PROT_READ | PROT_WRITE : PROT_NONE);
}

static bool map_over(void *address, size_t size, int protection) {
    return ebb_kernel_call(SYS_mmap, (long)address, (long)size, protection,
                           MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) >= 0 &&
           named(address, size);
}

bool ebb_os_renew(void *address, size_t size) {
    return map_over(address, size, PROT_READ | PROT_WRITE);
}

bool ebb_os_commit(void *address, size_t size) {
    return can_only_map() ? ebb_os_renew(address, size)
                          : call_on_range(SYS_mprotect, address, size, PROT_READ | PROT_WRITE);
}

void ebb_os_decommit(void *address, size_t size) {
    if (!can_only_map())
        map_over(address, size, PROT_NONE);
}

void *ebb_os_remap(void *address, size_t size, size_t new_size) {
    return as_address(ebb_kernel_call(SYS_mremap, (long)address, (long)size, (long)new_size,
                                      MREMAP_MAYMOVE, 0, 0));
}

bool ebb_os_purge(void *address, size_t size) {
    return can_only_map() ? ebb_os_renew(address, size)
                          : call_on_range(SYS_madvise, address, size, MADV_DONTNEED);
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
    return !can_only_map() &&
           ebb_kernel_call(SYS_madvise, (long)address, (long)ebb_kernel_page_size(), MADV_DONTNEED,
                           0, 0, 0) == -EINVAL;
}

static bool advise(void *address, size_t size, long advice) {
    return !ebb_is_confined() && call_on_range(SYS_madvise, address, size, advice);
}

bool ebb_os_advise_huge(void *address, size_t size, bool huge) {
    return advise(address, size, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

/* The program has asked for it, so confinement doesn't count. */
void ebb_os_keep_out_of_dumps(void *address, size_t size) {
    call_on_range(SYS_madvise, address, size, MADV_DONTDUMP);
}

void ebb_os_split_huge(void *page) {
    advise(page, ebb_kernel_page_size(), ADVICE_COLD);
}

bool ebb_os_populate(void *address, size_t size) {
    return advise(address, size, ADVICE_POPULATE_WRITE);
}

size_t ebb_os_count_resident(void *address, size_t pages) {
    uint8_t states[512] = {0};
    size_t count = 0;
    if (ebb_is_filtered() || !call_on_range(SYS_mincore, address, pages * 4 * KIB, (long)states))
        return SIZE_MAX;
    for (size_t i = 0; i < pages; i++)
        count += states[i] & 1;
    return count;
}
