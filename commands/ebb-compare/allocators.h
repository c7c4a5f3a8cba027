/* Finds the allocators, and makes sure that each one replaces malloc. All give up on bad input. */
#ifndef EBB_COMPARE_ALLOCATORS_H
#define EBB_COMPARE_ALLOCATORS_H

#include "plan.h"

/* With this as its only argument, the program says where its malloc comes from. */
#define PROBE_FLAG "--where-is-malloc"
_Noreturn void answer_probe(void);

struct choices {
    const char *with[MOST_ALLOCATORS]; /* [NAME=]LIBRARY */
    size_t with_count;
    const char *variables[MOST_ALLOCATORS]; /* NAME:VARIABLE=VALUE */
    size_t variable_count;
    const char *only; /* names with commas between, or NULL */
};

void choose_allocators(struct plan *plan, const struct choices *choices);

#endif
