/* Shards: the central lists of each size class, and spare runs. Not for other layers. */
#ifndef EBB_CENTRAL_SHARD_H
#define EBB_CENTRAL_SHARD_H

#include "base/lock.h"
#include "base/options.h"
#include "central/central.h"
#include "central/chunk.h"
#include "pages/pool.h"

/* Partly used chunks are listed by the quarter of their blocks that is free, fullest first. */
#define FULLNESS_LISTS 4
enum { LIST_NONE = FULLNESS_LISTS, LIST_PURGING };

/* One class in one shard. The lock guards all but the queue. */
struct central {
    _Alignas(CACHE_LINE) struct lock lock;
    struct list partial[FULLNESS_LISTS];
    struct list aging; /* chunks that may have free pages to purge, oldest first */
    /* Written under the lock. Other shards read them, relaxed, to pick a lock worth trying. */
    _Atomic size_t blocks, free_blocks;

    _Alignas(CACHE_LINE) struct queue queue;
    size_t chunks, chunk_bytes;
    uint64_t refills, batches;
};

/* Spare runs for blocks are listed by size, as small blocks are: eight lists to a doubling. */
#define SPARE_LISTS 41

/* The lock guards all of it. */
struct spares {
    _Alignas(CACHE_LINE) struct lock lock;
    size_t bytes;
    size_t appetite; /* bytes of chunks to fetch next time */
    /* For chunks, then for blocks. Newest first and linked by `next` alone, so that a push or a pop
     * touches no other run. */
    struct link *lists[MAX_CHUNK_UNITS + SPARE_LISTS];
    struct pool descriptors[DESCRIPTOR_SIZES];
};

struct shard {
    struct spares spares;
    struct central classes[CLASSES];
};

extern INTERNAL struct shard ebb_shards[MAX_SHARDS];

static inline struct central *central_of(uint32_t shard, uint32_t class) {
    return &ebb_shards[shard].classes[class];
}

static inline size_t load_count(const _Atomic size_t *count) {
    return atomic_load_explicit(count, memory_order_relaxed);
}

/* `amount` may be negated. Only the lock's holder writes, so this need not be one step. */
static inline void add_count(_Atomic size_t *count, size_t amount) {
    atomic_store_explicit(count, load_count(count) + amount, memory_order_relaxed);
}

/* lists.c. The caller holds the class's lock. */

/* Moves a chunk to the list for its fullness. An empty one becomes a spare, and runs that the
 * spares have no room for are added to `surplus`, for ebb_pages_give_all. */
void ebb_central_relist(struct central *central, struct chunk *chunk, struct list *surplus);
void ebb_central_unlist(struct central *central, struct chunk *chunk);
void ebb_central_start_aging(struct central *central, struct chunk *chunk);

/* spares.c. */

/* Adds the runs in `fetched` to the spares, and makes one spare into a chunk; or gives NULL. */
struct chunk *ebb_spares_make_chunk(uint8_t shard, uint32_t class, enum chunk_length length,
                                    struct request *request, struct list *fetched);
void ebb_spares_retire_chunk(struct chunk *chunk, struct list *surplus);

/* Fetches runs for chunks of the class from the page heap. Hold no central lock. */
bool ebb_spares_fetch(uint8_t shard, uint32_t class, enum chunk_length length,
                      struct request *request, struct list *fetched);

/* The caller holds the lock. */
bool ebb_spares_check(const struct spares *spares);

#endif
