/* Size classes: steps of 16 bytes to 256, then eight to a doubling. Rounding wastes 12.5% at most.
 * Rounding a multiple of a power of two up to its class gives another multiple of it, and blocks
 * are packed against an aligned address. So small alignments need no classes of their own.
 *
 * From a page on, each class is a cache line larger than that. Arrays that are walked in step then
 * start in different sets of the processor's cache, but are aligned to no more than a line.
 */
#ifndef EBB_CENTRAL_CLASSES_H
#define EBB_CENTRAL_CLASSES_H

#include "pages/run.h"

#define MIN_ALIGNMENT ((size_t)16)
#define MAX_SMALL_BYTES (32 * KIB)
#define MAX_UNSTAGGERED_BYTES ((size_t)3840)

/* The program's classes come first. Blocks of a page or more that must be aligned beyond a line
 * have classes of round sizes, which stay off huge pages. The last class is for the batches of the
 * return queues. That keeps batches apart from the program's blocks, while they are cached and
 * given back like any block. */
#define PROGRAM_CLASSES 72
#define REPORTED_CLASSES (PROGRAM_CLASSES + 25)
#define BATCH_CLASS REPORTED_CLASSES
#define CLASSES (BATCH_CLASS + 1)

/* Half as much makes one-way traffic of tiny blocks about a tenth slower. */
#define BATCH_BYTES (2 * KIB)

/* The smaller runs have classes too, which come last and have bins but no chunks. Each is a round
 * size and a page, and its class has the size that is left beside the padding. */
#define MAX_BINNED_BYTES (MIB + KIB)
#define BINNED_CLASSES (CLASSES + 41)

#define MAX_CHUNK_UNITS 16

/* A shard's first chunks of a class are short, since the last one is half unused on average. */
enum chunk_length { CHUNK_SHORT, CHUNK_LONG, CHUNK_LENGTHS };

struct size_class {
    uint32_t size;
    uint32_t reciprocal;            /* 2^32 / size, rounded up */
    uint16_t blocks[CHUNK_LENGTHS]; /* in a chunk */
    uint8_t units[CHUNK_LENGTHS];   /* of a chunk */
};

extern INTERNAL const struct size_class ebb_classes[BINNED_CLASSES];

/* Where a class's bin lies in a thread cache, whose layout cache.h checks against this. The fast
 * paths get offsets ready made, from the address map and from the table below. */
#define BIN_OFFSET(class) (((class) + 1) * CACHE_LINE)

/* For each size, in steps of 16. */
extern INTERNAL const uint16_t ebb_bin_offsets[(MAX_SMALL_BYTES + CACHE_LINE) / MIN_ALIGNMENT + 1];

static ALWAYS_INLINE size_t bin_offset_of_size(size_t size) {
    return ebb_bin_offsets[(size + MIN_ALIGNMENT - 1) / MIN_ALIGNMENT];
}

static inline bool is_run_class(uint32_t class) {
    return class >= CLASSES;
}

/* Runs come in eight sizes to a doubling. This is the distance between them, as a shift. */
static inline uint32_t step_shift(size_t size) {
    return highest_bit(size) - 3;
}

/* Numbers those sizes, rounding down. */
static inline uint32_t size_step(size_t size) {
    return 8 * step_shift(size) + (uint32_t)(size >> step_shift(size));
}

static inline uint32_t class_of_bin(size_t offset) {
    return (uint32_t)(offset / CACHE_LINE - 1);
}

/* For sizes up to MAX_BINNED_BYTES. */
static inline uint32_t class_of_size(size_t size) {
    if (size <= MAX_SMALL_BYTES)
        return class_of_bin(bin_offset_of_size(size));
    const uint32_t class = CLASSES + size_step(size) - size_step(MAX_SMALL_BYTES);
    return class + (size > ebb_classes[class].size);
}

/* What a block for this request holds at least, however it is served. nallocx promises that. */
static inline size_t whole_size(size_t size) {
    return size <= MAX_SMALL_BYTES ? ebb_classes[class_of_size(size)].size : size;
}

static inline bool is_aligned_class(uint32_t class) {
    return class >= PROGRAM_CLASSES && class < BATCH_CLASS;
}

static ALWAYS_INLINE bool is_staggerable(size_t size, size_t alignment) {
    return alignment <= CACHE_LINE ||
           align_up(max_size(size, 1), alignment) <= MAX_UNSTAGGERED_BYTES;
}

/* The class for any request, or BINNED_CLASSES. `alignment` is a power of two, 16 at least. */
static ALWAYS_INLINE uint32_t class_for(size_t size, size_t alignment) {
    if (size > MAX_BINNED_BYTES || alignment > UNIT_BYTES)
        return BINNED_CLASSES;
    const size_t whole = align_up(max_size(size, 1), alignment);
    if (is_staggerable(size, alignment))
        return class_of_size(whole);
    if (whole > MAX_SMALL_BYTES)
        return BINNED_CLASSES;
    return PROGRAM_CLASSES + size_step(max_size(whole, PAGE_BYTES) - 1) - size_step(PAGE_BYTES - 1);
}

#endif
