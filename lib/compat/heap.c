#include "api/slow.h"
#include "cache/bins.h"
#include "cache/registry.h"
#include "cache/walks.h"
#include "compat/compat.h"
#include "process/call.h"
#include "report/stats.h"

/* The size of a larger block depends on where it lies, and on what the thread has cached. */
size_t ebb_compat_sure_size(size_t size, size_t alignment) {
    if (size > MAX_BLOCK_BYTES || alignment > MAX_BLOCK_BYTES)
        return 0;
    /* A guarded block has no more than is asked for. */
    if (option_is_on(OPTION_GUARD))
        return max_size(size, 1);
    const uint32_t class = class_for(size, clamp_size(alignment, MIN_ALIGNMENT, PAGE_BYTES));
    return is_run_class(class) ? align_up(size, MIN_ALIGNMENT) : ebb_classes[class].size;
}

void *ebb_compat_zeroed(ebb_heap *heap, size_t size, size_t alignment, const void *caller) {
    return ebb_allocate_order(&(struct order){.heap = heap,
                                              .size = size,
                                              .alignment = max_size(alignment, MIN_ALIGNMENT),
                                              .caller = caller,
                                              .wants_zeros = true});
}

ebb_heap *ebb_compat_entered(void) {
    return ebb_entered;
}

void *ebb_compat_context_of(const ebb_heap *heap, ebb_map_callback *map) {
    return heap && heap->shard.pages.source.map == map ? heap->shard.pages.source.context : NULL;
}

bool ebb_compat_is_deserted(ebb_heap *heap) {
    const struct pause pause = busy_begin();
    const bool is_entered = ebb_registry_has_entered(heap);
    busy_end(pause);
    return !is_entered && ebb_stats_gather_heap(heap).live_blocks == 0;
}

uint64_t *ebb_compat_counter(bool of_freed) {
    struct cache *own = ebb_own_cache;
    gate_pass *const pass = own && own->owner.is_counted ? NULL : ebb_gate_wait();
    if (pass) {
        if ((own = ebb_call_begin()))
            own->owner.is_counted = true;
        ebb_call_end(NULL, 0);
        ebb_gate_leave(pass);
    }
    if (!own || !own->owner.is_counted)
        return NULL;
    return of_freed ? &own->owner.freed : &own->owner.allocated;
}

/* A thread's guests and then its own cache, which has the last place. Any may be NULL. */
static struct cache *cache_at(size_t place) {
    return ebb_own_cache && place < GUESTS ? ebb_own_cache->guests[place] : ebb_own_cache;
}

void ebb_compat_flush_cache(void) {
    const size_t held = ebb_compat_cached_bytes();
    gate_pass *const pass = held > 0 ? gate_enter() : NULL;
    if (!pass)
        return;
    ebb_call_begin();
    for (size_t place = 0; place <= GUESTS; place++)
        if (cache_at(place))
            ebb_cache_flush(cache_at(place));
    ebb_call_end(NULL, held);
    ebb_gate_leave(pass);
}

size_t ebb_compat_cached_bytes(void) {
    size_t blocks[BINNED_CLASSES] = {0}, bytes = 0;
    for (size_t place = 0; place <= GUESTS; place++)
        if (cache_at(place))
            ebb_cache_count(cache_at(place), 0, BINNED_CLASSES, blocks);
    for (uint32_t class = 0; class < BINNED_CLASSES; class ++)
        bytes += blocks[class] * ebb_classes[class].size;
    return bytes;
}
