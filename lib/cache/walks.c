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

bool ebb_caches_sweep(struct cache **next, struct sweep *sweep) {
    while (*next && sweep_spend(sweep, COST_OF_LOOK)) {
        struct cache *const cache = *next;
        *next = cache_next(cache);
        if (ebb_cache_is_open(cache))
            continue;
        if (!lock_try(&cache->lock, RANK_CACHE)) {
            sweep->pending = true;
            continue;
        }
        const bool due = cache->emptied && age_of(cache->emptied_at) >= sweep->min_age;
        const bool owned = cache->owned;
        sweep->pending |= cache->emptied && !due;
        if (due && (!owned || cache->touched > align_up(sizeof *cache, ebb_kernel_page_size())))
            sweep_spend(sweep, cost_of_purge(cache->touched));
        if (due && owned)
            purge_slots(cache);
        cache_leave(cache);
        if (due && !owned)
            ebb_registry_discard(cache);
    }
    return !*next;
}

/* While the owner moves the array, its top and base may not match. */
static size_t count_unlocked(const struct bin *bin) {
    const size_t count = ((uintptr_t)atomic_load_explicit(&bin->top, memory_order_relaxed) -
                          (uintptr_t)__atomic_load_n(&bin->base, __ATOMIC_RELAXED)) /
                         sizeof *bin->base;
    return count <= MAX_DEPTH ? count : 0;
}

void ebb_caches_count(uint32_t first, size_t classes, size_t *blocks) {
    for (struct cache *cache = ebb_registry_first(); cache; cache = cache_next(cache)) {
        const size_t bins = ebb_cache_is_open(cache) ? 2 * classes : 0;
        for (size_t i = 0; i < bins; i++)
            blocks[i / 2] += count_unlocked(&cache->bins[2 * (size_t)first + i]);
    }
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

/* Only blocks whose addresses collide in a small filter are compared. */
static void look_for_misuse_in(const struct bin *bin, uint32_t class) {
    uint64_t seen[64] = {0};
    for (size_t i = 0, count = bin_count(bin); i < count; i++) {
        void *const block = slot_load(&bin->base[i]);
        const size_t hash = (uintptr_t)block / ebb_classes[class].size % (64 * COUNT_OF(seen));
        bool is_twice = is_run_class(class) ? !map_run(block) : ebb_central_is_free(block, false);
        for (size_t j = 0; seen[hash / 64] & bit(hash % 64) && j < i; j++)
            is_twice |= slot_load(&bin->base[j]) == block;
        seen[hash / 64] |= bit(hash % 64);
        if (is_twice)
            atomic_store_explicit(&ebb_freed_twice, block, memory_order_relaxed);
        else
            check_tag(block, tag_by_map(block));
    }
}

/* As for a hand-over, a closed cache's bins stand still after the barrier. */
void ebb_caches_look_for_misuse(void) {
    size_t closed = 0;
    for (struct cache *cache = ebb_registry_first(); cache; cache = cache_next(cache)) {
        if (cache == ebb_thread_cache || !lock_try(&cache->lock, RANK_CACHE))
            continue;
        cache->doomed = cache->owned && !cache->emptied;
        closed += cache->doomed;
        cache_set_attention(cache, ATTENTION_CLOSED, true);
        cache_leave(cache);
    }
    const bool has_barrier = closed > 0 && !option_is_on(OPTION_SANDBOX) && ebb_os_barrier();
    for (struct cache *cache = ebb_registry_first(); cache; cache = cache_next(cache)) {
        if (!lock_try(&cache->lock, RANK_CACHE))
            continue;
        const bool is_still =
            cache == ebb_thread_cache || !cache->owned || (has_barrier && cache->doomed);
        /* Holds up an owner that a fork keeps from the lock. Ordered as in ebb_cache_empty. */
        const uint32_t notes =
            atomic_exchange_explicit(&cache->notes, NOTES_UNDER_WAY, memory_order_acq_rel);
        for (uint32_t index = 0; is_still && !cache->emptied && index < COUNT_OF(cache->bins);
             index++)
            if (cache->bins[index].base && index / 2 != BATCH_CLASS)
                look_for_misuse_in(&cache->bins[index], index / 2);
        atomic_store_explicit(&cache->notes, notes, memory_order_release);
        cache_leave(cache);
    }
}

/* As the central layer sees it. */
static bool is_in_use(const void *block, uint32_t class) {
    if (is_run_class(class)) {
        const struct run *const run = map_run(block);
        return run && run_is_binned(run) && run->size == ebb_classes[class].size + PAGE_BYTES;
    }
    const struct chunk *const chunk = map_chunk(block);
    return chunk && chunk->class == class && !ebb_central_is_free(block, true);
}

static bool check_bin(const struct cache *cache, size_t index) {
    const struct bin *const bin = &cache->bins[index];
    const size_t count = bin_count(bin);
    const uint32_t class = (uint32_t)index / 2;
    if (!SOUND(bin->base ? count <= depth_of(bin) : count == 0, bin) ||
        !SOUND(bin->reciprocal ==
                   reciprocal_for_free(class, index % 2 == 1 ? TAGS_ON : cache->tags),
               bin))
        return false;
    /* Another thread's slots may name blocks that it has taken and passed on since. */
    for (size_t i = 0; (cache == ebb_thread_cache || !cache->owned) && i < count; i++)
        if (!SOUND(is_in_use(bin->base[i], class), bin->base[i]))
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
