/* The lists that a shard keeps its chunks in. Not for other layers. Every call needs the lock of
 * the chunk's list. */
#ifndef EBB_CENTRAL_LISTS_H
#define EBB_CENTRAL_LISTS_H

#include "central/central.h"
#include "pages/growth.h"

/* A chunk joins a shard, in no list yet, or leaves it. */
void ebb_lists_attach(struct shard *shard, struct chunk *chunk);
void ebb_lists_detach(struct shard *shard, struct chunk *chunk);

/* Puts a chunk at the front of one of its lists, or into none. */
void ebb_lists_move(struct shard *shard, struct chunk *chunk, uint32_t list);

/* Moves a chunk to the list for its fullness. A mixed one is presumed to have room for any class.
 */
void ebb_lists_sort(struct shard *shard, struct chunk *chunk);

/* The same, but an empty one is added to `empty`, for ebb_runs_give_all. */
void ebb_lists_relist(struct shard *shard, struct chunk *chunk, struct list *empty);
void ebb_lists_retire(struct shard *shard, struct chunk *chunk, struct list *empty);

/* A chunk joins the aging list at the back, or leaves it. */
void ebb_lists_set_aging(struct shard *shard, struct chunk *chunk, bool is_aging);

/* The chunk of a class that has most free, or NULL. */
struct chunk *ebb_lists_emptiest(const struct central *central);

/* Whether much of a class is free. It needs no lock. */
static inline bool is_sparse(const struct central *central, uint32_t class) {
    const size_t free = load_count(&central->free_blocks);
    return free > ebb_classes[class].blocks[CHUNK_LONG] &&
           free * SPARSE_SHARE >= load_count(&central->blocks);
}

/* How many blocks can be taken from absent pages within `limit`. The units that they start and end
 * in may have holes to fill. */
static inline size_t affordable_blocks(uint32_t class) {
    const size_t room = ebb_growth_room();
    return LIKELY(room == SIZE_MAX) ? room : excess(room, 2 * UNIT_BYTES) / ebb_classes[class].size;
}

/* Takes the lock of a chunk's list and returns its shard; or NULL if that would mean a wait that is
 * not allowed. The caller holds a block there, and no lock. */
struct shard *ebb_lists_lock_chunk(const struct chunk *chunk, bool may_wait);

/* The next batch of a class's queue, or NULL. */
struct batch *ebb_lists_receive(struct shard *shard, uint32_t class);

/* mixed.c */

/* Mixes a chunk that is in no shard. False if there is no memory for that. */
bool ebb_mixed_convert(struct shard *shard, struct chunk *chunk);

/* As ebb_chunk_take, from all of a shard's mixed chunks. */
size_t ebb_mixed_take(struct shard *shard, uint32_t class, void **end, size_t count);

/* False if the address starts no block of the class that is in use. */
bool ebb_mixed_put(struct shard *shard, struct chunk *chunk, void *block, uint32_t class,
                   struct list *empty);

#endif
