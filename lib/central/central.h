/* The central layer: where thread caches get blocks and send them back.
 *
 * Each call takes the locks that it needs; the caller may hold its own cache's lock and no later
 * one. No call here touches a live block.
 */
#ifndef EBB_CENTRAL_CENTRAL_H
#define EBB_CENTRAL_CENTRAL_H

#include "central/shard.h"

/* refill.c */

struct refill {
    uint32_t class;
    void **slots; /* filled from slots[0] up, the block to use first last */
    size_t count; /* wanted */
    /* If `takes_batch`, a waiting batch is set here instead, and the caller owns it. */
    bool takes_batch;
    struct batch *batch;
    bool wants_mixed;    /* a new chunk is to serve all classes */
    struct run *fetched; /* by ebb_central_fetch, which a refill must take */
};

/* Returns how many blocks it stored, from the request's home. */
size_t ebb_central_refill(struct refill *refill, struct request *request);

/* After a refill that gave nothing: gets a run for the next one. Hold no lock, as that may take the
 * kernel long. */
bool ebb_central_fetch(struct refill *refill, struct request *request);

/* A block in a fuller chunk for a live block to move to, or NULL if moving would not help. */
void *ebb_central_find_denser(const void *block, uint32_t class);

/* mixed.c: opens a few sparse chunks to all classes of a home, if much is stranded in such. */
bool ebb_central_mix(uint16_t home);

/* dissolve.c */

/* Marks blocks of one class as free in their chunks, whatever their homes, or frees binned runs.
 * Scrambles the array. */
void ebb_central_dissolve(uint32_t class, void **blocks, size_t count);

/* Whether a batch may be sent to that queue, or must dissolve because enough are waiting. */
bool ebb_central_has_room(uint16_t shard, uint32_t class);
void ebb_central_send(uint16_t shard, uint32_t class, struct batch *batch);

/* Dissolves the waiting batches of a class, or of all shards and classes. The second may pass over
 * a queue that a refill is just taking from. */
void ebb_central_drain_class(uint32_t class);
void ebb_central_drain_queues(void);

/* Whether a block is free in its chunk. False if that would mean a wait that is not allowed. */
bool ebb_central_is_free(const void *block, bool may_wait);

/* How many blocks have left a chunk besides this one, which the caller holds. */
size_t ebb_central_blocks_beside(const void *block, uint32_t class);

/* runs.c */

/* Whether glibc would give such a block a mapping of its own. It does from 128 KiB on, until a
 * block of that size has been freed, or always from the size that mallopt has fixed. */
bool ebb_runs_need_renewal(size_t size, size_t alignment);
void ebb_runs_fix_threshold(size_t size);

/* The run for a request's chunk or block, or NULL. A block of a class other than BINNED_CLASSES is
 * binned: the address map lets free push it like a small block. */
struct run *ebb_runs_take(struct request *request, uint32_t class);

/* Returns false, and does nothing, if the run is free already. */
bool ebb_runs_give(struct run *run);
void ebb_runs_give_all(struct list *runs);

/* Resizes a block without copying, to the request's size. */
bool ebb_runs_resize(struct run *run, struct request *request);

static inline bool run_is_binned(const struct run *run) {
    return run->region && unit_bin(map_unit(run->start));
}

/* aging.c: purges the free pages inside a home's chunks that are old enough. */
void ebb_central_sweep(uint32_t home, struct sweep *sweep);

/* totals.c. The counts are read without a lock. */

struct class_totals {
    size_t chunks, blocks, free_blocks, queued_blocks;
    uint64_t refills, batches;
};

/* Adds a home's counts to those of `count` classes from `first` on. */
void ebb_central_add_totals(uint32_t home, uint32_t first, size_t count,
                            struct class_totals *totals);

/* The blocks of a home's class that have left it. */
size_t ebb_central_blocks_out(uint32_t home, uint32_t class);

/* Estimates of the bytes that are free inside a home's chunks, beyond what a class in use has at
 * hand; and of the resident pages there that a sweep will come to. The second looks at a few
 * chunks, and only tries their locks. */
size_t ebb_central_free_bytes(uint32_t home);
size_t ebb_central_purgeable_bytes(uint32_t home);

/* check.c: validates the shards and the page heaps. The caller keeps homes from being added. */
bool ebb_central_check(void);

#endif
