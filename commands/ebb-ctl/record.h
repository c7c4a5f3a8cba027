/* What `leaks` has seen of a process. */
#ifndef EBB_CTL_RECORD_H
#define EBB_CTL_RECORD_H

#include "figures.h"
#include "series.h"
#include "stacks.h"

struct look {
    double seconds;
    struct classes classes;
    double *stack_bytes; /* of the stacks that were known by then */
    size_t stack_count;
};

struct record {
    struct stacks stacks; /* parted by size, with the sums of the last look */
    struct series parts[PART_COUNT];
    struct look looks[MAX_LOOKS];
    size_t count;
    double rate; /* of the sampling: the finest that was used */
};

#endif
