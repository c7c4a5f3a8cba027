/* Runs straight from the page heaps, without the layers above them. */
#ifndef TESTS_HEAP_PAGES_H
#define TESTS_HEAP_PAGES_H

#include "pages/heap.h"

/* A whole number of pages on any kernel. */
#define PIECE (64 * KIB)

/* That of the latest call below, with what the pages layer has set in it. */
extern struct request last_request;

/* A request of shard 0 for dense memory, which may grow the heap. */
struct request *request_for(size_t size, size_t alignment);

/* These two must succeed. */
struct run *run_take_at(uint8_t shard, size_t size);
struct run *run_take(size_t size);

bool run_resize(struct run *run, size_t size);
void run_give(struct run *run);

/* One pass over the page heaps of shard 0. */
struct sweep sweep_with(uint32_t min_age, size_t goal, enum reach reach);
void purge_all(void);

#endif
