/* What the kernel says of a process's memory. Nothing here calls the heap, which would give it a
 * chance to tidy up. */
#ifndef MEMORY_GAUGES_H
#define MEMORY_GAUGES_H

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "blocks.h"
#include "process.h"

#define HUGE_BYTES (2 * MIB)
/* What malloc's blocks may have on huge pages before anything is known of them. */
#define RISKED_BYTES (32 * MIB)

/* A figure in KiB from one of /proc's files, as bytes. */
static inline size_t bytes_in(const char *path, const char *key) {
    char text[8192];
    skip_if_emulated("the emulator's own memory would count");
    const char *const line = read_text(path, text, sizeof text) ? strstr(text, key) : NULL;
    if (!line)
        skip_because("this kernel does not give the figure");
    return strtoull(line + strlen(key), NULL, 10) * KIB;
}

static inline size_t rollup_of(pid_t process, const char *key) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/smaps_rollup", process);
    return bytes_in(path, key);
}

static inline size_t own_bytes(void) {
    return rollup_of(getpid(), "Anonymous:");
}

static inline size_t bytes_on_huge_pages(void) {
    return rollup_of(getpid(), "AnonHugePages:");
}

static inline size_t peak_bytes(void) {
    return bytes_in("/proc/self/status", "VmHWM:");
}

/* `who` is as for getrusage. */
static inline size_t faults_of(int who) {
    struct rusage usage;
    getrusage(who, &usage);
    return (size_t)usage.ru_minflt;
}

static inline size_t page_faults(void) {
    return faults_of(RUSAGE_SELF);
}

/* What glibc would need, and a margin. */
static inline size_t allowed_for(size_t written) {
    return written / 100 * 115 + 4 * MIB;
}

static inline void *filled(size_t size) {
    return memset(take(size), 1, size);
}

static inline void keep_small_blocks(size_t bytes) {
    for (size_t done = 0, size = 0; done < bytes; done += size)
        filled(size = 16 + random_below(500));
}

static inline void free_at_random(void **blocks, size_t count) {
    while (count > 0) {
        const size_t victim = random_below(count--);
        free(blocks[victim]);
        blocks[victim] = blocks[count];
    }
}

/* Room for pointers that is resident before anything is measured. */
static inline void **table_for(size_t count) {
    return memset(map_scratch(count * sizeof(void *)), 0, count * sizeof(void *));
}

static inline void **table_of_filled(size_t count, size_t size) {
    void **const blocks = table_for(count);
    for (size_t i = 0; i < count; i++)
        blocks[i] = filled(size);
    return blocks;
}

static inline void skip_unless_pages_are_small(void) {
    if (page_bytes() != 4 * KIB)
        skip_because("the bounds are for pages of 4 KiB");
}

static inline void skip_without_huge_pages(void) {
    char *const area = map_scratch(2 * HUGE_BYTES);
    char *const page = area + -(uintptr_t)area % HUGE_BYTES;
    const size_t before = bytes_on_huge_pages();
    madvise(page, HUGE_BYTES, MADV_HUGEPAGE);
    *page = 1;
    if (page_bytes() != 4 * KIB || bytes_on_huge_pages() == before)
        skip_because("the kernel gives no huge pages of 2 MiB");
    munmap(area, 2 * HUGE_BYTES);
}

#endif
