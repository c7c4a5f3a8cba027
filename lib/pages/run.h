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
#define MAX_RUN_BYTES (32 * MIB + PAGE_BYTES)
#define MAX_RUN_ALIGNMENT (4 * MIB)
#define MAX_REGION_BYTES GIB

struct extent {
    char *start;
    size_t size;
};

enum run_use {
    RUN_BLOCK, /* the program holds it */
    RUN_CHUNK,
    RUN_SPARE, /* it waits in a cache */
};

/* Each shard has two page heaps, so that doubtful blocks never land on the rest of a huge page that
 * was opened for dense ones. */
enum heap_kind { HEAP_DENSE, HEAP_PLAIN, HEAP_KINDS };

/* What a request's memory is for, which decides its page heap and its page size. */
enum purpose {
    PURPOSE_DENSE,
    PURPOSE_DOUBTFUL,
    /* The program asked for a page's alignment or more. It may pin such a block for a device, which
     * would pin all of a huge page under it, and the gaps between them hold nothing. */
    PURPOSE_PINNABLE,
    PURPOSES
};

struct run {
    /* Guarded by the lock of its page heap, or for a large block by the large lock. The holder of a
     * run in use may read them, and they change only at its request. */
    _Alignas(CACHE_LINE) struct region *region; /* NULL for a large block */
    char *start;
    size_t size;
    uint8_t owner, kind; /* name its page heap, whose shard answers for its memory */
    bool is_free;
    bool is_warm; /* which set of free lists it is in */

    /* These belong to whoever holds the run: to its page heap's lock while it is free. */
    uint8_t use;          /* enum run_use */
    uint8_t home;         /* the shard whose spares it returns to */
    bool is_over_aligned; /* to more than a page */
    uint8_t purpose;      /* enum purpose, of the request that it was placed for */
    uint16_t offset;      /* of its block; see offset_for */
    struct link link;
    struct sample *sample; /* the profiler's record of a sampled block */
    /* In a chunk's run, a bit for each page that is neither resident nor counted as such. */
    uint64_t absent;

    /* What a trip through the spares has no need of comes last, on a cache line of its own. The
     * neighbours are guarded by the lock, and are NULL where the heap's stretch of a region ends.
     */
    struct run *before, *after;
    uint32_t freed_at; /* of a large block; guarded by the large lock */
    uint8_t advice;    /* what large.c has asked of the kernel for a large block; the holder's */
    bool is_for_chunk; /* guarded by the lock */
    bool is_unused;    /* a run for a chunk that has had no use before; the holder's */
};

static inline struct run *run_of(struct link *link) {
    return CONTAINER_OF(link, struct run, link);
}

static inline char *run_end(const struct run *run) {
    return run->start + run->size;
}

static inline char *run_block(const struct run *run) {
    return run->start + run->offset;
}

/* A block with an offset has a page less than its run, wherever it starts. */
static inline size_t run_padding(const struct run *run) {
    return run->offset ? PAGE_BYTES : 0;
}

static inline size_t run_usable(const struct run *run) {
    return run->size - run_padding(run);
}

/* What a caller wants of the pages layer, and what it learns. */
struct request {
    size_t size;      /* whole pages */
    size_t alignment; /* a power of two, a page at least */
    size_t slack;     /* the end of `size` that the program has not asked for */
    uint8_t shard;    /* the caller's */
    uint8_t purpose;  /* enum purpose */
    uint8_t band;     /* see density.h */
    bool for_chunk;
    bool for_bin;    /* see central.h */
    bool for_zeros;  /* calloc's */
    bool for_growth; /* realloc's, for a block that may well grow again */
    /* If false, a request that would take the heap past its allowance of fresh pages fails, so
     * that the caller can first gather what caches hold. */
    bool may_grow;

    /* Set on success: outside this range the block reads as zeros. */
    size_t dirty_from, dirty_to;
    struct extent opened; /* huge pages that the pages layer has yet to fault in */
    bool advice_lasts;
    /* Set on failure, if the reason was the want of may_grow, or `limit`. */
    bool declined, hit_limit;
};

/* Arrays that start on pages share a set of the processor's cache, and evict each other when they
 * are walked in step. So a block starts at some cache line of its run's first page, unless it has
 * to be aligned further. */
static inline uint16_t offset_for(const struct run *run, const struct request *request) {
    uint64_t seed = (uintptr_t)run->start;
    /* Four lines are left, so that a buffer which is barely used costs one page. */
    const size_t lines = PAGE_BYTES / CACHE_LINE - 4;
    return request->purpose == PURPOSE_PINNABLE || request->for_chunk
               ? 0
               : (uint16_t)((next_random(&seed) % lines + 1) * CACHE_LINE);
}

#endif
