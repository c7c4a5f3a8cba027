/* Shards: the lists of chunks for each size class, over a page heap. A chunk's or run's home is the
 * number of its shard. The default heap has the first few, and each named heap has one. */
#ifndef EBB_CENTRAL_SHARD_H
#define EBB_CENTRAL_SHARD_H

#include "central/chunk.h"
#include "central/queue.h"
#include "pages/pages.h"

#define MAX_HOMES 32768

/* Partly used chunks are listed by the quarter of their blocks that is free, fullest first. */
#define FULLNESS_LISTS 4
enum { LIST_NONE = UINT8_MAX - 1, LIST_PURGING };

/* In place of a class, for the chunks that have been mixed. */
#define MIXED BINNED_CLASSES

/* The chunks of one class in one shard. The lock guards all of it. */
struct central {
    _Alignas(CACHE_LINE) struct lock lock;
    struct list partial[FULLNESS_LISTS];
    struct list aging; /* oldest first */
    /* Statistics and heuristics read the counts without the lock. */
    _Atomic size_t blocks, free_blocks, refills;
    _Atomic size_t chunks, chunk_bytes;
    uint32_t aging_chunks;
    uint32_t neighbour; /* the shard to ask first for a chunk */
    uint32_t scavenged; /* the list to search first at `limit` */
};

struct inbox {
    _Alignas(CACHE_LINE) struct queue queue;
    /* Batches and their blocks, as batch_weight has them. Senders add to the first without the
     * class's lock, so it is exact only once they are quiet. */
    _Atomic size_t sent, received;
    _Atomic size_t batches;
};

/* One addition counts both, and the difference of two sums is right even after they have wrapped.
 */
#define BATCH_WEIGHT ((size_t)1 << 32)

static inline size_t batch_weight(const struct batch *batch) {
    return BATCH_WEIGHT + batch->count;
}

struct shard {
    _Alignas(CACHE_LINE) uint16_t home;
    struct contention contention; /* as its own threads meet it when they allocate */
    /* A bit for each class that has had a chunk. A named heap leaves the rest untouched. */
    _Atomic size_t classes_used[2];
    _Alignas(CACHE_LINE) _Atomic size_t runs, run_bytes; /* that are blocks, live or cached */
    _Atomic size_t
        prefixes; /* of sampled blocks; only the sum over a heap's shards is meaningful */
    /* Its counts are of grains. Its lock guards the next two as well, and all of a named heap. */
    struct central mixed;
    struct list holes[PROGRAM_CLASSES];     /* by the largest class that may fit in a chunk */
    _Atomic size_t strays[PROGRAM_CLASSES]; /* the blocks that have left those chunks */
    struct page_heap pages;
    struct central classes[CLASSES];
    struct inbox inboxes[CLASSES];
};

/* An entry is set before it is counted. Acquire pairs with the release in ebb_heaps_create. */
extern INTERNAL struct shard *ebb_shards[MAX_HOMES];
extern INTERNAL _Atomic uint32_t ebb_named_heaps;

static inline bool is_named(size_t home) {
    return home >= MAX_SHARDS;
}

/* MAX_HOMES after the last. */
static inline uint32_t next_home(uint32_t home) {
    const uint32_t next = home + 1 == shard_count() ? MAX_SHARDS : home + 1;
    return next < MAX_SHARDS + atomic_load_explicit(&ebb_named_heaps, memory_order_acquire)
               ? next
               : MAX_HOMES;
}

#define EACH_HOME(home) for (uint32_t(home) = 0; (home) < MAX_HOMES; (home) = next_home(home))

static inline bool is_class_used(const struct shard *shard, uint32_t class) {
    return load_count(&shard->classes_used[class / 64]) & bit(class % 64);
}

/* Steps through the classes that a shard has used, and then MIXED. */
static inline uint32_t next_class(const struct shard *shard, uint32_t class) {
    for (; class < CLASSES; class = (uint32_t)align_down(class, 64) + 64) {
        const uint64_t word = load_count(&shard->classes_used[class / 64]) >> class % 64;
        if (word)
            return class + lowest_bit(word);
    }
    return class <= MIXED ? MIXED : UINT32_MAX;
}

#define EACH_LIST(class, shard)                                                                    \
    for (uint32_t(class) = next_class(shard, 0); (class) <= MIXED;                                 \
         (class) = next_class(shard, (class) + 1))

static ALWAYS_INLINE struct central *central_of(struct shard *shard, uint32_t class) {
    return class == MIXED ? &shard->mixed : &shard->classes[class];
}

/* The bytes that one of a list's counts stands for. */
static inline size_t size_in_list(uint32_t class) {
    return class == MIXED ? GRAIN : ebb_classes[class].size;
}

static ALWAYS_INLINE struct lock *lock_of(struct shard *shard, uint32_t class) {
    return &central_of(shard, is_named(shard->home) ? MIXED : class)->lock;
}

static ALWAYS_INLINE uint32_t list_of(const struct chunk *chunk) {
    return chunk_pieces(chunk) ? MIXED : chunk->class;
}

/* These need no memory. Any other is prepared first, with no lock held. */
#define FIRST_SHARDS 3
void ebb_shard_prepare(uint32_t shard);

/* Makes the shards up to this one usable. False if one is not prepared. Calls must not overlap. */
bool ebb_shards_open(uint32_t shard);

/* Whether its threads have been getting in each other's way. Only one caller is told each time. */
bool ebb_shard_is_crowded(uint32_t shard);

/* The lock of every list, for fork and for validation, while no home is added. */
void ebb_shards_lock(void);
void ebb_shards_unlock(void);

#endif
