#include "central/lists.h"

static ALWAYS_INLINE struct central *holder_of(struct shard *shard, const struct chunk *chunk) {
    ASSERT(lock_is_held(lock_of(shard, list_of(chunk))));
    return central_of(shard, list_of(chunk));
}

void ebb_lists_move(struct shard *shard, struct chunk *chunk, uint32_t list) {
    struct list *const lists =
        chunk_pieces(chunk) ? shard->holes : holder_of(shard, chunk)->partial;
    if (chunk->list < LIST_NONE)
        list_remove(&lists[chunk->list], &chunk->run.link);
    if (list < LIST_NONE)
        list_push_front(&lists[list], &chunk->run.link);
    chunk->list = (uint8_t)list;
}

void ebb_lists_set_aging(struct shard *shard, struct chunk *chunk, bool is_aging) {
    struct central *const central = holder_of(shard, chunk);
    if (chunk->is_aging)
        list_remove(&central->aging, &chunk->aging_link);
    central->aging_chunks += (uint32_t)is_aging - chunk->is_aging;
    chunk->is_aging = is_aging;
    if (!is_aging)
        return;
    chunk->queued_at = heap_time();
    list_push_back(&central->aging, &chunk->aging_link);
}

/* `sign` is 1, or that negated. */
static void count(struct central *central, const struct chunk *chunk, size_t sign) {
    add_count(&central->chunks, sign);
    add_count(&central->chunk_bytes, sign * chunk->run.size);
    add_count(&central->blocks, sign * chunk->capacity);
    add_count(&central->free_blocks, sign * chunk->free);
}

void ebb_lists_attach(struct shard *shard, struct chunk *chunk) {
    chunk->list = LIST_NONE;
    count(holder_of(shard, chunk), chunk, 1);
    /* Relaxed: whoever needs the class's lists on the strength of it takes their lock. */
    if (!chunk_pieces(chunk) && !is_class_used(shard, chunk->class))
        atomic_fetch_or_explicit(&shard->classes_used[chunk->class / 64], bit(chunk->class % 64),
                                 memory_order_relaxed);
}

void ebb_lists_detach(struct shard *shard, struct chunk *chunk) {
    ebb_lists_move(shard, chunk, LIST_NONE);
    ebb_lists_set_aging(shard, chunk, false);
    count(holder_of(shard, chunk), chunk, SIZE_MAX);
}

void ebb_lists_sort(struct shard *shard, struct chunk *chunk) {
    const uint32_t capacity = chunk->capacity;
    uint32_t list = 0;
    for (uint32_t i = 1; i < FULLNESS_LISTS; i++)
        list += (uint32_t)chunk->free * FULLNESS_LISTS >= i * capacity;
    chunk->relist_at =
        chunk->free ? (uint16_t)(((list + 1) * capacity + FULLNESS_LISTS - 1) / FULLNESS_LISTS) : 1;
    /* A fuller chunk has too few free pages to be worth a hole in its huge page. */
    if (list > 0 && !chunk->is_aging)
        ebb_lists_set_aging(shard, chunk, true);
    list = chunk->free == 0 ? LIST_NONE : chunk_pieces(chunk) ? PROGRAM_CLASSES - 1 : list;
    if (list != chunk->list)
        ebb_lists_move(shard, chunk, list);
}

void ebb_lists_retire(struct shard *shard, struct chunk *chunk, struct list *empty) {
    ebb_lists_detach(shard, chunk);
    ebb_chunk_unformat(chunk);
    if (chunk_pieces(chunk))
        ebb_pages_give_annex(&chunk->run, chunk_pieces(chunk), PIECES_BYTES(chunk->run.size));
    list_push_back(empty, &chunk->run.link);
}

void ebb_lists_relist(struct shard *shard, struct chunk *chunk, struct list *empty) {
    if (chunk->free < chunk->capacity)
        ebb_lists_sort(shard, chunk);
    else
        ebb_lists_retire(shard, chunk, empty);
}

struct chunk *ebb_lists_emptiest(const struct central *central) {
    for (size_t list = FULLNESS_LISTS; list > 0; list--)
        if (central->partial[list - 1].first)
            return chunk_of(list_last(&central->partial[list - 1]));
    return NULL;
}

struct shard *ebb_lists_lock_chunk(const struct chunk *chunk, bool may_wait) {
    for (;;) {
        struct shard *const shard = ebb_shards[run_home(&chunk->run)];
        const uint32_t list = list_of(chunk);
        if (may_wait)
            lock_acquire(lock_of(shard, list), RANK_CLASS);
        else if (!lock_try(lock_of(shard, list), RANK_CLASS))
            return NULL;
        if (list_of(chunk) == list && run_home(&chunk->run) == shard->home)
            return shard;
        lock_release(lock_of(shard, list), RANK_CLASS);
    }
}

struct batch *ebb_lists_receive(struct shard *shard, uint32_t class) {
    struct inbox *const inbox = &shard->inboxes[class];
    struct batch *const batch =
        shard_count() > 1 && !is_named(shard->home) ? ebb_queue_pop(&inbox->queue) : NULL;
    if (batch) {
        add_count(&inbox->batches, 1);
        add_count(&inbox->received, batch_weight(batch));
    }
    return batch;
}
