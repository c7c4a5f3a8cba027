/* A run: contiguous pages with one use. It is a block or a chunk in a region, or a large block with
 * a mapping of its own. Free pages have no descriptor. */
#ifndef EBB_PAGES_RUN_H
#define EBB_PAGES_RUN_H

#include <stdatomic.h>

#include "base/build.h"
#include "base/list.h"
#include "base/tuning.h"

/* The heap's own page. The kernel's may be larger, in which case purges are rounded inwards. */
#define PAGE_BYTES (4 * KIB)
#define HUGE_BYTES (2 * MIB)
/* Chunks are made of aligned units, and the address map has an entry for each. */
#define UNIT_BYTES (16 * KIB)

/* No run for a block is smaller. */
#define MIN_RUN_BYTES (32 * KIB)
/* Larger blocks have mappings of their own, and go back as they are freed, as with glibc. */
#define MAX_RUN_BYTES (32 * MIB + PAGE_BYTES)
/* No mapping of a block's own is smaller. */
#define MIN_LARGE_BYTES (256 * KIB)
#define MAX_RUN_ALIGNMENT (4 * MIB)
#define MAX_REGION_BYTES GIB

/* Arrays that start on pages share a set of the processor's cache, and evict each other when they
 * are walked in step. So a block starts at some cache line of its run's padding. That is short
 * enough to leave a round size room for a header. */
#define PADDING_OF(size) ((size) < 96 * KIB ? (size) / 32 : 3 * KIB)

struct extent {
    char *start;
    size_t size;
};

/* What a request's memory is for, which decides its region and its page size. */
enum purpose {
    PURPOSE_DENSE,
    PURPOSE_DOUBTFUL,
    /* The program asked for a page's alignment or more. It may pin such a block for a device, which
     * would pin all of a huge page under it, and the gaps between them hold nothing. */
    PURPOSE_PINNABLE,
};

/* It belongs to whoever holds the run. */
struct run {
    struct region *region; /* NULL for a large block */
    char *start;
    size_t size;
    struct link link;      /* in a list of chunks, or of large blocks */
    struct link heap_link; /* among the runs of a named heap */
    struct sample *sample; /* the profiler's record of a sampled block */
    union {
        /* In a chunk, a bit for each page that is neither resident nor counted as such. */
        uint64_t absent;
        struct page_heap *pages; /* that a large block's descriptor came from */
    };
    /* A chunk's changes under the locks of the old home and the new. A relaxed read without a lock
     * picks the lock to take, and is repeated under it. */
    _Atomic uint16_t home;
    uint16_t offset, padding; /* of its block; 0 if that is aligned to a page */
    uint8_t purpose;          /* enum purpose */
    uint8_t pool;             /* that the descriptor came from */
    bool is_chunk;
    bool is_huge; /* a large block that has advice for huge pages */
    /* glibc would unmap this block, so it may be freed with protection or advice still on it. */
    bool needs_renewal;
    bool was_outgrown;     /* realloc has moved its contents on */
    _Atomic bool is_freed; /* relaxed: it only picks one of two frees */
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

static inline size_t run_usable(const struct run *run) {
    return run->size - run->padding;
}

static inline uint16_t run_home(const struct run *run) {
    return atomic_load_explicit(&run->home, memory_order_relaxed);
}

/* Why a request has failed. */
enum refusal { REFUSED_BY_KERNEL, REFUSED_GROWTH, REFUSED_BY_LIMIT, REFUSED_BY_HEAP };

/* What a caller wants of the pages layer, and what it learns. */
struct request {
    struct page_heap *pages; /* to ask first */
    size_t size;             /* whole pages */
    size_t alignment;        /* a power of two, a page at least */
    size_t wanted;           /* the bytes that the program has asked for */
    size_t copied;           /* by realloc into the block, which may well grow again */
    size_t descriptor;       /* bytes for a chunk's, or 0 for a block */
    uint16_t home;
    uint8_t purpose; /* enum purpose */
    uint8_t band;    /* see density.h */
    bool is_sample;  /* likewise */
    /* If false, a request that would take the heap past its next step of growth fails, so that the
     * caller can first look for unused memory. */
    bool may_grow;

    /* Set on success: outside this range the block reads as zeros. */
    size_t dirty_from, dirty_to;
    enum refusal refusal; /* set on failure */
};

static inline bool is_creeping(const struct request *request) {
    return request->copied > request->wanted - request->wanted / 8;
}

static inline void place_block(struct run *run, const struct request *request) {
    run->purpose = request->purpose;
    if (request->purpose == PURPOSE_PINNABLE || request->descriptor)
        return;
    run->padding = (uint16_t)PADDING_OF(request->size);
    const size_t lines = max_size(run->padding / CACHE_LINE, 1);
    /* Neighbours of one size take the lines in turn. */
    run->offset = (uint16_t)(((uintptr_t)run->start / request->size % lines + 1) * CACHE_LINE);
}

#endif
