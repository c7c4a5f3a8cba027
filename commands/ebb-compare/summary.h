/* The statistics of an allocator's rounds. */
#ifndef EBB_COMPARE_SUMMARY_H
#define EBB_COMPARE_SUMMARY_H

#include "plan.h"

/* A geometric mean with its 95% interval. What the rounds can't tell is NAN. */
struct ratio {
    double value, low, high;
};

struct summary {
    struct sample mean;
    struct ratio time, cpu; /* over the baseline's in the same round */
    bool output_differs;    /* from the baseline's, which was the same in all its rounds */
};

/* The first allocator that hasn't failed, or NULL. */
const struct allocator *baseline_of(const struct plan *plan);

/* For an allocator that hasn't failed. */
struct summary summarise(const struct plan *plan, const struct allocator *allocator);

#endif
