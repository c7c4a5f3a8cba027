#include "report/presence.h"

#include <fcntl.h>
#include <string.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"
#include "report/stats.h"

/* These keep a report short: with small pages, the second is 8 GiB. */
#define MAX_EXTENTS 16384
#define MAX_PAGES (2 * MIB)

#define PAGES_PER_READ 8192
#define PAGE_IS_PRESENT ((uint64_t)1 << 63)
#define PAGE_IS_OURS_ALONE ((uint64_t)1 << 56)

/* Too large for the smallest stack. */
struct scratch {
    struct extent extents[MAX_EXTENTS];
    uint64_t pages[PAGES_PER_READ];
};

/* A page that is present but not ours alone is either shared since a fork, or the kernel's page of
 * zeros, which reading leaves behind and which is not resident. Only the total tells them apart. */
static size_t truly_shared(size_t bytes, struct scratch *scratch) {
    static const char label[] = "\nShared_Dirty:";
    char *const text = (char *)scratch->pages;
    if (bytes < MIB || ebb_os_resident_memory() / ebb_kernel_page_size() > MAX_PAGES)
        return bytes;
    ebb_read_short_file("/proc/self/smaps_rollup", text, sizeof scratch->pages);
    const char *at = strstr(text, label);
    if (!at)
        return bytes;
    at += strlen(label);
    size_t kibibytes = 0;
    for (at += strspn(at, " "); *at >= '0' && *at <= '9'; at++)
        kibibytes = kibibytes * 10 + (size_t)(*at - '0');
    return min_size(bytes, kibibytes * KIB);
}

/* The file has a word for each page. mincore would need no descriptor, but systemd's filter for
 * services kills its caller. */
static size_t count_present(long fd, struct scratch *scratch, size_t extents) {
    const size_t page = ebb_kernel_page_size();
    size_t present = 0;
    size_t own = 0;
    for (const struct extent *at = scratch->extents; at < scratch->extents + extents; at++) {
        for (size_t done = 0; done < at->size / page; done += PAGES_PER_READ) {
            const size_t count = min_size(at->size / page - done, PAGES_PER_READ);
            const long bytes = (long)(count * sizeof(uint64_t));
            if (ebb_kernel_call(SYS_pread64, fd, (long)scratch->pages, bytes,
                                (long)(((uintptr_t)at->start / page + done) * sizeof(uint64_t)), 0,
                                0) != bytes)
                return SIZE_MAX;
            for (size_t i = 0; i < count; i++) {
                const bool is_present = scratch->pages[i] & PAGE_IS_PRESENT;
                present += is_present;
                own += is_present && (scratch->pages[i] & PAGE_IS_OURS_ALONE);
            }
        }
    }
    return own * page + truly_shared((present - own) * page, scratch);
}

static size_t measure(struct scratch *scratch) {
    const size_t extents = ebb_stats_list_extents(scratch->extents, MAX_EXTENTS);
    size_t bytes = 0;
    for (size_t i = 0; i < min_size(extents, MAX_EXTENTS); i++)
        bytes += scratch->extents[i].size;
    if (extents > MAX_EXTENTS || bytes / ebb_kernel_page_size() > MAX_PAGES)
        return SIZE_MAX;
    const long fd = ebb_kernel_call(SYS_openat, AT_FDCWD, (long)"/proc/self/pagemap",
                                    O_RDONLY | O_CLOEXEC, 0, 0, 0);
    if (fd < 0)
        return SIZE_MAX;
    const size_t present = count_present(fd, scratch, extents);
    ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
    return present;
}

size_t ebb_presence_of_heap(void) {
    const size_t bytes = align_up(sizeof(struct scratch), ebb_kernel_page_size());
    struct scratch *const scratch = ebb_os_map(bytes, 0);
    if (!scratch)
        return SIZE_MAX;
    const size_t present = measure(scratch);
    ebb_os_unmap(scratch, bytes);
    return present;
}
