/* What the cases about named heaps share. */
#ifndef NAMED_HEAPS_H
#define NAMED_HEAPS_H

#include <errno.h>
#include <malloc.h>
#include <string.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"

#define EACH_SIZE .variants = SAMPLE_COUNT

static inline ebb_heap *create(const char *name, const char *options) {
    ebb_heap *const heap = ebb_heap_create(name, options);
    REQUIRE(heap);
    return heap;
}

static inline struct ebb_heap_stats stats_of(ebb_heap *heap) {
    struct ebb_heap_stats stats;
    ebb_heap_stats_get(heap, &stats, sizeof stats);
    return stats;
}

static inline void *take_from(ebb_heap *heap, size_t size) {
    void *const block = require_block(ebb_heap_malloc(heap, size), size, 16);
    REQUIRE(ebb_heap_of(block) == heap);
    return block;
}

/* A chain of `count` blocks that are written to throughout. */
static inline void *fill(ebb_heap *heap, size_t count, size_t size) {
    void *chain = NULL;
    while (count-- > 0)
        chain = chain_link(chain, memset(take_from(heap, size), 1, size));
    return chain;
}

/* Enough blocks of this size for a thread to get a cache for their heap, within 32 MiB. */
static inline size_t many_of(size_t size) {
    return size <= 64 * KIB ? 300 : 32 * MIB / size + 1;
}

/* A report of this format, valid until the next call. */
static inline const char *report(enum ebb_stats_format format) {
    static char text[256 * KIB];
    REQUIRE_AT_MOST(ebb_stats_print(format, text, sizeof text), sizeof text - 1);
    return text;
}

#endif
