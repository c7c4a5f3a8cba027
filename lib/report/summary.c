#include "report/summary.h"

#include "base/bits.h"
#include "base/text.h"

#define SIZE_COLUMNS 7

/* Whatever has this share of the whole, and is more than any program has, gets a remark. */
#define NOTABLE_SHARE 5
#define NOTABLE_BYTES (4 * MIB)

struct part {
    uint64_t bytes;
    const char *what;
    const char *advice;
};

static void put_line(struct text *text, uint64_t bytes, const char *what) {
    ebb_text_put_size(text, bytes, SIZE_COLUMNS);
    ebb_text_format(text, "  %s", what);
}

static bool is_notable(uint64_t bytes, uint64_t whole) {
    return bytes >= NOTABLE_BYTES && bytes >= whole / NOTABLE_SHARE;
}

/* The heap does not keep the sizes that were asked for, but each was too large for the class below.
 */
static uint64_t most_rounding(const struct heap_snapshot *heap) {
    uint64_t bytes = 0;
    uint64_t below = 0;
    for (size_t i = 0; i < heap->class_count; i++) {
        const struct ebb_class_stats *const class = &heap->classes[i];
        if (i > 0 && class[-1].block_bytes < class->block_bytes)
            below = class[-1].block_bytes;
        bytes += class->live_blocks * (class->block_bytes - below - 1);
    }
    return bytes;
}

static void put_details_of_live(struct text *text, const struct snapshot *snapshot) {
    ebb_text_format(text, " (about ");
    ebb_text_put_size(text, snapshot->heap.totals.peak_live_bytes, 0);
    ebb_text_format(text, " at its peak)");
    const uint64_t rounding = most_rounding(&snapshot->heap);
    if (rounding == 0)
        return;
    ebb_text_format(text, "\n%*sof which up to ", SIZE_COLUMNS + 8, "");
    ebb_text_put_size(text, rounding, 0);
    ebb_text_format(text, " is the rounding up of small blocks");
}

static void put_advice(struct text *text, struct part *parts, size_t count, uint64_t untouched) {
    /* Pages that the program has not touched are mostly in blocks that it holds. */
    parts[0].bytes -= min_size(untouched, parts[0].bytes);
    const struct part *largest = parts;
    uint64_t whole = 0;
    for (const struct part *part = parts; part < parts + count; part++) {
        largest = part->bytes > largest->bytes ? part : largest;
        whole += part->bytes;
    }
    ebb_text_format(text, "The largest part is %s\n", largest->advice);
    for (const struct part *part = parts; part < parts + count; part++)
        if (part != largest && is_notable(part->bytes, whole))
            ebb_text_format(text, "Much is also %s\n", part->advice);
}

static void put_caveats(struct text *text, const struct snapshot *snapshot) {
    const struct process_snapshot *const process = &snapshot->process;
    if (process->outside_bytes != UNKNOWN_FIGURE && process->untouched_bytes == UNKNOWN_FIGURE)
        ebb_text_format(text, "The heap's pages were not looked at. If some were never touched, "
                              "that much more lies outside it.\n");
    if (snapshot->is_at_exit)
        ebb_text_format(text, "The program is exiting, and may have freed what it held. To look "
                              "while it runs, set control=on.\n");
}

void ebb_summary_put(struct text *text, const struct snapshot *snapshot) {
    const struct ebb_stats *const heap = &snapshot->heap.totals;
    const struct process_snapshot *const process = &snapshot->process;
    const uint64_t pinned = min_size(heap->pinned_bytes, heap->free_resident_bytes);
    const bool has_untouched =
        process->untouched_bytes != UNKNOWN_FIGURE && process->untouched_bytes >= MIB;
    const uint64_t untouched = has_untouched ? process->untouched_bytes : 0;
    const bool decays = option_is_on(OPTION_DECAY);
    struct part parts[] = {
        {heap->live_bytes, "held by the program",
         "held by the program. If that keeps growing, a profile shows who allocated it."},
        {heap->cached_bytes + heap->free_resident_bytes - pinned,
         decays ? "free, and kept for reuse" : "free, and kept since decay is off",
         decays ? "free. A trim gives it back now; if it lingers, set background=on."
                : "free. A trim gives it back."},
        {pinned, "free, but pinned by live blocks around it",
         "pinned. It is reused but can't go back: look for classes of low use below."},
        {heap->metadata_bytes, "in the allocator's own tables", "the allocator's own tables."},
        {process->outside_bytes, "outside the heap: code, stacks, files, the program's own mmap",
         "outside the heap. /proc/PID/smaps shows where."},
    };
    const size_t count = COUNT_OF(parts) - (process->outside_bytes == UNKNOWN_FIGURE);
    if (!process->replaces_malloc)
        ebb_text_format(text, "This heap is NOT the process's malloc. It serves only the ebb_ "
                              "calls, and malloc's blocks lie outside it.\n");
    for (const struct part *part = parts; part < parts + count; part++) {
        put_line(text, part->bytes, part->what);
        if (part == parts)
            put_details_of_live(text, snapshot);
        ebb_text_format(text, "\n");
    }
    if (has_untouched)
        put_line(text, untouched,
                 "less, for pages of the heap that were never touched or are in swap\n");
    if (process->process_resident_bytes != UNKNOWN_FIGURE)
        put_line(text, process->process_resident_bytes, "resident in all, by the kernel's count\n");
    put_advice(text, parts, count, untouched);
    put_caveats(text, snapshot);
}
