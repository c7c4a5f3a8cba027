/* A sweep: an order to give memory back, which the layers carry out and the reclaim layer decides.
 *
 * It comes with an amount of work, in nanoseconds as estimated below; no clock may be read under a
 * lock. A function that takes a sweep returns false if that ran out first. Called again with the
 * same sweep and more work, it goes on where it stopped.
 */
#ifndef EBB_PAGES_SWEEP_H
#define EBB_PAGES_SWEEP_H

#include "pages/run.h"

/* What a sweep of the page heaps takes. The first two leave pieces to one of the others. */
enum reach {
    REACH_REMNANTS = -1, /* each 2 MiB that is all free and no huge page */
    REACH_WHOLE,         /* each 2 MiB that is all free */
    REACH_SMALL_PAGES,   /* pieces of the others, where that breaks no huge page */
    REACH_HUGE_PAGES,    /* there too */
    REACH_ALL,           /* and the free pages of even the fullest chunks */
};

struct sweep {
    uint32_t min_age; /* milliseconds for which memory must have been free */
    uint32_t pass;    /* marks what the sweep has seen; 0 for one that leaves nothing it sees */
    size_t goal;      /* bytes still wanted; the sweep stops at 0 */
    size_t work;
    enum reach reach;
    bool is_last_chance; /* no other sweep may follow for a long time */
    bool has_split;      /* set if it has broken a huge page */
    bool pending;        /* set if memory was left that a later sweep can take */
};

/* As measured on virtual machines of 2 GHz, and rounded up. */
#define COST_OF_BLOCK 50   /* that goes back into its chunk */
#define COST_OF_LOOK 200   /* at a descriptor that is out of the processor's cache */
#define COST_OF_CALL 20000 /* of a system call that changes page tables */
#define COST_OF_PAGE 250   /* for each small page that it frees */
#define COST_OF_COPY 2500  /* of a small page that is shared */
#define COST_OF_HUGE_PAGE 40000
#define COST_OF_SPLIT 150000

static inline size_t cost_of_purge(size_t bytes) {
    return COST_OF_CALL + bytes / PAGE_BYTES * COST_OF_PAGE;
}

/* Returns false if no work is left. The last step may overdraw it. */
static inline bool sweep_spend(struct sweep *sweep, size_t cost) {
    const bool had_work = sweep->work > 0;
    sweep->work = excess(sweep->work, cost);
    return had_work;
}

static inline void sweep_note_purged(struct sweep *sweep, size_t bytes) {
    sweep->goal = excess(sweep->goal, bytes);
}

#endif
