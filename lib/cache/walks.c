#include "cache/walks.h"
#include "base/fault.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "central/chunk.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"

/* Purges the slots. An owner caught in mid-call has its block in hand, and never looks at them. */
static void purge_slots(struct cache *cache) {
    const size_t page = ebb_kernel_page_size();
    const size_t kept = align_up(sizeof *cache, page);
    if (cache->touched > kept &&
        ebb_os_purge((char *)cache + kept, align_up(cache->touched, page) - kept))
        ebb_cache_set_touched(cache, kept);
}

void ebb_caches_sweep(struct sweep *sweep) {
    for (struct cache *next = ebb_registry_first(); next && !sweep->is_cut_short;) {
        struct cache *const cache = next;
        next = cache_next(cache);
        if (ebb_cache_is_open(cache))
            continue;
        if (!lock_try(&cache->lock, RANK_CACHE)) {
            sweep->pending = true;
            continue;
        }
        const bool due = cache->emptied && age_of(cache->emptied_at) >= sweep->min_age;
        const bool owned = cache->owned;
        const size_t touched = cache->touched;
        sweep->pending |= cache->emptied && (!due || !owned);
        if (due && owned)
            purge_slots(cache);
        const bool has_worked = due && (!owned || cache->touched < touched);
        cache_leave(cache);
        if (due && !owned)
            ebb_registry_discard(cache);
        if (has_worked)
            sweep_note_step(sweep, 0);
    }
}

/* While the owner moves the array, its top and base may not match. */
static size_t count_unlocked(const struct bin *bin) {
    const size_t count = ((uintptr_t)atomic_load_explicit(&bin->top, memory_order_relaxed) -
                          (uintptr_t)__atomic_load_n(&bin->base, __ATOMIC_RELAXED)) /
                         sizeof *bin->base;
    return count <= MAX_DEPTH ? count : 0;
}

void ebb_cache_count(const struct cache *cache, uint32_t first, size_t classes, size_t *blocks) {
    const size_t bins = ebb_cache_is_open(cache) ? 2 * classes : 0;
    for (size_t i = 0; i < bins; i++)
        blocks[i / 2] += count_unlocked(&cache->bins[2 * (size_t)first + i]);
}

static bool bin_holds(const struct bin *bin, const void *block) {
    for (size_t i = bin_count(bin); i > 0; i--)
        if (slot_load(&bin->base[i - 1]) == block)
            return true;
    return false;
}

bool ebb_caches_hold(uint32_t class, const void *block) {
    bool found = false;
    for (struct cache *cache = ebb_registry_first(); cache && !found; cache = cache_next(cache)) {
        const struct bin *const bins = bin_of_class(cache, class);
        ebb_cache_visit(cache);
        found = !cache->emptied && (bin_holds(&bins[0], block) || bin_holds(&bins[1], block));
        cache_leave(cache);
    }
    return found;
}

/* As the central layer sees it. */
static bool is_in_use(const void *block, uint32_t class) {
    if (is_run_class(class)) {
        const struct run *const run = map_run(block);
        return run && run_is_binned(run) && run_usable(run) == ebb_classes[class].size;
    }
    const struct chunk *const chunk = map_chunk(block);
    return chunk && !ebb_central_is_free(block, true) &&
           (chunk_pieces(chunk)
                ? ebb_pieces_at(chunk_pieces(chunk), block).size == ebb_classes[class].size
                : chunk->class == class);
}

static bool check_bin(const struct cache *cache, size_t index) {
    const struct bin *const bin = &cache->bins[index];
    const size_t count = bin_count(bin);
    const uint32_t class = (uint32_t)index / 2;
    if (!SOUND(bin->base ? count <= depth_of(bin) : count == 0, bin) ||
        !SOUND(index % 2 == 1 || bin->reciprocal == ebb_classes[class].reciprocal, bin))
        return false;
    /* Another thread's slots may name blocks that it has taken and passed on since. */
    for (size_t i = 0; (cache->host == ebb_own_cache || !cache->owned) && i < count; i++)
        if (!SOUND(is_in_use(bin->base[i], class) && heap_at(home_of(bin->base[i])) == cache->heap,
                   bin->base[i]))
            return false;
    return true;
}

bool ebb_caches_check(void) {
    bool sound = true;
    for (struct cache *cache = ebb_registry_first(); cache && sound; cache = cache_next(cache)) {
        ebb_cache_visit(cache);
        for (size_t index = 0; sound && !cache->emptied && index < COUNT_OF(cache->bins); index++)
            sound = check_bin(cache, index);
        cache_leave(cache);
    }
    return sound;
}
