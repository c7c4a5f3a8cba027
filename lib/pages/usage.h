/* How much memory the process's heaps hold, and how much they have given back and fetched again. */
#ifndef EBB_PAGES_USAGE_H
#define EBB_PAGES_USAGE_H

#include "pages/clock.h"

enum gauge {
    /* Heap pages that count as resident: from when they are handed out until they are purged. */
    GAUGE_RESIDENT,
    GAUGE_BLANK, /* of those, the parts of huge pages that have not been handed out yet */
    GAUGE_ASIDE, /* of those, the blocks of process/side.h */
    GAUGE_METADATA,
    GAUGE_MAPPED,
    GAUGE_RETURNED,
    GAUGE_REFETCHED, /* what regions have fetched again after giving it back */
    GAUGE_PURGES,
    GAUGE_LIMIT_HITS,
    GAUGE_COUNT
};

struct usage {
    /* Read by slow paths and seldom written. */
    _Alignas(CACHE_LINE) _Atomic size_t generation; /* how many forks have led to this process */
    _Atomic size_t soft_limit;
    _Atomic size_t longest_run; /* a larger block has a mapping of its own */
    _Alignas(CACHE_LINE) _Atomic size_t gauges[GAUGE_COUNT];
};

extern INTERNAL struct usage ebb_usage;

/* The bytes that this thread has made free or resident since the reclaim layer last looked. */
extern INTERNAL THREAD_LOCAL size_t ebb_stirred;

static inline bool is_child(void) {
    return load_count(&ebb_usage.generation) > 0;
}

static inline size_t longest_run(void) {
    return load_count(&ebb_usage.longest_run);
}

static inline size_t gauge(enum gauge which) {
    return load_count(&ebb_usage.gauges[which]);
}

static inline void ebb_gauge_add(enum gauge which, size_t amount) {
    add_shared(&ebb_usage.gauges[which], amount);
}

static inline void gauge_subtract(enum gauge which, size_t amount) {
    ebb_gauge_add(which, -amount);
}

static inline size_t footprint(void) {
    return gauge(GAUGE_RESIDENT) + gauge(GAUGE_METADATA);
}

static inline size_t soft_limit(void) {
    return load_count(&ebb_usage.soft_limit);
}

/* Without a limit, the gauges' cache line is left to the threads that write it. */
static inline bool over_soft_limit(void) {
    return soft_limit() != SIZE_MAX && footprint() > soft_limit();
}

/* The resident bytes, less those that came with the last fork and may still be shared. */
size_t ebb_usage_own_bytes(void);
void ebb_usage_reset_in_child(void);

/* For a block outside the heap proper. `bytes` may be negated. */
void ebb_usage_count_aside(size_t bytes);

/* Counts bytes as given back to the kernel by one system call. They were freed at `stamp`, which is
 * 0 for memory that could not have been kept. */
void ebb_usage_note_returned(size_t bytes, uint32_t stamp);

/* Pages of a region have been counted as resident, or resident ones that were freed at `stamp` are
 * wanted again. Enough of either, late enough, shows a load that comes in waves. */
void ebb_usage_note_fetched(size_t bytes);
void ebb_usage_note_reuse(size_t bytes, uint32_t stamp);

/* Takes the bytes that were wanted again late since the last call, and sets their mean age. */
size_t ebb_usage_take_late_reuse(uint32_t *mean_age);

/* What has gone back so far will not count as fetched again. */
void ebb_usage_forget_returns(void);

/* The highest footprint so far. */
size_t ebb_usage_peak(void);

/* Takes an estimate of the live bytes, and returns the highest so far. */
size_t ebb_usage_note_live(size_t bytes);

/* Zeroed memory for the allocator's own tables, never on huge pages. It counts as mapped; the
 * caller counts what it touches as metadata. */
void *ebb_metadata_map(size_t size, size_t alignment);
bool ebb_metadata_unmap(void *address, size_t size);

#endif
