/* Figures are stored and loaded relaxed. Each epoch is stored after its figures with release, and
 * loaded before them with acquire. Threads that refresh at once leave a mix of two true readings.
 */
#include "compat/figures.h"

#include "central/heaps.h"
#include "compat/arenas.h"
#include "os/kernel.h"
#include "process/start.h"
#include "report/stats.h"

static _Atomic uint64_t epoch; /* 0 before the first reading */
static struct figures whole COLD_DATA;

void ebb_figures_clear(struct figures *figures) {
    for (size_t i = 0; i < FIGURES; i++)
        set_count(&figures->of[i], 0);
}

static void store_blocks(struct figures *figures, size_t live_bytes,
                         const struct ebb_class_stats *classes) {
    size_t small = 0;
    for (size_t i = 0; i < BINS; i++) {
        set_count(&figures->of[BIN_LIVE + i], classes[i].live_blocks);
        set_count(&figures->of[BIN_ROOM + i], classes[i].blocks);
        small += classes[i].live_blocks * classes[i].block_bytes;
    }
    set_count(&figures->of[TOTAL_ALLOCATED], live_bytes);
    set_count(&figures->of[TOTAL_SMALL], min_size(small, live_bytes));
}

static void refresh_whole(void) {
    struct ebb_class_stats classes[BINS];
    const struct ebb_stats stats = ebb_stats_gather_with(classes);
    const size_t active = align_up(stats.live_bytes + stats.cached_bytes + stats.pinned_bytes,
                                   ebb_kernel_page_size());
    store_blocks(&whole, stats.live_bytes, classes);
    set_count(&whole.of[TOTAL_ACTIVE], active);
    set_count(&whole.of[TOTAL_METADATA], stats.metadata_bytes);
    set_count(&whole.of[TOTAL_RESIDENT], stats.resident_bytes);
    set_count(&whole.of[TOTAL_RETAINED], excess(stats.mapped_bytes, stats.resident_bytes));
    set_count(&whole.of[TOTAL_DIRTY], excess(stats.resident_bytes, active + stats.metadata_bytes));
}

/* Its chunks count whole, as jemalloc's slabs do. A heap can be read even if it has just ended. */
static void refresh_arena(struct figures *figures, ebb_heap *heap) {
    struct ebb_class_stats classes[BINS];
    const struct ebb_heap_stats stats = ebb_stats_gather_heap_with(heap, classes);
    const size_t active = align_up(stats.held_bytes, ebb_kernel_page_size());
    const size_t dirty = load_count(&heap->shard.pages.idle);
    store_blocks(figures, stats.live_bytes, classes);
    set_count(&figures->of[TOTAL_ACTIVE], active);
    set_count(&figures->of[TOTAL_DIRTY], dirty);
    set_count(&figures->of[TOTAL_RESIDENT], active + dirty);
}

void ebb_figures_refresh(void) {
    ebb_start();
    ebb_clock_advance();
    refresh_whole();
    for (size_t arena = 1; arena < ebb_arenas_count(); arena++) {
        struct figures *const figures = ebb_arena_figures(arena);
        ebb_heap *const heap = ebb_arena_heap(arena);
        if (figures && heap)
            refresh_arena(figures, heap);
    }
    atomic_fetch_add_explicit(&epoch, 1, memory_order_release);
}

uint64_t ebb_figures_epoch(void) {
    if (atomic_load_explicit(&epoch, memory_order_relaxed) == 0)
        ebb_figures_refresh();
    return atomic_load_explicit(&epoch, memory_order_acquire);
}

static size_t of_created(size_t arena, size_t which) {
    const struct figures *const figures = ebb_arena_figures(arena);
    return figures ? load_count(&figures->of[which]) : 0;
}

size_t ebb_figure(size_t arena, size_t which) {
    ebb_figures_epoch();
    if (arena != 0 && arena != ALL_ARENAS)
        return of_created(arena, which);
    size_t value = load_count(&whole.of[which]);
    for (size_t other = 1; arena == 0 && other < ebb_arenas_count(); other++)
        value = excess(value, of_created(other, which));
    return value;
}
