#include "os/mapping.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "os/kernel.h"

static char *as_address(long result) {
    return result < 0 ? NULL : (char *)result;
}

static char *map(size_t size, int protection) {
    return as_address(
        ebb_kernel_call(SYS_mmap, 0, (long)size, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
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
    char *const start = size <= PTRDIFF_MAX - slack ? map(size + slack, protection) : NULL;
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

void ebb_os_make_read_only(void *address, size_t size) {
    call_on_range(SYS_mprotect, address, size, PROT_READ);
}

void *ebb_os_remap(void *address, size_t size, size_t new_size) {
    return as_address(ebb_kernel_call(SYS_mremap, (long)address, (long)size, (long)new_size,
                                      MREMAP_MAYMOVE, 0, 0));
}

bool ebb_os_purge(void *address, size_t size) {
    return call_on_range(SYS_madvise, address, size, MADV_DONTNEED);
}

bool ebb_os_advise_huge(void *address, size_t size, bool huge) {
    return call_on_range(SYS_madvise, address, size, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

void ebb_os_split_huge(void *page) {
    call_on_range(SYS_madvise, page, ebb_kernel_page_size(), MADV_COLD);
}

bool ebb_os_collapse(void *address, size_t size) {
    return call_on_range(SYS_madvise, address, size, ADVICE_COLLAPSE);
}

/* A requeue of no waiters does nothing but compare. */
bool ebb_os_word_differs(void *word, uint32_t value) {
    return ebb_kernel_call(SYS_futex, (long)word, FUTEX_CMP_REQUEUE_PRIVATE, 0, 0, (long)word,
                           value) == -EAGAIN;
}

static bool is_present_in_pagemap(const void *page) {
    uint64_t entry = 0;
    const long fd = ebb_kernel_call(SYS_openat, AT_FDCWD, (long)"/proc/self/pagemap",
                                    O_RDONLY | O_CLOEXEC, 0, 0, 0);
    if (fd < 0)
        return false;
    ebb_kernel_call(SYS_pread64, fd, (long)&entry, sizeof entry,
                    (long)((uintptr_t)page / ebb_kernel_page_size() * sizeof entry), 0, 0);
    ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
    return entry >> 63;
}

bool ebb_os_is_resident(void *page) {
    /* systemd's usual filter for services kills a process that calls mincore. */
    if (ebb_kernel_call(SYS_prctl, PR_GET_SECCOMP, 0, 0, 0, 0, 0) > 0)
        return is_present_in_pagemap(page);
    uint8_t state = 0;
    return call_on_range(SYS_mincore, page, ebb_kernel_page_size(), (long)&state) && (state & 1);
}
