/* The central layer: where thread caches get blocks and send them back.
 *
 * Every chunk has a home shard. Each call takes the locks that it needs; the caller may hold its
 * own cache's lock and no later one. No call here touches the program's blocks.
 */
#ifndef EBB_CENTRAL_CENTRAL_H
#define EBB_CENTRAL_CENTRAL_H

#include "central/queue.h"
#include "pages/map.h"
#include "pages/pages.h"

/* shard.c */

/* Makes the shards up to this one usable. Calls must not overlap. */
void ebb_shards_open(uint32_t shard);
uint32_t ebb_shard_count(void);

/* Every lock of every shard, for fork and for validation. Returns how many shards that was. */
uint32_t ebb_shards_lock(void);
void ebb_shards_unlock(uint32_t count);

/* Does what pages/promotion.h describes, if it is due. */
void ebb_shards_promote(void);

/* chunk.c */

/* `blocks` are the latest of the class that a thread has freed, oldest first. If they lie in a row,
 * the next `ahead` in that row are likely to follow, and this prefetches them. */
void ebb_central_foresee_frees(uint32_t class, void *const *blocks, size_t count, size_t ahead);

/* lists.c */

struct refill {
    uint8_t shard;
    uint32_t class;
    void **slots; /* filled from slots[0] up, the block to use first last */
    size_t count; /* wanted */
    /* If `takes_batch`, a waiting batch is set here instead, and the caller owns it. */
    bool takes_batch;
    struct batch *batch;
};

/* Returns how many blocks it stored. Of the request it uses may_grow and hit_limit. */
size_t ebb_central_refill(struct refill *refill, struct request *request);

/* Marks blocks of one class as free in their chunks, whatever their homes, or frees binned runs.
 * Scrambles the array. */
void ebb_central_dissolve(uint32_t class, void **blocks, size_t count);

/* Whether a batch may be sent to that queue, or must dissolve because enough are waiting. */
bool ebb_central_has_room(uint8_t shard, uint32_t class);
void ebb_central_send(uint8_t shard, uint32_t class, struct batch *batch);

/* Dissolves every waiting batch of a class. */
void ebb_central_drain_class(uint32_t class);

/* The same for all classes, but it may pass over a queue that a refill is just taking from. */
void ebb_central_drain_queues(void);

/* A block that the bitmaps found to be freed twice. Relaxed: only the address is passed on. */
extern INTERNAL _Atomic(void *) ebb_freed_twice;

/* Whether a block is free in its chunk. */
bool ebb_central_is_free(const void *block);

/* A block in a fuller chunk for a live block to move to, or NULL if moving would not help. */
void *ebb_central_find_denser(const void *block);

/* spares.c: runs for blocks above the classes pass through the shard's spares. */

#define MAX_SPARE_BYTES MIB

/* A request takes a kept run of its own size or the next ones, which wastes a quarter at most. */
#define RUN_SIZES_TRIED 3

/* Rounds a size above the classes up, by an eighth at most, to one that spares come in. */
size_t ebb_spares_round(size_t size);

/* A block for a request of such a size, from the spares or else from the page heap; or NULL. */
struct run *ebb_spares_take_block(uint8_t shard, struct request *request);

/* Frees a block's run. Returns false, and does nothing, if it is free already. */
bool ebb_spares_give_block(struct run *run);

/* A binned run is one that the address map lets free push like a small block. A request `for_bin`
 * gets one if the run has a class's size. It stays so until it reaches the spares or is unbinned,
 * and must keep its size and get no sample meanwhile. Its holder may read the map's entry, and
 * changes it under the lock of the run's home, for the sake of validation. */
void ebb_spares_unbin_run(const struct run *run);

static inline bool run_is_binned(const struct run *run) {
    return run->size <= MAX_BINNED_BYTES && run->region && map_unit(run->start)->bin != 0;
}

/* Hands all spares back to the page heap, and with `shrink` unmaps unused descriptors. */
void ebb_spares_flush(bool shrink);

/* aging.c: purges free pages inside chunks. The caller holds the RANK_RECLAIM lock. */
void ebb_central_sweep(struct sweep *sweep);

/* audit.c */

struct class_totals {
    size_t chunks, chunk_bytes, blocks, free_blocks;
    uint64_t refills, batches;
};

struct class_totals ebb_central_totals(uint32_t class);

/* Bytes in spare runs. */
size_t ebb_central_spare_bytes(void);

/* An estimate of the bytes that are free inside chunks. It takes no lock. */
size_t ebb_central_free_bytes(void);

/* Validates the shards and the page heap. The caller holds the RANK_RECLAIM lock. */
bool ebb_central_check(void);

#endif
