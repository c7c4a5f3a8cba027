/* Runs straight from the page heaps, and the counts of the central layer. */
#ifndef TESTS_HEAP_PAGES_H
#define TESTS_HEAP_PAGES_H

#include "central/central.h"

/* A whole number of pages on any kernel. */
#define PIECE (64 * KIB)

/* That of the thread's latest call below, with what the pages layer has set in it. */
extern _Thread_local struct request last_request;

static inline struct page_heap *page_heap_of(uint32_t shard) {
    return ebb_page_heaps.of_shard[shard];
}

/* A request of shard 0 for dense memory, which may grow the heap. */
struct request *request_for(size_t size, size_t alignment);

/* These two must succeed. */
struct run *run_take_at(uint32_t shard, size_t size);
struct run *run_take(size_t size);

bool run_resize(struct run *run, size_t size);

/* Of all homes. */
struct class_totals totals_of(uint32_t class);

/* One pass over the page heap of shard 0. */
struct sweep sweep_with(uint32_t min_age, size_t goal, enum reach reach);
void purge_all(void);

#endif
