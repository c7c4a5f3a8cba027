/* The heap's statistics in jemalloc's terms. As there, they stand still until the program starts a
 * new epoch, so that figures which are read one by one agree with each other. */
#ifndef EBB_COMPAT_FIGURES_H
#define EBB_COMPAT_FIGURES_H

#include <stdatomic.h>

#include "central/classes.h"

/* jemalloc's bin is our size class. */
#define BINS REPORTED_CLASSES

enum figure {
    /* In bytes. */
    TOTAL_ALLOCATED, /* live blocks */
    TOTAL_SMALL,     /* those of them that are in bins */
    TOTAL_ACTIVE,    /* whole pages: live and cached blocks, and what they keep resident */
    TOTAL_METADATA,
    TOTAL_RESIDENT,
    TOTAL_RETAINED, /* address space with no memory behind it */
    TOTAL_DIRTY,    /* free pages that have not gone back yet */
    /* In blocks. Add a bin's index to these. */
    BIN_LIVE,
    BIN_ROOM = BIN_LIVE + BINS,
    FIGURES = BIN_ROOM + BINS
};

struct figures {
    _Atomic size_t of[FIGURES];
};

void ebb_figures_clear(struct figures *figures);
void ebb_figures_refresh(void);
uint64_t ebb_figures_epoch(void);

/* Of one arena or of ALL_ARENAS. Arena 0 has all that no other has. */
size_t ebb_figure(size_t arena, size_t which);

#endif
