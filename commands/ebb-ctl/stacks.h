/* Call stacks by the names of their functions, summed over one profile or several. */
#ifndef EBB_CTL_STACKS_H
#define EBB_CTL_STACKS_H

#include <stdbool.h>

#include "pprof.h"
#include "table.h"

/* What else keeps the same functions' stacks apart. */
enum parting { BY_NOTHING, BY_THREAD, BY_HEAP, BY_SIZE };

struct outlook {
    enum parting parting;
    bool keeps_wrappers;
    bool counts_calls; /* of all allocations, and not the bytes that are live */
};

/* Band n has the sizes up to 2^n that the one below has not. */
#define BANDS 64
#define NO_BAND BANDS

struct stack {
    struct amount amount;
    double heaviest;  /* the weight of the sample that `frames` are from */
    uint32_t part;    /* the number of its thread's or heap's name, or its band; else 0 */
    uint32_t depth;   /* at least 1 */
    uint32_t *frames; /* numbers of sites, innermost first */
};

/* Starts as zeros, but for the first field. A stack keeps its index. */
struct stacks {
    struct outlook outlook;
    struct stack *items;
    size_t count;
    struct table names; /* of functions, threads and heaps; all printable */

    /* These are the last profile's. */
    uint64_t rate;
    struct amount allocated[BANDS];

    struct table keys, strings, site_keys, symbol_keys;
    struct known_site *sites;
    struct known_name *symbols;
};

/* Adds the profile, times `sign`. If it is bad, this says so and returns false. */
bool stacks_add(struct stacks *stacks, const char *origin, const void *bytes, size_t count,
                double sign);

void stacks_free(struct stacks *stacks);

uint32_t band_of(double block_bytes);

/* The one of its two figures that the outlook ranks by. */
double weight_of(const struct stacks *stacks, struct amount amount);

/* Its number among the names. */
uint32_t function_at(const struct stacks *stacks, const struct stack *stack, size_t frame);
const char *name_of(const struct stacks *stacks, uint32_t number);

/* Orders by the innermost `depth` functions. */
int compare_functions(const struct stacks *stacks, const struct stack *one,
                      const struct stack *other, size_t depth);

/* Prints the function, and its line if that is known. */
void print_frame(const struct stacks *stacks, const struct stack *stack, size_t frame);

#endif
