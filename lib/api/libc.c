/* The calls under libc's names. They share one object file, so that a static link which takes one
 * takes them all, and nothing of glibc's malloc. */
#include <ebbmalloc.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "api/calls.h"
#include "api/mallinfo2.h"
#include "api/slow.h"
#include "base/options.h"
#include "base/text.h"
#include "os/mapping.h"
#include "pages/large.h"
#include "process/start.h"
#include "reclaim/retention.h"
#include "report/render.h"

EBB_API ENTRY_POINT void *malloc(size_t size) {
    return fast_malloc(size);
}

EBB_API ENTRY_POINT void free(void *block) {
    fast_free(block);
}

EBB_API void *calloc(size_t count, size_t size) {
    return call_calloc(count, size);
}

EBB_API void *realloc(void *block, size_t size) {
    return call_realloc(block, size);
}

EBB_API void *aligned_alloc(size_t alignment, size_t size) {
    return call_aligned_alloc(alignment, size);
}

EBB_API int posix_memalign(void **block, size_t alignment, size_t size) {
    return call_posix_memalign(block, alignment, size);
}

EBB_API void *memalign(size_t alignment, size_t size) {
    return call_memalign(alignment, size);
}

EBB_API void *valloc(size_t size) {
    return call_valloc(size);
}

EBB_API void *pvalloc(size_t size) {
    return call_pvalloc(size);
}

EBB_API size_t malloc_usable_size(void *block) {
    return call_usable_size(block);
}

/* No aliases, or profilers would show free under one of these names. */
EBB_API void free_sized(void *block, size_t size);
EBB_API void free_aligned_sized(void *block, size_t alignment, size_t size);

void free_sized(void *block, size_t size) {
    (void)size;
    fast_free(block);
}

void free_aligned_sized(void *block, size_t alignment, size_t size) {
    (void)alignment;
    (void)size;
    fast_free(block);
}

EBB_API int malloc_trim(size_t pad) {
    (void)pad;
    return ebb_trim() > 0;
}

/* As in glibc, large blocks count under hblkhd and everything else under arena. */
EBB_API struct mallinfo2 mallinfo2(void) {
    struct ebb_stats stats;
    ebb_stats_get(&stats, sizeof stats);
    const struct large_totals large = ebb_large_totals();
    const size_t in_large = min_size(large.bytes, stats.live_bytes);
    const size_t free_bytes = stats.cached_bytes + stats.free_resident_bytes;
    return (struct mallinfo2){.arena = stats.live_bytes - in_large + free_bytes,
                              .ordblks = stats.free_runs,
                              .hblks = large.blocks,
                              .hblkhd = in_large,
                              .fsmblks = stats.cached_bytes,
                              .uordblks = stats.live_bytes - in_large,
                              .fordblks = free_bytes,
                              .keepcost = ebb_pages_idle_bytes()};
}

static int saturate(size_t value) {
    return (int)min_size(value, INT_MAX);
}

EBB_API struct mallinfo mallinfo(void) {
    const struct mallinfo2 info = mallinfo2();
    return (struct mallinfo){.arena = saturate(info.arena),
                             .ordblks = saturate(info.ordblks),
                             .hblks = saturate(info.hblks),
                             .hblkhd = saturate(info.hblkhd),
                             .fsmblks = saturate(info.fsmblks),
                             .uordblks = saturate(info.uordblks),
                             .fordblks = saturate(info.fordblks),
                             .keepcost = saturate(info.keepcost)};
}

EBB_API void malloc_stats(void) {
    ebb_stats_write(EBB_STATS_TEXT, STDERR_FILENO);
}

/* Whole pages of any size, and room for the longest report: a line for every class. */
#define INFO_BYTES (64 * KIB)

/* A stream need not have a descriptor, so the text goes through a mapping of its own. */
EBB_API int malloc_info(int options, FILE *stream) {
    if (options != 0)
        return EINVAL;
    char *const buffer = ebb_os_map(INFO_BYTES, 0);
    if (!buffer) {
        errno = ENOMEM;
        return -1;
    }
    struct text text = text_to_buffer(buffer, INFO_BYTES);
    ebb_start();
    ebb_render_malloc_info(&text);
    const bool written = fwrite(buffer, 1, text.used, stream) == text.length;
    ebb_os_unmap(buffer, INFO_BYTES);
    return written ? 0 : -1;
}

/* Five settings have a counterpart here. glibc accepts any other, known to it or not. */
EBB_API int mallopt(int parameter, int value) {
    char setting[32];
    struct text text = text_to_buffer(setting, sizeof setting);
    if (parameter == M_ARENA_MAX && value > 0)
        ebb_text_format(&text, "shards=%zu", min_size((size_t)value, MAX_SHARDS));
    else if (parameter == M_TRIM_THRESHOLD && value < 0)
        ebb_text_format(&text, "decay=off");
    else if ((parameter == M_TRIM_THRESHOLD || parameter == M_TOP_PAD) && value >= 0)
        ebb_retention_wish(parameter == M_TOP_PAD ? WISH_PAD : WISH_THRESHOLD, (size_t)value);
    else if (parameter == M_MMAP_THRESHOLD && value >= 0 && (size_t)value <= MAX_RUN_BYTES)
        ebb_runs_fix_threshold((size_t)value);
    else if (parameter == M_MMAP_MAX)
        set_count(&ebb_usage.longest_run,
                  value == 0 ? MAX_REGION_BYTES - MAX_RUN_ALIGNMENT : MAX_RUN_BYTES);
    ebb_text_finish(&text);
    return text.length == 0 || ebb_configure(setting);
}

#if __has_attribute(copy)
#define ALIAS(name, target)                                                                        \
    EBB_API __typeof__(target)(name) __attribute__((alias(#target), copy(target)))
#else
#define ALIAS(name, target) EBB_API __typeof__(target)(name) __attribute__((alias(#target)))
#endif

ALIAS(cfree, free);
ALIAS(__libc_malloc, malloc);
ALIAS(__libc_free, free);
ALIAS(__libc_calloc, calloc);
ALIAS(__libc_realloc, realloc);
ALIAS(__libc_memalign, memalign);
ALIAS(__libc_valloc, valloc);
ALIAS(__libc_pvalloc, pvalloc);
ALIAS(__libc_mallopt, mallopt);
ALIAS(__posix_memalign, posix_memalign);
EBB_API struct mallinfo __libc_mallinfo(void) __attribute__((alias("mallinfo"), nothrow, leaf));
