#include "cache/guests.h"

#include "cache/bins.h"
#include "cache/handover.h"
#include "cache/registry.h"

static void set_listed(struct cache *cache, struct ebb_heap *heap, bool is_listed) {
    lock_acquire(&heap->lock, RANK_HEAP);
    (is_listed ? list_push_front : list_remove)(&heap->caches, &cache->heap_link);
    lock_release(&heap->lock, RANK_HEAP);
}

struct cache *ebb_guest_for(struct ebb_heap *heap) {
    struct cache *const own = ebb_own_cache;
    const uint16_t home = heap->shard.home;
    const size_t place = home % GUESTS;
    if (cache_for(own, heap))
        return own->guests[place];
    own->strangers[place].calls =
        own->strangers[place].home == home ? (uint16_t)(own->strangers[place].calls + 1) : 1;
    own->strangers[place].home = home;
    if (own->strangers[place].calls < GUEST_CALLS)
        return NULL;
    own->strangers[place].calls = 0;
    struct cache *const cache =
        own->guests[place] ? own->guests[place] : ebb_registry_add_guest(place);
    if (!cache)
        return NULL;
    if (cache->heap) {
        ebb_cache_flush(cache);
        set_listed(cache, cache->heap, false);
    }
    lock_acquire(&cache->lock, RANK_CACHE);
    cache->heap = heap;
    cache->home = home;
    cache_leave(cache);
    set_listed(cache, heap, true);
    return cache;
}

/* A bin that has been refilled more than once since the last reset may deepen, as one does that has
 * overflowed: the next request is likely to need as much. */
static void expect_as_many(struct cache *cache) {
    const struct shard *const shard = &cache->heap->shard;
    for (uint32_t class = 0; (class = next_class(shard, class)) < MIXED; class ++)
        if (excess(load_count(&shard->classes[class].blocks),
                   load_count(&shard->classes[class].free_blocks)) >
            depth_of(bin_of_class(cache, class)) / 2)
            cache->last_was_miss[class] = false;
}

void ebb_guests_drop_blocks(struct ebb_heap *heap) {
    ASSERT(lock_is_held(&heap->lock));
    LIST_EACH (at, &heap->caches) {
        struct cache *const cache = CONTAINER_OF(at, struct cache, heap_link);
        lock_acquire(&cache->lock, RANK_CACHE);
        if (at == heap->caches.first && !at->next)
            expect_as_many(cache);
        /* A guest has no outgoing blocks. */
        for (uint32_t class = 0; !cache->emptied && class < BINNED_CLASSES; class ++)
            bin_set_top(bin_of_class(cache, class), bin_of_class(cache, class)->base);
        cache_leave(cache);
    }
}
