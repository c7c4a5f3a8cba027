/* Blocks come home: into their chunks, or by way of the return queues. */
#include "central/lists.h"
#include "central/tag.h"

static void note_freed_twice(void *block) {
    if (UNLIKELY(block))
        atomic_store_explicit(&ebb_freed_twice, block, memory_order_relaxed);
}

static ALWAYS_INLINE bool is_block_of(const struct chunk *chunk, uint32_t class,
                                      const void *block) {
    return chunk->class == class && (uintptr_t)block - (uintptr_t)chunk->first <
                                        (size_t)chunk->blocks * ebb_classes[class].size;
}

/* Dissolves the blocks that are under the same lock as the first, moves the others to the front and
 * counts those. A block that was freed twice may have outlived its chunk. */
static size_t dissolve_some(uint32_t class, void **blocks, size_t count, struct list *empty) {
    const struct size_class info = ebb_classes[class];
    const struct chunk *const first = map_chunk(blocks[0]);
    const uint32_t list = first && chunk_pieces(first) ? MIXED : class;
    struct shard *const shard = ebb_shards[home_of(blocks[0])];
    void *twice = NULL;
    size_t others = 0;
    lock_acquire(lock_of(shard, list), RANK_CLASS);
    for (size_t i = 0; i < count;) {
        const struct unit *const unit = map_unit(blocks[i]);
        struct chunk *const chunk = slot_as(unit_slot(unit), SLOT_CHUNK);
        if (chunk &&
            ((chunk_pieces(chunk) != NULL) != (list == MIXED) || unit_home(unit) != shard->home)) {
            blocks[others++] = blocks[i++];
        } else if (chunk && list == MIXED) {
            twice = ebb_mixed_put(shard, chunk, blocks[i], class, empty) ? twice : blocks[i];
            i++;
        } else if (UNLIKELY(!chunk || !is_block_of(chunk, class, blocks[i]))) {
            twice = blocks[i++];
        } else {
            const size_t before = chunk->free;
            i += chunk_put(chunk, &info, blocks + i, count - i, &twice);
            add_count(&shard->classes[class].free_blocks, chunk->free - before);
            if (chunk->free >= chunk->relist_at)
                ebb_lists_relist(shard, chunk, empty);
        }
    }
    lock_release(lock_of(shard, list), RANK_CLASS);
    note_freed_twice(twice);
    return others;
}

void ebb_central_dissolve(uint32_t class, void **blocks, size_t count) {
    struct list empty = {0};
    for (size_t i = 0; is_run_class(class) && i < count; i++) {
        struct run *const run = map_run(blocks[i]);
        note_freed_twice(run && ebb_runs_give(run) ? NULL : blocks[i]);
    }
    while (count > 0 && !is_run_class(class))
        count = dissolve_some(class, blocks, count, &empty);
    ebb_runs_give_all(&empty);
}

bool ebb_central_has_room(uint16_t shard, uint32_t class) {
    return queue_length(&ebb_shards[shard]->inboxes[class].queue) < MAX_QUEUE_LENGTH;
}

void ebb_central_send(uint16_t shard, uint32_t class, struct batch *batch) {
    struct inbox *const inbox = &ebb_shards[shard]->inboxes[class];
    add_shared(&inbox->sent, batch_weight(batch));
    ebb_queue_push(&inbox->queue, batch);
}

static void drain_queue(struct shard *shard, uint32_t class) {
    /* Bounded, since other threads may keep pushing. Each can overshoot the length by a batch. */
    for (size_t i = 0; i < KIB; i++) {
        lock_acquire(lock_of(shard, class), RANK_CLASS);
        struct batch *const batch = ebb_lists_receive(shard, class);
        const bool was_last = ebb_queue_is_empty(&shard->inboxes[class].queue);
        lock_release(lock_of(shard, class), RANK_CLASS);
        if (!batch)
            return;
        ebb_central_dissolve(class, batch->blocks, batch->count);
        ebb_central_dissolve(BATCH_CLASS, &(void *){batch}, 1);
        if (was_last)
            return;
    }
}

void ebb_central_drain_class(uint32_t class) {
    for (uint32_t shard = 0; shard_count() > 1 && shard < shard_count(); shard++)
        drain_queue(ebb_shards[shard], class);
}

void ebb_central_drain_queues(void) {
    for (uint32_t shard = 0; shard_count() > 1 && shard < shard_count(); shard++)
        for (uint32_t class = 0; class < BATCH_CLASS; class ++)
            if (!ebb_queue_is_empty(&ebb_shards[shard]->inboxes[class].queue))
                drain_queue(ebb_shards[shard], class);
}

bool ebb_central_is_free(const void *block, bool may_wait) {
    const struct chunk *const chunk = map_chunk(block);
    struct shard *const shard = chunk ? ebb_lists_lock_chunk(chunk, may_wait) : NULL;
    if (!shard)
        return !chunk;
    const bool is_free = chunk_pieces(chunk) ? ebb_pieces_at(chunk_pieces(chunk), block).is_free
                                             : chunk_index(chunk, block) >= chunk->blocks ||
                                                   chunk_is_free(chunk, chunk_index(chunk, block));
    lock_release(lock_of(shard, list_of(chunk)), RANK_CLASS);
    return is_free;
}

size_t ebb_central_blocks_beside(const void *block, uint32_t class) {
    const struct chunk *const chunk = map_chunk(block);
    if (!chunk)
        return 0;
    struct shard *const shard = ebb_lists_lock_chunk(chunk, true);
    const size_t bytes = (size_t)(chunk->capacity - chunk->free) * size_in_list(list_of(chunk));
    lock_release(lock_of(shard, list_of(chunk)), RANK_CLASS);
    return excess(bytes / ebb_classes[class].size, 1);
}
