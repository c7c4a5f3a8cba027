/* Splits runs and merges them. */
#include "pages/fit.h"
#include "pages/usage.h"

struct run *ebb_runs_new_descriptor(struct free_runs *runs) {
    return ebb_pool_take(&runs->descriptors, sizeof(struct run));
}

void ebb_runs_drop_descriptor(struct free_runs *runs, struct run *run) {
    if (run)
        ebb_pool_give(&runs->descriptors, run);
}

/* Makes a run's neighbours, or its region, point to it. */
static void link_in(struct run *run) {
    *(run->before ? &run->before->after : &run->region->first) = run;
    *(run->after ? &run->after->before : &run->region->last) = run;
}

/* Cuts the run down to `size`, and describes the remainder in `rest`. */
static struct run *split(struct run *run, size_t size, struct run *rest) {
    *rest = (struct run){.region = run->region,
                         .start = run->start + size,
                         .size = run->size - size,
                         .owner = run->owner,
                         .kind = run->kind,
                         .is_free = run->is_free,
                         .before = run,
                         .after = run->after};
    run->size = size;
    link_in(rest);
    return rest;
}

void ebb_runs_absorb(struct free_runs *runs, struct run *run) {
    struct run *const next = run->after;
    run->size += next->size;
    run->after = next->after;
    link_in(run);
    ebb_runs_drop_descriptor(runs, next);
}

struct run *ebb_runs_merge(struct free_runs *runs, struct run *run) {
    run->is_free = true;
    if (run->after && run->after->is_free) {
        ebb_fit_remove(runs, run->after);
        ebb_runs_absorb(runs, run);
        add_count(&runs->coalesces, 1);
    }
    if (run->before && run->before->is_free) {
        run = run->before;
        ebb_fit_remove(runs, run);
        ebb_runs_absorb(runs, run);
        add_count(&runs->coalesces, 1);
    }
    ebb_fit_insert(runs, run);
    return run;
}

struct run *ebb_runs_cut(struct free_runs *runs, struct run *run, char *start, size_t size) {
    const bool has_head = start > run->start;
    const bool has_tail = start + size < run_end(run);
    struct run *const middle = has_head ? ebb_runs_new_descriptor(runs) : NULL;
    struct run *const tail = has_tail ? ebb_runs_new_descriptor(runs) : NULL;
    if ((has_head && !middle) || (has_tail && !tail)) {
        ebb_runs_drop_descriptor(runs, middle);
        ebb_runs_drop_descriptor(runs, tail);
        return NULL;
    }
    ebb_fit_remove(runs, run);
    if (middle) {
        run = split(run, (size_t)(start - run->start), middle);
        ebb_fit_insert(runs, run->before);
    }
    if (tail)
        ebb_fit_insert(runs, split(run, size, tail));
    run->is_free = false;
    return run;
}

struct run *ebb_runs_cut_end(struct free_runs *runs, struct run *run, size_t size) {
    struct run *const rest = ebb_runs_new_descriptor(runs);
    return rest ? split(run, size, rest) : NULL;
}
