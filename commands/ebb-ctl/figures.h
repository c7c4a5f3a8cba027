/* Reads the report that a process gives in JSON. It trusts no byte. */
#ifndef EBB_CTL_FIGURES_H
#define EBB_CTL_FIGURES_H

#include "report/snapshot.h"
#include "talk.h"

#define FIGURES_REQUEST "stats json"

/* False if the process has not answered. An answer that is no report becomes unheard. */
bool read_figures(struct reply *reply, struct snapshot *figures);

/* The rows of the named heaps, for the caller to free. None if they can't be read. */
struct named_rows read_heaps(const struct reply *reply);

/* -1 if it is unknown. */
double figure(uint64_t value);

/* Where a process's memory is. The last is the whole. */
enum part { LIVE, FREE, PINNED, OUTSIDE, RESIDENT, PART_COUNT };
void read_parts(const struct snapshot *figures, double bytes[PART_COUNT]);

/* From the smallest up. The last has a size of 0, and stands for all larger blocks. */
#define MAX_CLASSES (REPORTED_CLASSES + 1)
struct classes {
    struct {
        double block_bytes, live_bytes;
    } items[MAX_CLASSES];
    size_t count;
};
void read_classes(const struct snapshot *figures, struct classes *classes);

#endif
