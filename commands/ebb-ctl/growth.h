/* Judges what `leaks` has seen.
 *
 * The profile alone cannot tell. A steady server keeps replacing blocks from before the profiler
 * started by sampled ones, which looks just like a leak. So the heap's own count of live bytes says
 * whether anything grows, and the profile only says who.
 */
#ifndef EBB_CTL_GROWTH_H
#define EBB_CTL_GROWTH_H

#include "metrics.h"
#include "stacks.h"

#define MAX_LOOKS 32
/* Two for each quarter of the time. */
#define MIN_LOOKS 8

struct look {
    double seconds;
    double parts[PART_COUNT];
    struct classes classes;
    double *stack_bytes; /* of the stacks that were known by then */
    size_t stack_count;
};

struct record {
    struct stacks stacks; /* with the sums of the last look */
    struct look looks[MAX_LOOKS];
    size_t count;
    double finest_rate; /* of the sampling */
};

/* Prints the verdict. The record has MIN_LOOKS at least. */
void report_growth(const struct record *record);

#endif
