/* A chunk: a run cut into blocks of one class, packed against its end.
 *
 * The descriptor lies outside the chunk, and free blocks hold no links. So a write after free
 * cannot redirect the allocator, and any page without a live block can be purged.
 * The lock of the chunk's class in its home shard guards the descriptor, and the free blocks' tags.
 *
 * A second free of a block on a purged page could not be told from its tag. So a unit with such a
 * page has no bin in the address map, and its frees go straight to the bitmap.
 */
#ifndef EBB_CENTRAL_CHUNK_H
#define EBB_CENTRAL_CHUNK_H

#include "central/tag.h"
#include "pages/map.h"

struct chunk {
    _Alignas(CACHE_LINE) struct link link; /* in the list for its fullness */
    struct link aging_link;
    char *first;     /* block 0; constant */
    struct run *run; /* constant */
    uint32_t used_at;
    uint16_t blocks;    /* constant */
    uint16_t free;      /* blocks */
    uint16_t relist_at; /* the value of `free` at which its lists need another look */
    uint8_t class;      /* constant */
    uint8_t list;       /* which list it is in */
    bool is_aging;      /* it may have free pages to purge */
    /* Changed under the locks of the old home and the new. A relaxed read without a lock picks the
     * lock to take, and is repeated under it. */
    _Atomic uint8_t home;

    uint32_t queued_at;
    uint32_t swept_in; /* see aging.c */
    uint64_t absent;   /* pages that are neither resident nor counted as such */
    uint64_t untagged; /* pages that hold only free blocks, whose tags have yet to be written */
    uint64_t summary;  /* a bit for each word of `bits` that is not 0 */
    uint64_t bits[];   /* a bit for each free block */
};

/* Descriptors come in a few sizes, by the length of the bitmap. */
#define DESCRIPTOR_SIZES 3
uint32_t ebb_chunk_descriptor_kind(size_t blocks);
size_t ebb_chunk_descriptor_bytes(uint32_t kind);

static inline struct chunk *chunk_of(struct link *link) {
    return CONTAINER_OF(link, struct chunk, link);
}

/* The chunk that covers an address, or NULL. */
static ALWAYS_INLINE struct chunk *map_chunk(const void *address) {
    const uintptr_t slot = unit_slot(map_unit(address));
    return slot & SLOT_IS_CHUNK ? (struct chunk *)(slot - SLOT_IS_CHUNK) : NULL;
}

static inline uint8_t chunk_home(const struct chunk *chunk) {
    return atomic_load_explicit(&chunk->home, memory_order_relaxed);
}

/* The block that an address from `first` on lies in. */
static inline size_t chunk_index(const struct chunk *chunk, const void *address) {
    return (size_t)((const char *)address - chunk->first) / ebb_classes[chunk->class].size;
}

static inline bool chunk_is_free(const struct chunk *chunk, size_t index) {
    return (chunk->bits[index / 64] >> index % 64) & 1;
}

/* Sets up a chunk with all blocks free and enters it in the address map. */
void ebb_chunk_format(struct chunk *chunk, struct run *run, uint32_t class,
                      enum chunk_length length, uint8_t home);

/* Takes an empty chunk out of the address map. */
void ebb_chunk_unformat(struct chunk *chunk);

void ebb_chunk_set_home(struct chunk *chunk, uint8_t home);

/* Takes up to `count` blocks, lowest first, and stores them downwards from end[-1], which is the
 * order in which a bin hands them out. Returns how many. */
size_t ebb_chunk_take(struct chunk *chunk, void **end, size_t count);

/* The same for blocks that touch no absent page, and so cost no memory. */
size_t ebb_chunk_take_resident(struct chunk *chunk, void **end, size_t count);

/* Makes all its pages resident. */
void ebb_chunk_populate(struct chunk *chunk);

/* Checks and removes the tags on pages that no block in use touches, before they are purged or put
 * to another use. False if a block has lost its tag, and so may be live. */
bool ebb_chunk_untag(struct chunk *chunk, uint64_t pages);

/* Has free look closer at the blocks in the units of these pages. */
void ebb_chunk_note_holes(const struct chunk *chunk, uint64_t pages);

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
