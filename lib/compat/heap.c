#include "api/slow.h"
#include "cache/bins.h"
#include "cache/handover.h"
#include "compat/compat.h"
#include "process/call.h"

/* The size of a larger block depends on where it lies, and on what the thread has cached. */
size_t ebb_compat_sure_size(size_t size, size_t alignment) {
    if (size > MAX_BLOCK_BYTES || alignment > MAX_BLOCK_BYTES)
        return 0;
    alignment = clamp_size(alignment, MIN_ALIGNMENT, PAGE_BYTES);
    const size_t step = alignment_for(align_up(size, alignment), alignment);
    const size_t whole = align_up(max_size(size, 1), step);
    return whole <= MAX_SMALL_BYTES ? ebb_classes[class_of_aligned(whole, step)].size : whole;
}

void ebb_compat_flush_cache(void) {
    const size_t held = ebb_compat_cached_bytes();
    if (held == 0)
        return;
    ebb_cache_flush(ebb_call_begin());
    ebb_call_end(NULL, held);
}

size_t ebb_compat_cached_bytes(void) {
    struct cache *const cache = ebb_thread_cache;
    if (cache == &ebb_no_cache)
        return 0;
    size_t bytes = 0;
    lock_acquire(&cache->lock, RANK_CACHE);
    for (uint32_t class = 0; class < BINNED_CLASSES && !cache->emptied; class ++) {
        const struct bin *const bins = bin_of_class(cache, class);
        bytes += (bin_count(&bins[0]) + bin_count(&bins[1])) * ebb_classes[class].size;
    }
    cache_leave(cache);
    return bytes;
}
