#include <errno.h>

#include "base/fault.h"
#include "cache/handover.h"
#include "cache/registry.h"
#include "cache/spread.h"

/* How many caches are examined for a dead owner before another is mapped. */
#define PROBES_PER_JOIN 8

struct cache ebb_no_cache;
THREAD_LOCAL struct cache *ebb_thread_cache = &ebb_no_cache;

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

/* The caller holds the cache's lock too. */
static void set_owned(struct cache *cache, bool owned) {
    cache->owned = owned;
    add_count(&registry.shard_threads[cache->home], owned ? 1 : SIZE_MAX);
    add_count(&registry.threads, owned ? 1 : SIZE_MAX);
    (owned ? list_remove : list_push_front)(&registry.unowned, &cache->unowned_link);
}

static void disown(struct cache *cache) {
    lock_acquire(&cache->lock, RANK_CACHE);
    set_owned(cache, false);
    cache_leave(cache);
}

static void disown_if_dead(struct cache *cache) {
    if (!cache->owned || cache == ebb_thread_cache)
        return;
    /* Busy unless the owner has died: with other threads about, owners unlock it only under the
     * registry's lock. */
    if (pthread_mutex_trylock(&cache->alive) == EOWNERDEAD) {
        pthread_mutex_consistent(&cache->alive);
        pthread_mutex_unlock(&cache->alive);
        disown(cache);
    }
}

struct cache *ebb_registry_find_dead(struct cache *cache) {
    ebb_registry_lock();
    for (size_t i = 0; cache && i < CACHES_AT_ONCE; i++, cache = cache_next(cache))
        disown_if_dead(cache);
    ebb_registry_unlock();
    return cache;
}

/* It needs no lock. */
static struct cache *create_cache(void) {
    struct cache *const cache = ebb_metadata_map(CACHE_BYTES, 0);
    if (!cache)
        return NULL;
    ASSERT((uint8_t)(uintptr_t)cache == 0); /* api/machine.h counts on it */
    cache->secret = ebb_secret;
    for (uint32_t class = 0; class < BINNED_CLASSES; class ++)
        bin_of_class(cache, class)[0].reciprocal = bin_of_class(cache, class)[1].reciprocal =
            reciprocal_for_free(class, TAGS_ON);
    cache->emptied = true;
    cache_set_attention(cache, ATTENTION_CLOSED, true);
    ebb_cache_set_touched(cache, sizeof *cache);
    return cache;
}

static void enlist(struct cache *cache) {
    list_push_front(&registry.all, &cache->link);
    list_push_front(&registry.unowned, &cache->unowned_link);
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
        struct cache *const cache = create_cache();
        ebb_registry_lock();
        if (cache)
            enlist(cache);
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
        lock_acquire(&cache->lock, RANK_CACHE);
        /* Relaxed: forks read it under the registry's lock. */
        atomic_store_explicit(&cache->calls, 0, memory_order_relaxed);
        cache->home = ebb_spread_choose_shard(cache->home, false);
        cache->is_draining = false;
        cache->watch = (struct watch){0};
        set_owned(cache, true);
        cache_set_attention(cache, ATTENTION_SAMPLING, registry.sampling);
        cache_set_attention(cache, ATTENTION_WATCHING, false);
        cache_leave(cache);
        hold_alive(cache);
    }
    ebb_registry_unlock();
    if (!cache)
        return NULL;
    /* An owner that vanished in a fork may have left a push or pop that nobody will confirm. */
    lock_acquire(&cache->lock, RANK_CACHE);
    for (size_t index = 0; cache->emptied && index < COUNT_OF(cache->bins); index++)
        cache->bins[index].taken = (uint16_t)bin_count(&cache->bins[index]);
    cache_leave(cache);
    ebb_thread_cache = cache;
    return cache;
}

void ebb_registry_leave(void) {
    struct cache *const cache = ebb_thread_cache;
    ebb_thread_cache = &ebb_no_cache;
    shake();
    ebb_registry_lock();
    pthread_mutex_unlock(&cache->alive);
    disown(cache);
    ebb_registry_unlock();
}

void ebb_registry_move(struct cache *cache) {
    if (ebb_registry_threads_at(cache->home) < 2 || over_soft_limit())
        return;
    if (shard_count() < ebb_spread_shards())
        ebb_shard_prepare(shard_count());
    if (!lock_try(&registry.lock, RANK_REGISTRY))
        return;
    lock_acquire(&cache->lock, RANK_CACHE);
    set_owned(cache, false);
    cache->home = ebb_spread_choose_shard(cache->home, true);
    set_owned(cache, true);
    cache_leave(cache);
    ebb_registry_unlock();
}

void ebb_registry_discard(struct cache *cache) {
    ebb_registry_lock();
    /* Without an owner, nobody takes its lock but under the two that this thread holds. */
    const bool is_unused = !cache->owned && cache->emptied;
    if (is_unused) {
        registry.probed = NULL;
        list_remove(&registry.all, &cache->link);
        list_remove(&registry.unowned, &cache->unowned_link);
    }
    ebb_registry_unlock();
    if (!is_unused)
        return;
    const size_t touched = cache->touched;
    ebb_caches_forget(cache);
    if (ebb_metadata_unmap(cache, CACHE_BYTES)) {
        gauge_subtract(GAUGE_METADATA, touched);
        return;
    }
    ebb_registry_lock();
    enlist(cache);
    ebb_registry_unlock();
}

void ebb_registry_apply_options(bool sampling) {
    ebb_registry_lock();
    registry.sampling = sampling;
    for (struct cache *cache = newest(); cache; cache = cache_next(cache)) {
        lock_acquire(&cache->lock, RANK_CACHE);
        cache_set_attention(cache, ATTENTION_SAMPLING, sampling);
        if (cache->tags != tags_wanted())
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
        found = cache->owned && cache != ebb_thread_cache && atomic_load(&cache->calls) > 0;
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
        if (in_child && cache->owned && cache != ebb_thread_cache)
            set_owned(cache, false);
        cache_leave(cache);
    }
}

void ebb_registry_hold_alive(bool hold) {
    if (ebb_thread_cache == &ebb_no_cache)
        return;
    /* It is held already if another fork handler made the thread's first call. */
    if (hold)
        (void)pthread_mutex_trylock(&ebb_thread_cache->alive);
    else
        pthread_mutex_unlock(&ebb_thread_cache->alive);
}
