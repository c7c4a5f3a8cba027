/* A run: contiguous pages with one use. It is a block, a chunk or free space in a region, or a
 * large block with a mapping of its own. */
#ifndef EBB_PAGES_RUN_H
#define EBB_PAGES_RUN_H

#include "base/bits.h"
#include "base/list.h"

/* The heap's own page. The kernel's may be larger, in which case purges are rounded inwards. */
#define PAGE_BYTES (4 * KIB)
#define HUGE_BYTES (2 * MIB)

/* No run for a block is smaller. */
#define MIN_RUN_BYTES (32 * KIB)

/* Larger blocks have mappings of their own: moving them by mremap beats copying. */
#define MAX_RUN_BYTES (32 * MIB)
#define MAX_RUN_ALIGNMENT (4 * MIB)

enum run_use {
    RUN_BLOCK, /* the program holds it */
    RUN_CHUNK,
    RUN_SPARE, /* it waits in a cache */
};

struct run {
    /* Guarded by the page lock, or for a large block by the large lock. The holder of a run in
     * use may read start, size and region, which change only at its request. */
    _Alignas(CACHE_LINE) struct region *region; /* NULL for a large block */
    char *start;
    size_t size;
    bool is_free;
    bool is_warm; /* which set of free lists it is in */

    /* These belong to whoever holds the run: to the page lock while it is free. */
    uint8_t use;  /* enum run_use */
    uint8_t home; /* the shard that it returns to */
    bool is_over_aligned;
    struct link link;
    struct sample *sample; /* the profiler's record of a sampled block */
    /* In a chunk's run, a bit for each page that is neither resident nor counted as such. */
    uint64_t absent;

    /* What a trip through the spares has no need of comes last, on a cache line of its own. */
    struct run *before, *after; /* the neighbours in the region; guarded by the page lock */
    uint32_t freed_at;          /* of a large block; guarded by the large lock */
};

static inline struct run *run_of(struct link *link) {
    return CONTAINER_OF(link, struct run, link);
}

static inline char *run_end(const struct run *run) {
    return run->start + run->size;
}

/* What a caller wants of the pages layer, and what it learns. */
struct request {
    size_t size;      /* whole pages */
    size_t alignment; /* a power of two, a page at least */
    bool for_chunk;
    bool for_bin;   /* see central.h */
    bool for_zeros; /* calloc's */
    /* If false, a request that would take the heap past its allowance of fresh pages fails, so
     * that the caller can first gather what caches hold. */
    bool may_grow;

    /* Set on success: outside this range the block reads as zeros. */
    size_t dirty_from, dirty_to;
    /* Set on failure, if the reason was the want of may_grow, or `limit`. */
    bool declined, hit_limit;
};

#endif
