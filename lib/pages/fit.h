/* A page heap's runs: the lists of free ones by size (fit.c), and their splitting and merging
 * (runs.c).
 *
 * Runs tile each region and link to their neighbours, so merging needs no table of pages. No two
 * free runs touch, and each is in one list. There are two sets of lists: a run enters the warm set
 * if it has an idle page at either end. Purges do not move it; a search that finds it cold does.
 *
 * The heap's lock guards all of it, and every function here expects that.
 */
#ifndef EBB_PAGES_FIT_H
#define EBB_PAGES_FIT_H

#include "pages/pool.h"
#include "pages/region.h"

/* Sixteen lists to a doubling; 256 of them reach the largest region. */
#define FIT_LISTS 256

struct fit_set {
    uint64_t occupied[FIT_LISTS / 64];
    struct list lists[FIT_LISTS];
};

struct free_runs {
    struct pool descriptors;
    _Atomic size_t count, coalesces; /* relaxed reads without the lock serve the statistics */
    struct fit_set sets[2];          /* indexed by is_warm */
};

struct fit {
    struct run *run; /* NULL if nothing fits */
    char *start;
    size_t fresh; /* bytes that are not resident */
};

void ebb_fit_insert(struct free_runs *runs, struct run *run);
void ebb_fit_remove(struct free_runs *runs, struct run *run);

/* Among the warm runs, the best fit that takes no fresh page, or else the one that takes the
 * fewest. Without `warm`, the best fit among the others. */
struct fit ebb_fit_find(struct free_runs *runs, bool warm, size_t size, size_t alignment);

/* Where a request would go in this run. */
struct fit ebb_fit_place(struct run *run, size_t size, size_t alignment);

size_t ebb_fit_largest(const struct free_runs *runs);
bool ebb_fit_check(const struct free_runs *runs);

/* The first may give NULL, and the second accepts that. */
struct run *ebb_runs_new_descriptor(struct free_runs *runs);
void ebb_runs_drop_descriptor(struct free_runs *runs, struct run *run);

/* Takes a range out of a free run, before the ledger knows. Returns a run for it, or NULL with
 * nothing changed. */
struct run *ebb_runs_cut(struct free_runs *runs, struct run *run, char *start, size_t size);

/* Cuts a run in use down to `size`. Returns a run in use for the rest, or NULL. */
struct run *ebb_runs_cut_end(struct free_runs *runs, struct run *run, size_t size);

/* Merges a run that is in no list with its free neighbours, and lists the result. */
struct run *ebb_runs_merge(struct free_runs *runs, struct run *run);

/* Joins the next run to this one. Neither is in a list. */
void ebb_runs_absorb(struct free_runs *runs, struct run *run);

#endif
