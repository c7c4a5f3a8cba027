#include <errno.h>

#include "base/fault.h"
#include "base/options.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "cache/spread.h"
#include "os/mapping.h"

/* How many caches are examined for a dead owner before another is mapped. */
#define PROBES_PER_JOIN 8

THREAD_LOCAL struct cache *ebb_own_cache;
THREAD_LOCAL struct ebb_heap *ebb_entered;

/* The lock guards all of it. */
static struct {
    struct lock lock;
    struct list all, unowned;
    struct cache *probed;                     /* where the search for dead owners goes on */
    _Atomic size_t shard_threads[MAX_SHARDS]; /* read like `threads` */
    bool sampling;
    _Atomic size_t threads; /* also read without the lock, relaxed, as a hint */
} registry;

void ebb_registry_lock(void) {
    lock_acquire(&registry.lock, RANK_REGISTRY);
}

void ebb_registry_unlock(void) {
    lock_release(&registry.lock, RANK_REGISTRY);
}

size_t ebb_registry_threads(void) {
    return load_count(&registry.threads);
}

size_t ebb_registry_threads_at(size_t shard) {
    return load_count(&registry.shard_threads[shard]);
}

static struct cache *newest(void) {
    return registry.all.first ? CONTAINER_OF(registry.all.first, struct cache, link) : NULL;
}

struct cache *ebb_registry_first(void) {
    ebb_registry_lock();
    struct cache *const cache = newest();
    ebb_registry_unlock();
    return cache;
}

static void count_owner(struct cache *cache, bool owned) {
    ASSERT(lock_is_held(&registry.lock) && cache->host == cache);
    add_count(&registry.shard_threads[cache->home], owned ? 1 : SIZE_MAX);
    add_count(&registry.threads, owned ? 1 : SIZE_MAX);
    (owned ? list_remove : list_push_front)(&registry.unowned, &cache->unowned_link);
}

/* Guests change hands with their host. */
static void set_owned(struct cache *host, bool owned) {
    for (size_t i = 0; i <= GUESTS; i++) {
        struct cache *const cache = i < GUESTS ? host->guests[i] : host;
        if (!cache)
            continue;
        lock_acquire(&cache->lock, RANK_CACHE);
        cache->owned = owned;
        cache_set_attention(cache, ATTENTION_SAMPLING, registry.sampling);
        cache_set_attention(cache, ATTENTION_GUARDING, cache == host && option_is_on(OPTION_GUARD));
        cache_set_attention(cache, ATTENTION_WATCHING, false);
        /* An owner that vanished in a fork may have left a push or pop that nobody will confirm. */
        for (size_t index = 0; owned && cache->emptied && index < COUNT_OF(cache->bins); index++)
            cache->bins[index].taken = (uint16_t)bin_count(&cache->bins[index]);
        cache_leave(cache);
    }
    count_owner(host, owned);
}

static bool is_other_thread(const struct cache *cache) {
    return cache->owned && cache->host == cache && cache != ebb_own_cache;
}

static void disown_if_dead(struct cache *cache) {
    if (!is_other_thread(cache))
        return;
    /* Busy unless the owner has died: with other threads about, owners unlock it only under the
     * registry's lock. */
    if (pthread_mutex_trylock(&cache->alive) == EOWNERDEAD) {
        /* The kernel orders a death, but a sanitizer sees only this acquire. */
        (void)atomic_load_explicit(&cache->owner.calls, memory_order_acquire);
        pthread_mutex_consistent(&cache->alive);
        pthread_mutex_unlock(&cache->alive);
        set_owned(cache, false);
    }
}

/* The lock is dropped between caches, so that no thread waits long to start. */
void ebb_registry_find_dead(void) {
    for (struct cache *cache = ebb_registry_first(); cache; cache = cache_next(cache)) {
        ebb_registry_lock();
        disown_if_dead(cache);
        ebb_registry_unlock();
    }
}

/* It needs no lock. */
static struct cache *create_cache(struct cache *host) {
    struct cache *const cache = ebb_metadata_map(CACHE_BYTES, 0);
    if (!cache)
        return NULL;
    ASSERT((uint8_t)(uintptr_t)cache == 0); /* api/machine.h counts on it */
    cache->secret = ebb_secret;
    cache->host = host ? host : cache;
    cache->heap_mask = host ? SAME_HOME : ANY_SHARD;
    for (uint32_t class = 0; class < BINNED_CLASSES; class ++) {
        bin_of_class(cache, class)->reciprocal = ebb_classes[class].reciprocal;
        bin_of_class(cache, class)->home_mask = SAME_HOME;
    }
    cache->emptied = true;
    cache_set_attention(cache, ATTENTION_CLOSED, true);
    ebb_cache_set_touched(cache, sizeof *cache);
    return cache;
}

/* May drop the lock and take it again. */
static struct cache *find_unowned(void) {
    for (size_t i = 0; i < PROBES_PER_JOIN && registry.all.first && !registry.unowned.first; i++) {
        struct cache *const cache = registry.probed ? registry.probed : newest();
        registry.probed = cache_next(cache);
        disown_if_dead(cache);
    }
    if (!registry.unowned.first) {
        const bool is_first = !registry.all.first;
        ebb_registry_unlock();
        /* Workers may each be pinned to a CPU that the first thread was not allowed. */
        if (!is_first)
            ebb_spread_note_cpus();
        struct cache *const cache = create_cache(NULL);
        ebb_registry_lock();
        if (cache) {
            list_push_front(&registry.all, &cache->link);
            list_push_front(&registry.unowned, &cache->unowned_link);
        }
    }
    return registry.unowned.first ? CONTAINER_OF(registry.unowned.first, struct cache, unowned_link)
                                  : NULL;
}

static void hold_alive(struct cache *cache) {
    pthread_mutexattr_t robust;
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&cache->alive, &robust);
    pthread_mutexattr_destroy(&robust);
    /* It cannot be busy. A mere try keeps it out of lock-order checkers' graphs. */
    (void)pthread_mutex_trylock(&cache->alive);
}

struct cache *ebb_registry_join(void) {
    ebb_registry_lock();
    struct cache *const cache = find_unowned();
    if (cache) {
        /* Others read it under the registry's lock. */
        cache->owner = (struct owner){.entered = ebb_entered};
        cache->home = ebb_spread_choose_shard(cache->home, false);
        set_owned(cache, true);
        hold_alive(cache);
    }
    ebb_registry_unlock();
    return ebb_own_cache = cache;
}

struct cache *ebb_registry_add_guest(size_t place) {
    struct cache *const cache = ebb_holding_all_locks ? NULL : create_cache(ebb_own_cache);
    if (!cache)
        return NULL;
    ebb_registry_lock();
    cache->owned = true;
    cache_set_attention(cache, ATTENTION_SAMPLING, registry.sampling);
    list_push_front(&registry.all, &cache->link);
    ebb_own_cache->guests[place] = cache;
    ebb_registry_unlock();
    return cache;
}

void ebb_registry_leave(void) {
    struct cache *const cache = ebb_own_cache;
    ASSERT(ebb_is_busy);
    ebb_own_cache = NULL;
    shake();
    ebb_registry_lock();
    pthread_mutex_unlock(&cache->alive);
    set_owned(cache, false);
    ebb_registry_unlock();
}

void ebb_registry_move(struct cache *cache) {
    if (ebb_registry_threads_at(cache->home) < 2 || over_soft_limit())
        return;
    if (shard_count() < ebb_spread_shards())
        ebb_shard_prepare(shard_count());
    if (!lock_try(&registry.lock, RANK_REGISTRY))
        return;
    count_owner(cache, false);
    cache->home = ebb_spread_choose_shard(cache->home, true);
    count_owner(cache, true);
    ebb_registry_unlock();
}

static void delist(struct cache *cache) {
    registry.probed = NULL;
    list_remove(&registry.all, &cache->link);
    if (cache->host == cache) {
        list_remove(&registry.unowned, &cache->unowned_link);
        return;
    }
    cache->host->guests[cache->home % GUESTS] = NULL;
    lock_acquire(&cache->heap->lock, RANK_HEAP);
    list_remove(&cache->heap->caches, &cache->heap_link);
    lock_release(&cache->heap->lock, RANK_HEAP);
}

void ebb_registry_discard(struct cache *cache) {
    ebb_registry_lock();
    /* Without an owner, nobody changes it but under the two locks that this thread holds. */
    bool is_unused = !cache->owned && cache->emptied;
    for (size_t i = 0; i < GUESTS; i++)
        is_unused = is_unused && !cache->guests[i];
    if (is_unused)
        delist(cache);
    ebb_registry_unlock();
    if (!is_unused)
        return;
    ebb_caches_forget(cache);
    gauge_subtract(GAUGE_METADATA, cache->touched);
    /* With too many mappings, the kernel refuses to split one. The addresses are then lost. */
    if (!ebb_metadata_unmap(cache, CACHE_BYTES))
        ebb_os_purge(cache, CACHE_BYTES);
}

bool ebb_registry_has_entered(const struct ebb_heap *heap) {
    bool found = ebb_entered == heap;
    ebb_registry_lock();
    for (struct cache *cache = newest(); cache && !found; cache = cache_next(cache))
        found = cache->owned &&
                atomic_load_explicit(&cache->owner.entered, memory_order_relaxed) == heap;
    ebb_registry_unlock();
    return found;
}

void ebb_registry_apply_options(bool sampling) {
    ebb_registry_lock();
    registry.sampling = sampling;
    for (struct cache *cache = newest(); cache; cache = cache_next(cache)) {
        lock_acquire(&cache->lock, RANK_CACHE);
        cache_set_attention(cache, ATTENTION_SAMPLING, sampling);
        cache_set_attention(cache, ATTENTION_GUARDING,
                            cache == cache->host && option_is_on(OPTION_GUARD));
        cache_set_attention(cache, ATTENTION_CLOSED, true);
        cache_leave(cache);
    }
    ebb_registry_unlock();
}

bool ebb_registry_others_are_in_calls(void) {
    bool found = false;
    ebb_registry_lock();
    /* Sequentially consistent: see process/gate.h. */
    for (struct cache *cache = newest(); cache && !found; cache = cache_next(cache))
        found = is_other_thread(cache) && atomic_load(&cache->owner.calls) > 0;
    ebb_registry_unlock();
    return found;
}

void ebb_registry_lock_caches(void) {
    ebb_caches_announce(newest());
    for (struct cache *cache = newest(); cache; cache = cache_next(cache))
        ebb_cache_visit(cache);
}

void ebb_registry_unlock_caches(bool in_child) {
    for (struct cache *cache = newest(); cache; cache = cache_next(cache)) {
        if (in_child && is_other_thread(cache))
            count_owner(cache, false);
        cache->owned &= !in_child || cache->host == ebb_own_cache;
        cache_leave(cache);
    }
}

void ebb_registry_hold_alive(bool hold) {
    if (!ebb_own_cache)
        return;
    /* It is held already if another fork handler made the thread's first call. */
    if (hold)
        (void)pthread_mutex_trylock(&ebb_own_cache->alive);
    else
        pthread_mutex_unlock(&ebb_own_cache->alive);
}
