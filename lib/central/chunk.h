/* A chunk: a run cut into blocks of one class, packed against its end. Or it has been mixed, and
 * holds blocks of any class as pieces.h has them.
 *
 * The descriptor lies outside the chunk, and free blocks hold no links. So a write after free
 * cannot redirect the allocator, and any page without a live block can be purged. The lock of the
 * chunk's list in its home guards the descriptor.
 *
 * A unit is shut if the address map has no bin for it, so that free looks closer: in a mixed chunk
 * for the block's size, and beside a purged page for whether the block is free already.
 */
#ifndef EBB_CENTRAL_CHUNK_H
#define EBB_CENTRAL_CHUNK_H

#include "central/pieces.h"
#include "pages/map.h"

struct chunk {
    struct run run; /* its link is in the list for the chunk's fullness */
    struct link aging_link;
    uint64_t shut; /* pages whose units get their bins back when they are used again */
    uint32_t used_at, queued_at;
    bool is_aging;            /* it may have free pages to purge */
    bool is_sample;           /* for density.h, once its blocks have left it */
    _Atomic bool has_samples; /* of the profiler's; relaxed, as the program orders a reset */

    _Alignas(CACHE_LINE) char *first; /* block 0; constant */
    /* NULL until it is mixed, under the locks of both lists. Release and acquire publish them. */
    _Atomic(struct pieces *) pieces;
    uint64_t summary;        /* a bit for each word of `bits` that is not 0 */
    uint16_t blocks;         /* constant */
    uint16_t capacity, free; /* blocks, or grains once it is mixed */
    uint16_t relist_at;      /* the value of `free` at which its lists need another look */
    uint8_t class;           /* constant */
    uint8_t list;            /* which list it is in */
    uint64_t bits[];         /* a bit for each free block */
};

static inline size_t chunk_descriptor_bytes(size_t blocks) {
    return offsetof(struct chunk, bits) + (blocks + 63) / 64 * sizeof(uint64_t);
}

static inline struct chunk *chunk_of(struct link *link) {
    return (struct chunk *)(void *)run_of(link);
}

/* The chunk that covers an address, or NULL. */
static ALWAYS_INLINE struct chunk *map_chunk(const void *address) {
    return slot_as(unit_slot(map_unit(address)), SLOT_CHUNK);
}

static ALWAYS_INLINE struct pieces *chunk_pieces(const struct chunk *chunk) {
    return atomic_load_explicit(&chunk->pieces, memory_order_acquire);
}

/* The block that an address from `first` on lies in. */
static inline size_t chunk_index(const struct chunk *chunk, const void *address) {
    return (size_t)((const char *)address - chunk->first) / ebb_classes[chunk->class].size;
}

static inline bool chunk_is_free(const struct chunk *chunk, size_t index) {
    return (chunk->bits[index / 64] >> index % 64) & 1;
}

static inline uint64_t pages_between(const struct chunk *chunk, const char *low, const char *high) {
    const size_t first = (size_t)(low - chunk->run.start) / PAGE_BYTES;
    const size_t last = (size_t)(high - chunk->run.start) / PAGE_BYTES;
    return bit_range((uint32_t)first, (uint32_t)(last - first + 1));
}

static inline uint64_t all_pages(const struct chunk *chunk) {
    return bit_range(0, (uint32_t)(chunk->run.size / PAGE_BYTES));
}

/* Sets up a run as a chunk with all blocks free, and enters it in the address map. */
struct chunk *ebb_chunk_format(struct run *run, uint32_t class);

/* Frees all blocks at once, and shuts their units. */
void ebb_chunk_reset(struct chunk *chunk);

/* Takes a chunk out of the address map. */
void ebb_chunk_unformat(struct chunk *chunk);

void ebb_chunk_set_home(struct chunk *chunk, uint16_t home);

/* Takes up to `count` blocks, lowest first, and stores them downwards from end[-1], which is the
 * order in which a bin hands them out. Returns how many. */
size_t ebb_chunk_take(struct chunk *chunk, void **end, size_t count);

/* The same for blocks that touch no absent page, and so cost no memory. */
size_t ebb_chunk_take_resident(struct chunk *chunk, void **end, size_t count);

/* Readies pages for use: counts them as resident, and opens their units. */
void ebb_chunk_open_pages(struct chunk *chunk, uint64_t pages);

/* Has free look closer at the blocks in the units of these pages. */
void ebb_chunk_shut(struct chunk *chunk, uint64_t pages);

/* A bit for each page that no block in use touches. */
uint64_t ebb_chunk_free_pages(const struct chunk *chunk);

bool ebb_chunk_check(const struct chunk *chunk);

/* Marks blocks[0], which is in the chunk, as free, and its neighbours for as long as they follow it
 * in the array, upwards or downwards. It stays within one word of the bitmap. Returns how many it
 * marked: none if one of them was free already. */
size_t ebb_chunk_put_stretch(struct chunk *chunk, void *const *blocks, size_t count);

/* Blocks that were freed in the order of their addresses, or in reverse, are worth that call. */
#define MIN_STRETCH 8

static ALWAYS_INLINE bool may_be_stretch(void *const *blocks, size_t count, size_t size) {
    const size_t reach = (MIN_STRETCH - 1) * size;
    if (count < MIN_STRETCH)
        return false;
    const size_t distance = (uintptr_t)blocks[MIN_STRETCH - 1] - (uintptr_t)blocks[0];
    return distance == reach || distance == -reach;
}

/* Marks blocks[0], which is in the chunk, as free, and as many after it as are in the chunk too.
 * Returns how many that was. One that was free already is stored in *twice. */
static ALWAYS_INLINE size_t chunk_put(struct chunk *chunk, const struct size_class *class,
                                      void *const *blocks, size_t count, void **twice) {
    const uintptr_t first = (uintptr_t)chunk->first;
    const size_t span = (size_t) class->size * chunk->blocks;
    size_t done = 0;
    do {
        if (may_be_stretch(blocks + done, count - done, class->size)) {
            const size_t marked = ebb_chunk_put_stretch(chunk, blocks + done, count - done);
            done += marked;
            if (marked > 0)
                continue;
        }
        const size_t index = (((uintptr_t)blocks[done] - first) * class->reciprocal) >> 32;
        if (UNLIKELY(chunk_is_free(chunk, index)))
            *twice = blocks[done];
        else
            chunk->free++;
        chunk->bits[index / 64] |= bit(index % 64);
        chunk->summary |= bit((uint32_t)(index / 64));
        done++;
    } while (done < count && (uintptr_t)blocks[done] - first < span);
    return done;
}

#endif
