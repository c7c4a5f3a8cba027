/* The heap's statistics in jemalloc's terms. As there, they stand still until the program starts a
 * new epoch, so that figures which are read one by one agree with each other. */
#ifndef EBB_COMPAT_FIGURES_H
#define EBB_COMPAT_FIGURES_H

#include "base/build.h"

/* In bytes. */
enum total {
    TOTAL_ALLOCATED, /* live blocks */
    TOTAL_ACTIVE,    /* whole pages: those, cached blocks, and what live blocks keep resident */
    TOTAL_METADATA,
    TOTAL_RESIDENT,
    TOTAL_RETAINED, /* address space with no memory behind it */
    TOTAL_DIRTY,    /* free pages that have not gone back yet */
    TOTALS
};

/* jemalloc's bin is our size class. */
struct bin_figures {
    size_t block_bytes, blocks, live_blocks;
};

void ebb_figures_refresh(void);
uint64_t ebb_figures_epoch(void);
size_t ebb_figures_total(enum total which);
size_t ebb_figures_bin_count(void);

/* For an index below the count. A bin is looked at when an epoch first asks for it. */
struct bin_figures ebb_figures_bin(size_t index);

/* The part of TOTAL_ALLOCATED that is in bins. */
size_t ebb_figures_small_bytes(void);

#endif
