#include "report/stats.h"

#include "cache/registry.h"
#include "cache/walks.h"
#include "pages/large.h"
#include "pages/region.h"
#include "reclaim/reclaim.h"
#include "report/guards.h"

void ebb_stats_count_prefix(uint32_t home, bool added) {
    add_shared(&ebb_shards[home]->prefixes, added ? 1 : SIZE_MAX);
}

/* What some homes and their caches hold. While other threads work, the parts are read at different
 * moments and may not add up. So each difference stops at 0. */
struct holdings {
    struct class_totals classes[CLASSES];
    size_t cached[BINNED_CLASSES];
    size_t runs, run_bytes, prefixes;
};

static void add_home(struct holdings *holdings, uint32_t home) {
    ebb_central_add_totals(home, 0, CLASSES, holdings->classes);
    holdings->runs += load_count(&ebb_shards[home]->runs);
    holdings->run_bytes += load_count(&ebb_shards[home]->run_bytes);
    holdings->prefixes += load_count(&ebb_shards[home]->prefixes);
}

/* Blocks that wait in a queue count as free. */
static size_t live_blocks(const struct class_totals *totals, size_t cached) {
    return excess(totals->blocks, totals->free_blocks + totals->queued_blocks + cached);
}

static struct ebb_heap_stats sum_up(const struct holdings *holdings) {
    struct ebb_heap_stats stats = {0};
    size_t cached_runs = 0;
    for (uint32_t class = CLASSES; class < BINNED_CLASSES; class ++) {
        cached_runs += holdings->cached[class];
        stats.cached_bytes += holdings->cached[class] * ebb_classes[class].size;
    }
    stats.live_blocks = excess(holdings->runs, cached_runs);
    stats.live_bytes = excess(holdings->run_bytes, stats.cached_bytes);
    for (uint32_t class = 0; class < REPORTED_CLASSES; class ++) {
        const size_t blocks = live_blocks(&holdings->classes[class], holdings->cached[class]);
        stats.live_blocks += blocks;
        stats.live_bytes += blocks * ebb_classes[class].size;
        stats.cached_bytes += holdings->cached[class] * ebb_classes[class].size;
    }
    stats.live_bytes = excess(stats.live_bytes, SAMPLE_PREFIX_BYTES * holdings->prefixes);
    return stats;
}

/* The aligned classes stand among the others, by size. */
static uint32_t class_at(uint32_t index) {
    uint32_t plain = 0, aligned = PROGRAM_CLASSES;
    for (;; index--) {
        uint32_t *const next =
            aligned < BATCH_CLASS && ebb_classes[aligned].size < ebb_classes[plain].size ? &aligned
                                                                                         : &plain;
        if (index == 0)
            return *next;
        ++*next;
    }
}

size_t ebb_stats_class_bytes(uint32_t index) {
    return ebb_classes[class_at(index)].size;
}

static struct ebb_class_stats class_stats(uint32_t class, const struct class_totals *totals,
                                          size_t cached) {
    return (struct ebb_class_stats){ebb_classes[class].size, totals->chunks, totals->blocks,
                                    live_blocks(totals, cached), cached};
}

struct ebb_class_stats ebb_stats_gather_class(uint32_t index) {
    const uint32_t class = class_at(index);
    struct class_totals totals = {0};
    size_t cached = 0;
    ebb_reclaim_lock();
    for (const struct cache *cache = ebb_registry_first(); cache; cache = cache_next(cache))
        ebb_cache_count(cache, class, 1, &cached);
    EACH_HOME (home)
        ebb_central_add_totals(home, class, 1, &totals);
    ebb_reclaim_unlock();
    return class_stats(class, &totals, cached);
}

/* Too large for a small stack. The reclaim lock guards it, keeps the caches mapped, and keeps
 * passes from moving what is being counted. No allocation or free waits for it. */
static COLD_DATA struct holdings holdings;

static void list_classes(struct ebb_class_stats *classes) {
    for (uint32_t i = 0; classes && i < REPORTED_CLASSES; i++) {
        const uint32_t class = class_at(i);
        classes[i] = class_stats(class, &holdings.classes[class], holdings.cached[class]);
    }
}

static struct ebb_heap_stats gather_default(void) {
    size_t held = gauge(GAUGE_ASIDE);
    for (const struct cache *cache = ebb_registry_first(); cache; cache = cache_next(cache))
        if (cache->host == cache)
            ebb_cache_count(cache, 0, BINNED_CLASSES, holdings.cached);
    for (uint32_t shard = 0; shard < shard_count(); shard++) {
        add_home(&holdings, shard);
        EACH_LIST (class, ebb_shards[shard])
            held += load_count(&central_of(ebb_shards[shard], class)->chunk_bytes);
    }
    struct ebb_heap_stats stats = sum_up(&holdings);
    stats.live_bytes += gauge(GAUGE_ASIDE);
    stats.live_blocks += ebb_guard_count();
    stats.held_bytes = held + holdings.run_bytes;
    stats.limit_bytes = option_is_on(OPTION_LIMIT) ? option(OPTION_LIMIT) : 0;
    stats.limit_hits = gauge(GAUGE_LIMIT_HITS);
    return stats;
}

static struct ebb_heap_stats gather_named(struct ebb_heap *heap) {
    lock_acquire(&heap->lock, RANK_HEAP);
    LIST_EACH (at, &heap->caches)
        ebb_cache_count(CONTAINER_OF(at, struct cache, heap_link), 0, BINNED_CLASSES,
                        holdings.cached);
    add_home(&holdings, heap->shard.home);
    lock_release(&heap->lock, RANK_HEAP);
    struct ebb_heap_stats stats = sum_up(&holdings);
    stats.held_bytes = load_count(&heap->held);
    stats.limit_bytes = load_count(&heap->limit) == SIZE_MAX ? 0 : load_count(&heap->limit);
    stats.limit_hits = load_count(&heap->limit_hits);
    return stats;
}

struct ebb_heap_stats ebb_stats_gather_heap_with(struct ebb_heap *heap,
                                                 struct ebb_class_stats *classes) {
    const struct pause pause = busy_begin();
    ebb_reclaim_lock();
    holdings = (struct holdings){0};
    const struct ebb_heap_stats stats = heap ? gather_named(heap) : gather_default();
    list_classes(classes);
    ebb_reclaim_unlock();
    busy_end(pause);
    return stats;
}

struct ebb_heap_stats ebb_stats_gather_heap(struct ebb_heap *heap) {
    return ebb_stats_gather_heap_with(heap, NULL);
}

/* Returns the free bytes in chunks that need not wait for a live block. */
static size_t add_blocks(struct ebb_stats *stats) {
    size_t passing = 0;
    holdings = (struct holdings){0};
    for (const struct cache *cache = ebb_registry_first(); cache; cache = cache_next(cache))
        ebb_cache_count(cache, 0, BINNED_CLASSES, holdings.cached);
    EACH_HOME (home) {
        add_home(&holdings, home);
        passing += ebb_central_purgeable_bytes(home);
    }
    const struct ebb_heap_stats blocks = sum_up(&holdings);
    stats->live_bytes = blocks.live_bytes + gauge(GAUGE_ASIDE);
    stats->cached_bytes = blocks.cached_bytes;
    for (uint32_t class = 0; class < REPORTED_CLASSES; class ++) {
        passing += holdings.classes[class].queued_blocks * ebb_classes[class].size;
        stats->refills += holdings.classes[class].refills;
        stats->cross_thread_batches += holdings.classes[class].batches;
    }
    return passing;
}

struct ebb_stats ebb_stats_gather_with(struct ebb_class_stats *classes) {
    struct ebb_stats stats = {.size_classes = REPORTED_CLASSES};
    const struct pause pause = busy_begin();
    ebb_reclaim_lock();
    ebb_registry_find_dead();
    const size_t passing = add_blocks(&stats);
    list_classes(classes);
    const struct page_totals pages = ebb_pages_totals();
    stats.free_resident_bytes =
        excess(gauge(GAUGE_RESIDENT), stats.live_bytes + stats.cached_bytes);
    stats.metadata_bytes = gauge(GAUGE_METADATA);
    stats.mapped_bytes = gauge(GAUGE_MAPPED);
    stats.returned_bytes = gauge(GAUGE_RETURNED);
    stats.purges = gauge(GAUGE_PURGES);
    ebb_reclaim_unlock();
    busy_end(pause);
    stats.resident_bytes =
        stats.live_bytes + stats.cached_bytes + stats.free_resident_bytes + stats.metadata_bytes;
    stats.pinned_bytes = excess(stats.free_resident_bytes, passing + pages.idle);
    stats.peak_resident_bytes = max_size(stats.resident_bytes, ebb_usage_peak());
    stats.peak_live_bytes =
        min_size(ebb_usage_note_live(stats.live_bytes), stats.peak_resident_bytes);
    stats.free_runs = pages.free_runs;
    stats.free_run_bytes = pages.free_bytes;
    stats.largest_free_run_bytes = pages.largest_free;
    stats.fragmentation =
        pages.free_bytes ? 1 - (double)pages.largest_free / (double)pages.free_bytes : 0;
    stats.coalesces = pages.coalesces;
    stats.limit_hits = gauge(GAUGE_LIMIT_HITS);
    stats.thread_caches = ebb_registry_threads();
    return stats;
}

struct ebb_stats ebb_stats_gather(void) {
    return ebb_stats_gather_with(NULL);
}

size_t ebb_stats_list_extents(struct extent *extents, size_t room) {
    return ebb_large_list(extents, room, ebb_regions_list(extents, room));
}
