/* The central layer: where thread caches get blocks and send them back.
 *
 * Every chunk has a home shard. Each call takes the locks that it needs; the caller may hold its
 * own cache's lock and no later one. No call here touches a live block.
 */
#ifndef EBB_CENTRAL_CENTRAL_H
#define EBB_CENTRAL_CENTRAL_H

#include "central/queue.h"
#include "pages/map.h"
#include "pages/pages.h"

/* shard.c */

/* These need no memory. Any other is prepared first, with no lock held. */
#define FIRST_SHARDS 3
void ebb_shard_prepare(uint32_t shard);

/* Makes the shards up to this one usable. False if one is not prepared. Calls must not overlap. */
bool ebb_shards_open(uint32_t shard);

/* Whether its threads have been getting in each other's way. Only one caller is told each time. */
bool ebb_shard_is_crowded(uint32_t shard);

/* The sweeps of a shard, here and in the layer below, take turns under this lock. */
void ebb_shard_lock_sweeps(uint32_t shard);
bool ebb_shard_try_sweeps(uint32_t shard);
void ebb_shard_unlock_sweeps(uint32_t shard);

/* Every lock of every shard, for fork and for validation. Returns how many shards that was. */
uint32_t ebb_shards_lock(void);
void ebb_shards_unlock(uint32_t count);

/* lists.c */

struct refill {
    uint32_t class;
    void **slots; /* filled from slots[0] up, the block to use first last */
    size_t count; /* wanted */
    /* If `takes_batch`, a waiting batch is set here instead, and the caller owns it. */
    bool takes_batch;
    struct batch *batch;
    struct list fetched; /* runs from ebb_central_fetch, which a refill must take */
};

/* Returns how many blocks it stored. Of the request it takes the shard and may_grow. */
size_t ebb_central_refill(struct refill *refill, struct request *request);

/* After a refill that gave nothing: gets runs for the next one. Hold no lock, as that may take the
 * kernel long. */
bool ebb_central_fetch(struct refill *refill, struct request *request);

/* Marks blocks of one class as free in their chunks, whatever their homes, or frees binned runs.
 * Scrambles the array. */
void ebb_central_dissolve(uint32_t class, void **blocks, size_t count);

/* Whether a batch may be sent to that queue, or must dissolve because enough are waiting. */
bool ebb_central_has_room(uint8_t shard, uint32_t class);
void ebb_central_send(uint8_t shard, uint32_t class, struct batch *batch);

/* Dissolves every waiting batch of a class. */
void ebb_central_drain_class(uint32_t class);

/* The same for a shard's classes, but it may pass over a queue that a refill is just taking from.
 * The sweep is only charged. */
void ebb_central_drain_queues(uint32_t shard, struct sweep *sweep);

/* Whether a block is free in its chunk. False if that would mean a wait that is not allowed. */
bool ebb_central_is_free(const void *block, bool may_wait);

/* How many blocks have left a chunk besides this one, which the caller holds. */
size_t ebb_central_blocks_beside(const void *block);

/* A block in a fuller chunk for a live block to move to, or NULL if moving would not help. */
void *ebb_central_find_denser(const void *block);

/* spares.c: runs for blocks above the classes pass through the shard's spares. */

#define MAX_SPARE_BYTES (MIB + PAGE_BYTES)

/* A request takes a kept run of its own size or the next ones, which wastes a quarter at most. */
#define RUN_SIZES_TRIED 3

/* The size of a run for a block above the classes. Spares come in steps of an eighth, and a page
 * more for the block's offset. */
size_t ebb_spares_round(size_t size);

/* A block for a request of such a size, from the spares or else from the page heap; or NULL. */
struct run *ebb_spares_take_block(struct request *request);

/* Frees a block's run. Returns false, and does nothing, if it is free already. */
bool ebb_spares_give_block(struct run *run);

/* A binned run is one that the address map lets free push like a small block. A request `for_bin`
 * gets one if the run has a class's size. It stays so until it reaches the spares or is unbinned,
 * and must keep its size and get no sample meanwhile. Its holder may read the map's entry, and
 * changes it under the lock of the run's home, for the sake of validation. */
void ebb_spares_unbin_run(const struct run *run);

static inline bool run_is_binned(const struct run *run) {
    return run->size <= MAX_BINNED_BYTES + PAGE_BYTES && run->region &&
           unit_bin(map_unit(run->start));
}

/* Hands a shard's spares back to the page heaps. The sweep is only charged. */
void ebb_spares_flush(uint32_t shard, struct sweep *sweep);

/* Unmaps a shard's unused descriptors. */
bool ebb_spares_release(uint32_t shard, struct sweep *sweep);

/* aging.c: purges the free pages inside a class's chunks that are old enough. It is for a pass,
 * which has the shard's turn to sweep. */
bool ebb_central_sweep(uint32_t shard, uint32_t class, struct sweep *sweep);

/* audit.c. The counts are read without a lock. */

struct class_totals {
    size_t chunks, chunk_bytes, blocks, free_blocks, queued_blocks;
    uint64_t refills, batches;
};

struct class_totals ebb_central_totals(uint32_t class);

/* The blocks of a shard's class that have left it. */
size_t ebb_central_blocks_out(uint32_t shard, uint32_t class);

/* The bytes in the spare runs of all shards, the resident ones among them, and the padding of
 * the runs that have left as blocks. */
struct spare_totals {
    size_t bytes, resident, padding;
};

struct spare_totals ebb_central_spares(void);

/* An estimate of the bytes that are free inside a shard's chunks. */
size_t ebb_central_free_bytes(uint32_t shard);

/* An estimate of the resident pages in a class's chunks that hold no block in use, and that a sweep
 * will come to. It looks at a few chunks, and only tries their locks. */
size_t ebb_central_purgeable_bytes(uint32_t class);

/* Validates the shards and the page heap. The caller holds the RANK_PASS lock. */
bool ebb_central_check(void);

#endif
