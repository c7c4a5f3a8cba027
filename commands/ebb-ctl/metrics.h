/* Reads the reports that processes give in Prometheus's format, and merges them. */
#ifndef EBB_CTL_METRICS_H
#define EBB_CTL_METRICS_H

#include <stdio.h>

#include "talk.h"

#define METRICS_REQUEST "stats prometheus"
#define METRIC_PREFIX "ebbmalloc_"

/* The value of a metric without labels, by its name without the prefix; -1 if it is missing. */
double metric(const struct reply *reply, const char *name);

/* Where a process's memory is. The last is the whole. */
enum part { LIVE, FREE, PINNED, OUTSIDE, RESIDENT, PART_COUNT };
void read_parts(const struct reply *reply, double bytes[PART_COUNT]);

/* From the smallest up. The last has a size of 0, and stands for all larger blocks. */
#define MAX_CLASSES 128
struct classes {
    struct {
        double block_bytes, live_bytes;
    } items[MAX_CLASSES];
    size_t count;
};
void read_classes(const struct reply *reply, struct classes *classes);

/* Puts each metric once, with a sample for every process, labelled with its id and name. Types
 * and descriptions are never a process's, and a line that is not well formed is left out, so that
 * no process can spoil the others' figures. */
void put_merged_metrics(FILE *stream, const struct replies *replies);

#endif
