/* All that a report says. It is taken whole before any output, which may block, so that the
 * figures are close in time. The heap has been started. Hold no lock. */
#ifndef EBB_REPORT_SNAPSHOT_H
#define EBB_REPORT_SNAPSHOT_H

#include "base/options.h"
#include "central/classes.h"
#include "ebbmalloc.h"
#include "report/named.h"

struct heap_snapshot {
    struct ebb_stats totals;
    size_t class_count;
    struct ebb_class_stats classes[REPORTED_CLASSES];
};

/* For a figure that the kernel will not give, or that a sandbox must not ask for. */
#define UNKNOWN_FIGURE UINT64_MAX

struct process_snapshot {
    uint64_t process_resident_bytes;
    uint64_t outside_bytes;
    uint64_t process_id;
    uint64_t replaces_malloc; /* 1 or 0 */
    uint64_t sampling_rate_bytes;
    uint64_t untouched_bytes;
};

struct snapshot {
    struct heap_snapshot heap;
    struct process_snapshot process;
    struct named_rows named; /* gathered and released apart from the rest */
    bool is_at_exit;
    char options[OPTIONS_TEXT_BYTES];
};

void ebb_snapshot_heap(struct heap_snapshot *heap);
void ebb_snapshot_take(struct snapshot *snapshot);

#endif
