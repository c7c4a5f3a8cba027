#include "report/snapshot.h"
#include "os/confinement.h"

#include "base/bits.h"
#include "os/system.h"
#include "os/task.h"
#include "os/thread.h"
#include "reclaim/reclaim.h"
#include "report/binding.h"
#include "report/presence.h"
#include "report/profile.h"
#include "report/stats.h"

/* Relaxed: it only chooses a sentence. */
static _Atomic bool is_exiting;

/* Runs just before the destructor that prints the report. */
__attribute__((destructor(102))) static void note_exit(void) {
    atomic_store_explicit(&is_exiting, true, memory_order_relaxed);
}

void ebb_snapshot_heap(struct heap_snapshot *heap) {
    ebb_clock_advance();
    heap->totals = ebb_stats_gather_with(heap->classes);
    heap->class_count = REPORTED_CLASSES;
}

static struct process_snapshot look_at_process(const struct ebb_stats *heap) {
    struct process_snapshot process = {.process_resident_bytes = UNKNOWN_FIGURE,
                                       .outside_bytes = UNKNOWN_FIGURE,
                                       .process_id = UNKNOWN_FIGURE,
                                       .replaces_malloc = ebb_binding_malloc_is_ours(),
                                       .sampling_rate_bytes = ebb_profiler_rate(),
                                       .untouched_bytes = UNKNOWN_FIGURE};
    if (ebb_is_confined() && !ebb_thread_is_ours())
        return process;
    process.process_id = (uint64_t)ebb_task_process_id();
    const uint64_t resident = ebb_os_resident_memory();
    if (resident == 0)
        return process;
    uint64_t in_heap = heap->resident_bytes;
    const size_t present = ebb_presence_of_heap();
    if (present != SIZE_MAX) {
        in_heap = present + heap->metadata_bytes;
        process.untouched_bytes = excess(heap->resident_bytes, in_heap);
    }
    process.process_resident_bytes = resident;
    process.outside_bytes = excess(resident, in_heap);
    return process;
}

void ebb_snapshot_take(struct snapshot *snapshot) {
    ebb_snapshot_heap(&snapshot->heap);
    snapshot->process = look_at_process(&snapshot->heap.totals);
    snapshot->is_at_exit = atomic_load_explicit(&is_exiting, memory_order_relaxed);
    struct text text = text_to_buffer(snapshot->options, sizeof snapshot->options);
    ebb_options_lock();
    ebb_options_describe(&text);
    ebb_options_unlock();
    ebb_text_finish(&text);
}
