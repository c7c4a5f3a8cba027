/* Shards: the central lists of each size class, and spare runs. Not for other layers. */
#ifndef EBB_CENTRAL_SHARD_H
#define EBB_CENTRAL_SHARD_H

#include "base/lock.h"
#include "base/options.h"
#include "central/central.h"
#include "central/chunk.h"
#include "pages/pool.h"
#include "pages/usage.h"

/* Partly used chunks are listed by the quarter of their blocks that is free, fullest first. */
#define FULLNESS_LISTS 4
enum { LIST_NONE = FULLNESS_LISTS, LIST_PURGING };

/* One class in one shard. The lock guards all but the queue. */
struct central {
    _Alignas(CACHE_LINE) struct lock lock;
    struct list partial[FULLNESS_LISTS];
    struct list aging; /* oldest first */
    /* The counts are written under the lock. Statistics and heuristics read them, relaxed. */
    _Atomic size_t blocks, free_blocks, refills;
    _Atomic size_t chunks, chunk_bytes;
    uint32_t aging_chunks;
    uint32_t neighbour; /* the shard to ask first for a chunk */
    uint32_t scavenged; /* the list to search first at `limit` */

    _Alignas(CACHE_LINE) struct queue queue;
    /* Batches and their blocks, as batch_weight has them. Senders add to the first without the
     * lock, so it is exact only once they are quiet. */
    _Atomic size_t sent, received;
    _Atomic size_t batches;
};

/* One addition counts both, and the difference of two sums is right even after they have wrapped.
 */
#define BATCH_WEIGHT ((size_t)1 << 32)

static inline size_t batch_weight(const struct batch *batch) {
    return BATCH_WEIGHT + batch->count;
}

/* Spare runs for blocks are listed by size, as small blocks are: eight lists to a doubling. */
#define SPARE_LISTS 41
#define CHUNK_LISTS ((size_t)PURPOSES * MAX_CHUNK_UNITS)

/* The lock guards all of it. */
struct spares {
    _Alignas(CACHE_LINE) struct lock lock;
    _Atomic size_t bytes, resident; /* also read without it, relaxed */
    _Atomic size_t padding;         /* of the blocks that are out; read likewise */
    /* For chunks by purpose, then for blocks. Newest first and linked by `next` alone, so that a
     * push or a pop touches no other run. */
    struct link *lists[CHUNK_LISTS + SPARE_LISTS];
    struct pool descriptors[DESCRIPTOR_SIZES];
};

struct shard {
    _Alignas(CACHE_LINE) struct lock sweeping;
    struct contention contention; /* as its own threads meet it when they allocate */
    struct spares spares;
    struct central classes[CLASSES];
};

extern INTERNAL struct shard *ebb_shards[MAX_SHARDS]; /* set before a shard is counted as open */

static inline struct central *central_of(uint32_t shard, uint32_t class) {
    return &ebb_shards[shard]->classes[class];
}

static ALWAYS_INLINE void shard_lock(uint32_t shard, struct lock *lock, enum rank rank) {
    if (LIKELY(lock_try(lock, rank)))
        return;
    ebb_note_collision(&ebb_shards[shard]->contention);
    lock_acquire(lock, rank);
}

/* How many blocks can be taken from absent pages within `limit`. The units that they start and end
 * in may have holes to fill. */
static inline size_t affordable_blocks(uint32_t class) {
    const size_t room = ebb_usage_room();
    return LIKELY(room == SIZE_MAX) ? room : excess(room, 2 * UNIT_BYTES) / ebb_classes[class].size;
}

/* lists.c. The caller holds the class's lock. */

/* Moves a chunk to the list for its fullness. An empty one becomes a spare, and runs that the
 * spares have no room for are added to `surplus`, for ebb_pages_give_all. */
void ebb_central_relist(struct central *central, struct chunk *chunk, struct list *surplus);
void ebb_central_unlist(struct central *central, struct chunk *chunk);

/* aging.c. A chunk joins the aging list at the back, or leaves it. */
void ebb_central_set_aging(struct central *central, struct chunk *chunk, bool is_aging);

/* spares.c. */

/* Adds the runs in `fetched` to the spares, and makes one spare that suits the request into a
 * chunk; or gives NULL. */
struct chunk *ebb_spares_make_chunk(uint32_t class, enum chunk_length length,
                                    struct request *request, struct list *fetched);
void ebb_spares_retire_chunk(struct chunk *chunk, struct list *surplus);

/* Fetches runs for chunks of the class from the page heap. Hold no central lock. */
bool ebb_spares_fetch(uint32_t class, enum chunk_length length, struct request *request,
                      struct list *fetched);

/* The caller holds the lock. */
bool ebb_spares_check(const struct spares *spares);

#endif
