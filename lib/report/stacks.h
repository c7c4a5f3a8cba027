/* The profiler's tables: call stacks, the sites that they are made of, the sites' modules, and
 * the accounts in which each stack's blocks are summed.
 *
 * The tables only grow, under the RANK_PROFILE lock. An entry is complete before it is counted,
 * and after that only an account's tallies change. So a profile can be written with no lock, even
 * from a signal handler that interrupts the lock's holder. A module is copied when it is first
 * seen, so it outlives dlclose.
 */
#ifndef EBB_REPORT_STACKS_H
#define EBB_REPORT_STACKS_H

#include <stdatomic.h>

#include "report/backtrace.h"
#include "report/image.h"
#include "report/sampling.h"

struct sample;

struct entry {
    struct entry *newer;     /* not to be read in the last entry of a view */
    struct entry *in_bucket; /* guarded by the lock */
    uint32_t hash;
    uint32_t id; /* from 1 up in each table */
};

struct module {
    struct entry entry;
    struct image image; /* its pointers lead to copies */
    const char *path;
};

/* One address of code. */
struct site {
    struct entry entry;
    uintptr_t address;
    const struct module *module; /* or NULL */
};

/* In the order of a profile's columns. */
enum tally { TOTAL_FRACTIONS, TOTAL_BYTES, LIVE_FRACTIONS, LIVE_BYTES, TALLY_COUNT };

struct stack {
    struct entry entry;
    uint32_t depth;
    const struct site *sites[]; /* innermost first */
};

enum owner { OWNER_THREAD, OWNER_HEAP, OWNER_COUNT };

/* With the NUL. A longer one is cut. */
#define OWNER_NAME_BYTES 64

/* Whose a block is, and how large. */
struct origin {
    const char *names[OWNER_COUNT]; /* NULL or empty for none */
    size_t size;
};

struct label {
    struct entry entry;
    char text[OWNER_NAME_BYTES]; /* filled up with zeros */
};

/* It has no padding, so that it can be hashed and compared as words. */
struct account_key {
    const struct stack *stack;
    const struct label *names[OWNER_COUNT]; /* or NULL */
    size_t size_bound; /* the power of two that the sizes round up to, or 0 for any size */
};

struct account {
    struct entry entry;
    struct account_key key;
    _Atomic uint64_t tallies[TALLY_COUNT];
};

/* The entries that a table had at one moment. */
struct view {
    const struct entry *first;
    uint32_t count;
};

/* Each view has all that those before it refer to. */
struct views {
    struct view accounts;
    struct view names;
    struct view sites;
    struct view modules;
};

static inline const struct entry *view_next(struct view view, const struct entry *entry) {
    return entry->id < view.count ? entry->newer : NULL;
}

/* Adds the weight to the calling thread's stack, which `trace` holds and may come back shortened.
 * NULL if there is no memory. Hold no lock. */
struct sample *ebb_stacks_add(struct trace *trace, const struct origin *origin,
                              struct weight weight);

/* Async-signal-safe. */
struct views ebb_stacks_view(void);

/* The sum of all accounts' LIVE_BYTES, a moment ago. */
uint64_t ebb_stacks_live_bytes(void);

void ebb_stacks_remove(struct sample *sample);
void ebb_stacks_lock(void);
void ebb_stacks_unlock(void);

#endif
