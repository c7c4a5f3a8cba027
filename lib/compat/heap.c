#include "api/slow.h"
#include "cache/bins.h"
#include "cache/walks.h"
#include "compat/compat.h"
#include "process/call.h"

/* The size of a larger block depends on where it lies, and on what the thread has cached. */
size_t ebb_compat_sure_size(size_t size, size_t alignment) {
    if (size > MAX_BLOCK_BYTES || alignment > MAX_BLOCK_BYTES)
        return 0;
    const uint32_t class = class_for(size, clamp_size(alignment, MIN_ALIGNMENT, PAGE_BYTES));
    return is_run_class(class) ? align_up(size, MIN_ALIGNMENT) : ebb_classes[class].size;
}

void ebb_compat_flush_cache(void) {
    const size_t held = ebb_compat_cached_bytes();
    gate_pass *const pass = held > 0 ? gate_enter() : NULL;
    if (!pass)
        return;
    ebb_cache_flush(ebb_call_begin());
    ebb_call_end(NULL, held);
    ebb_gate_leave(pass);
}

size_t ebb_compat_cached_bytes(void) {
    size_t blocks[BINNED_CLASSES] = {0}, bytes = 0;
    if (ebb_own_cache)
        ebb_cache_count(ebb_own_cache, 0, BINNED_CLASSES, blocks);
    for (uint32_t class = 0; class < BINNED_CLASSES; class ++)
        bytes += blocks[class] * ebb_classes[class].size;
    return bytes;
}
