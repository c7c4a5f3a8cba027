#include "report/summary.h"

#include "base/bits.h"
#include "base/text.h"

#define SIZE_COLUMNS 7

struct part {
    uint64_t bytes;
    const char *what;
    const char *advice; /* for when it is the largest */
};

static void put_line(struct text *text, uint64_t bytes, const char *what) {
    ebb_text_put_size(text, bytes, SIZE_COLUMNS);
    ebb_text_format(text, "  %s", what);
}

static void put_caveats(struct text *text, const struct snapshot *snapshot) {
    const uint64_t counted = snapshot->heap.totals.resident_bytes;
    if (snapshot->process.process_resident_bytes < counted)
        ebb_text_format(text, "The heap counts more than is resident: some of its pages were never "
                              "touched, or are in swap.\n");
    if (snapshot->is_at_exit)
        ebb_text_format(text, "The program is exiting, and may have freed what it held. To look "
                              "while it runs, set control=on.\n");
}

void ebb_summary_put(struct text *text, const struct snapshot *snapshot) {
    const struct ebb_stats *const heap = &snapshot->heap.totals;
    const struct process_snapshot *const process = &snapshot->process;
    const uint64_t pinned = min_size(heap->pinned_bytes, heap->free_resident_bytes);
    const bool decays = option_is_on(OPTION_DECAY);
    const struct part parts[] = {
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
    if (!process->replaces_malloc)
        ebb_text_format(text, "This heap is NOT the process's malloc. It serves only the ebb_ "
                              "calls, and malloc's blocks lie outside it.\n");
    const struct part *largest = parts;
    for (const struct part *part = parts; part < parts + COUNT_OF(parts); part++) {
        if (part->bytes == UNKNOWN_FIGURE)
            continue;
        largest = part->bytes > largest->bytes ? part : largest;
        put_line(text, part->bytes, part->what);
        if (part == parts) {
            ebb_text_format(text, " (about ");
            ebb_text_put_size(text, heap->peak_live_bytes, 0);
            ebb_text_format(text, " at its peak)");
        }
        ebb_text_format(text, "\n");
    }
    if (process->process_resident_bytes != UNKNOWN_FIGURE)
        put_line(text, process->process_resident_bytes, "resident in all, by the kernel's count\n");
    ebb_text_format(text, "The largest part is %s\n", largest->advice);
    put_caveats(text, snapshot);
}
