/* Figures are stored and loaded relaxed. Each epoch is stored after its figures with release, and
 * loaded before them with acquire. Threads that refresh at once leave a mix of two true readings.
 */
#include "compat/figures.h"

#include <stdatomic.h>

#include "central/classes.h"
#include "compat/compat.h"
#include "os/kernel.h"

static _Atomic uint64_t epoch; /* 0 before the first reading */
static _Atomic size_t totals[TOTALS];

static struct {
    _Atomic uint64_t epoch;
    _Atomic size_t block_bytes, blocks, live_blocks;
} bins[REPORTED_CLASSES] COLD_DATA;

static void store(_Atomic size_t *figure, size_t value) {
    atomic_store_explicit(figure, value, memory_order_relaxed);
}

static size_t load(_Atomic size_t *figure) {
    return atomic_load_explicit(figure, memory_order_relaxed);
}

void ebb_figures_refresh(void) {
    struct ebb_stats stats;
    ebb_stats_get(&stats, sizeof stats);
    const size_t active = align_up(stats.live_bytes + stats.cached_bytes + stats.pinned_bytes,
                                   ebb_kernel_page_size());
    store(&totals[TOTAL_ALLOCATED], stats.live_bytes);
    store(&totals[TOTAL_ACTIVE], active);
    store(&totals[TOTAL_METADATA], stats.metadata_bytes);
    store(&totals[TOTAL_RESIDENT], stats.resident_bytes);
    store(&totals[TOTAL_RETAINED], excess(stats.mapped_bytes, stats.resident_bytes));
    store(&totals[TOTAL_DIRTY], excess(stats.resident_bytes, active + stats.metadata_bytes));
    atomic_fetch_add_explicit(&epoch, 1, memory_order_release);
}

uint64_t ebb_figures_epoch(void) {
    if (atomic_load_explicit(&epoch, memory_order_relaxed) == 0)
        ebb_figures_refresh();
    return atomic_load_explicit(&epoch, memory_order_acquire);
}

size_t ebb_figures_total(enum total which) {
    ebb_figures_epoch();
    return load(&totals[which]);
}

size_t ebb_figures_bin_count(void) {
    return COUNT_OF(bins);
}

struct bin_figures ebb_figures_bin(size_t index) {
    const uint64_t now = ebb_figures_epoch();
    if (atomic_load_explicit(&bins[index].epoch, memory_order_acquire) != now) {
        struct ebb_class_stats stats = {0};
        ebb_stats_class(index, &stats, sizeof stats);
        store(&bins[index].block_bytes, stats.block_bytes);
        store(&bins[index].blocks, stats.blocks);
        store(&bins[index].live_blocks, stats.live_blocks);
        atomic_store_explicit(&bins[index].epoch, now, memory_order_release);
    }
    return (struct bin_figures){load(&bins[index].block_bytes), load(&bins[index].blocks),
                                load(&bins[index].live_blocks)};
}

size_t ebb_figures_small_bytes(void) {
    size_t bytes = 0;
    for (size_t i = 0; i < COUNT_OF(bins); i++) {
        const struct bin_figures bin = ebb_figures_bin(i);
        bytes += bin.live_blocks * bin.block_bytes;
    }
    return min_size(bytes, ebb_figures_total(TOTAL_ALLOCATED));
}
