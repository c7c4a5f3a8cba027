/* Call stacks by the names of their functions, summed over one profile or several. */
#ifndef EBB_CTL_STACKS_H
#define EBB_CTL_STACKS_H

#include <stdbool.h>

#include "pprof.h"
#include "table.h"

struct frame {
    uint32_t function; /* its number in `functions` */
    struct site site;
};

struct stack {
    double bytes, blocks;
    double heaviest;      /* the bytes of the sample that `frames` have their sites from */
    struct frame *frames; /* innermost first */
    size_t depth;         /* at least 1 */
};

/* Starts as zeros, but for the first field. A stack keeps its index. */
struct stacks {
    bool keeps_wrappers;
    struct stack *items;
    size_t count;
    struct table functions; /* their names, all printable */
    uint64_t rate;          /* this and the next are the last profile's */
    double allocated_bytes;

    struct table keys, strings, site_keys;
    struct known_site *sites;
};

/* Adds the profile's live memory, times `sign`. If it is bad, this says so and returns false. */
bool stacks_add(struct stacks *stacks, const char *origin, const void *bytes, size_t count,
                double sign);

void stacks_free(struct stacks *stacks);

const char *function_of(const struct stacks *stacks, const struct stack *stack, size_t frame);

/* Prints the function, and its line if that is known. */
void print_frame(const struct stacks *stacks, const struct stack *stack, size_t frame);

#endif
