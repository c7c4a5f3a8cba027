#include "report/stats.h"

#include "cache/registry.h"
#include "cache/walks.h"
#include "pages/large.h"
#include "pages/map.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"

/* Relaxed: a count that is exact once the threads are quiet. */
static _Atomic size_t prefixes;

void ebb_stats_count_prefix(bool added) {
    atomic_fetch_add_explicit(&prefixes, added ? 1 : SIZE_MAX, memory_order_relaxed);
}

/* While other threads work, the parts are read at different moments and may not add up. So each
 * difference stops at 0. */

/* Blocks that wait in a queue count as free. */
static void add_class(struct ebb_class_stats *stats, struct class_totals totals, size_t cached) {
    stats->chunks += totals.chunks;
    stats->blocks += totals.blocks;
    stats->live_blocks += excess(totals.blocks, totals.free_blocks + totals.queued_blocks + cached);
    stats->cached_blocks += cached;
}

/* The page-aligned classes stand among the others, by size. */
static uint32_t class_at(uint32_t index) {
    uint32_t plain = 0, paged = PROGRAM_CLASSES;
    for (;; index--) {
        uint32_t *const next =
            paged < BATCH_CLASS && ebb_classes[paged].size < ebb_classes[plain].size ? &paged
                                                                                     : &plain;
        if (index == 0)
            return *next;
        ++*next;
    }
}

struct ebb_class_stats ebb_stats_gather_class(uint32_t index) {
    const uint32_t class = class_at(index);
    struct ebb_class_stats stats = {.block_bytes = ebb_classes[class].size};
    size_t cached = 0;
    ebb_reclaim_lock();
    ebb_caches_count(class, 1, &cached);
    add_class(&stats, ebb_central_totals(class), cached);
    ebb_reclaim_unlock();
    return stats;
}

struct in_classes {
    size_t held;    /* bytes of all chunks and cached runs */
    size_t passing; /* free bytes there that need not wait for a live block */
};

static struct in_classes add_classes(struct ebb_stats *stats) {
    size_t cached[BINNED_CLASSES] = {0};
    struct in_classes found = {0};
    ebb_caches_count(0, BINNED_CLASSES, cached);
    for (uint32_t class = CLASSES; class < BINNED_CLASSES; class ++)
        found.held += cached[class] * ebb_classes[class].size;
    stats->cached_bytes = found.held;
    for (uint32_t class = 0; class < CLASSES; class ++) {
        const struct class_totals totals = ebb_central_totals(class);
        const size_t size = ebb_classes[class].size;
        struct ebb_class_stats one = {0};
        add_class(&one, totals, cached[class]);
        found.held += totals.chunk_bytes;
        found.passing += totals.queued_blocks * size + ebb_central_purgeable_bytes(class);
        if (class == BATCH_CLASS)
            continue;
        stats->live_bytes += one.live_blocks * size;
        stats->cached_bytes += one.cached_blocks * size;
        stats->refills += totals.refills;
        stats->cross_thread_batches += totals.batches;
    }
    return found;
}

/* The lock keeps the caches mapped, and slices from moving what is being counted. No allocation or
 * free waits for it. */
struct ebb_stats ebb_stats_gather(void) {
    struct ebb_stats stats = {.size_classes = REPORTED_CLASSES};
    ebb_reclaim_lock();
    for (struct cache *next = ebb_registry_first(); next;)
        next = ebb_registry_find_dead(next);
    struct in_classes classes = add_classes(&stats);
    const struct spare_totals spares = ebb_central_spares();
    classes.held += spares.bytes + spares.padding;
    classes.passing += spares.resident;
    const struct page_totals pages = ebb_pages_totals();
    const struct large_totals large = ebb_large_totals();
    stats.live_bytes = excess(stats.live_bytes + excess(pages.used, classes.held) + large.live +
                                  gauge(GAUGE_ASIDE),
                              SAMPLE_PREFIX_BYTES * load_count(&prefixes));
    stats.free_resident_bytes =
        excess(gauge(GAUGE_RESIDENT), stats.live_bytes + stats.cached_bytes);
    stats.metadata_bytes = gauge(GAUGE_METADATA);
    stats.mapped_bytes = gauge(GAUGE_MAPPED);
    stats.returned_bytes = gauge(GAUGE_RETURNED);
    stats.purges = gauge(GAUGE_PURGES);
    ebb_reclaim_unlock();
    stats.resident_bytes =
        stats.live_bytes + stats.cached_bytes + stats.free_resident_bytes + stats.metadata_bytes;
    stats.pinned_bytes =
        excess(stats.free_resident_bytes, classes.passing + pages.idle + large.cached);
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
