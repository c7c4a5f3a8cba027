/* The lists of partly used chunks: refills take from them and frees dissolve into them. */
#include <string.h>

#include "base/fault.h"
#include "central/shard.h"
#include "pages/usage.h"

/* Enough to ride out a consumer's burst. Beyond it, batches dissolve so that chunks can empty. */
#define MAX_QUEUE_LENGTH 8

/* A shard gives a chunk to another only if it has more than a chunk's worth of the class free, and
 * this share of all that it holds. Less is likely to be used again where it is. */
#define ADOPTION_SHARE 8

/* A shard's chunks of a class are short until it has this many. */
#define SHORT_CHUNKS 16

/* Blocks are not worth moving out of a chunk that has less than this share free. */
#define DEFRAG_SHARE 8

_Atomic(void *) ebb_freed_twice;

void ebb_central_start_aging(struct central *central, struct chunk *chunk) {
    if (chunk->is_aging)
        return;
    chunk->is_aging = true;
    chunk->queued_at = heap_time();
    list_push_back(&central->aging, &chunk->aging_link);
}

void ebb_central_unlist(struct central *central, struct chunk *chunk) {
    if (chunk->list < FULLNESS_LISTS)
        list_remove(&central->partial[chunk->list], &chunk->link);
    chunk->list = LIST_NONE;
}

static void attach(struct central *central, struct chunk *chunk) {
    chunk->list = LIST_NONE;
    central->chunks++;
    central->chunk_bytes += chunk->run->size;
    add_count(&central->blocks, chunk->blocks);
    add_count(&central->free_blocks, chunk->free);
}

static void detach(struct central *central, struct chunk *chunk) {
    ebb_central_unlist(central, chunk);
    if (chunk->is_aging)
        list_remove(&central->aging, &chunk->aging_link);
    chunk->is_aging = false;
    central->chunks--;
    central->chunk_bytes -= chunk->run->size;
    add_count(&central->blocks, -(size_t)chunk->blocks);
    add_count(&central->free_blocks, -(size_t)chunk->free);
}

/* For a chunk with a block in use. */
static void sort(struct central *central, struct chunk *chunk) {
    const uint32_t blocks = chunk->blocks;
    uint32_t list = 0;
    for (uint32_t i = 1; i < FULLNESS_LISTS; i++)
        list += (uint32_t)chunk->free * FULLNESS_LISTS >= i * blocks;
    chunk->relist_at = (uint16_t)(((list + 1) * blocks + FULLNESS_LISTS - 1) / FULLNESS_LISTS);
    if (chunk->free == 0) {
        ebb_central_unlist(central, chunk);
        chunk->relist_at = 1;
        return;
    }
    if (list != chunk->list) {
        ebb_central_unlist(central, chunk);
        chunk->list = (uint8_t)list;
        list_push_front(&central->partial[list], &chunk->link);
    }
    /* A fuller chunk has too few free pages to be worth a hole in its huge page. */
    if (list > 0)
        ebb_central_start_aging(central, chunk);
}

void ebb_central_relist(struct central *central, struct chunk *chunk, struct list *surplus) {
    if (chunk->free < chunk->blocks) {
        sort(central, chunk);
        return;
    }
    detach(central, chunk);
    ebb_spares_retire_chunk(chunk, surplus);
}

static struct chunk *fullest(const struct central *central) {
    for (size_t i = 0; i < FULLNESS_LISTS; i++)
        if (central->partial[i].first)
            return chunk_of(central->partial[i].first);
    return NULL;
}

/* Takes over one of the emptiest chunks of a shard that has plenty free. */
static struct chunk *adopt(uint8_t shard, uint32_t class) {
    const struct size_class *const info = &ebb_classes[class];
    const uint32_t shards = ebb_shard_count();
    for (uint32_t i = 1; i < shards; i++) {
        struct central *const other = central_of((shard + i) % shards, class);
        const size_t free = load_count(&other->free_blocks);
        if (free <= info->blocks[CHUNK_LONG] ||
            free * ADOPTION_SHARE < load_count(&other->blocks) ||
            !lock_try(&other->lock, RANK_CLASS))
            continue;
        struct chunk *chunk = NULL;
        for (size_t list = FULLNESS_LISTS; list > 0 && !chunk; list--)
            if (other->partial[list - 1].first)
                chunk = chunk_of(list_last(&other->partial[list - 1]));
        if (chunk) {
            detach(other, chunk);
            ebb_chunk_set_home(chunk, shard);
        }
        lock_release(&other->lock, RANK_CLASS);
        if (chunk)
            return chunk;
    }
    return NULL;
}

static size_t take_from(struct central *central, struct chunk *chunk, void **end, size_t count) {
    count = ebb_chunk_take(chunk, end, count);
    add_count(&central->free_blocks, -count);
    sort(central, chunk);
    return count;
}

/* Whether taking blocks from a chunk with absent pages keeps the heap within `limit`. */
static bool can_afford(uint32_t class, size_t count) {
    return ebb_usage_is_within_limit(count * ebb_classes[class].size + PAGE_BYTES);
}

static size_t gather(struct central *central, const struct refill *refill, enum chunk_length length,
                     struct request *request, struct list *fetched) {
    size_t missing = refill->count;
    while (missing > 0) {
        struct chunk *chunk = fullest(central);
        /* Runs that were fetched must be put away, even if another thread has freed blocks. */
        if (!chunk || fetched->first) {
            if (missing < refill->count / 2)
                break;
            chunk = ebb_spares_make_chunk(refill->shard, refill->class, length, request, fetched);
            if (!chunk && ebb_pages_idle_bytes() < 2 * HUGE_BYTES)
                chunk = adopt(refill->shard, refill->class);
            if (!chunk)
                break;
            attach(central, chunk);
        } else if (chunk->absent && !can_afford(refill->class, missing)) {
            request->hit_limit = true;
            break;
        }
        missing -= take_from(central, chunk, refill->slots + missing, missing);
    }
    const size_t count = refill->count - missing;
    if (missing > 0)
        memmove(refill->slots, refill->slots + missing, count * sizeof *refill->slots);
    return count;
}

size_t ebb_central_refill(struct refill *refill, struct request *request) {
    struct central *const central = central_of(refill->shard, refill->class);
    struct list fetched = {0};
    request->hit_limit = false;
    lock_acquire(&central->lock, RANK_CLASS);
    central->refills++;
    const enum chunk_length length = central->chunks < SHORT_CHUNKS ? CHUNK_SHORT : CHUNK_LONG;
    refill->batch = refill->takes_batch ? ebb_queue_pop(&central->queue) : NULL;
    central->batches += refill->batch != NULL;
    size_t count = refill->batch ? 0 : gather(central, refill, length, request, &fetched);
    lock_release(&central->lock, RANK_CLASS);
    if (count > 0 || refill->batch || request->hit_limit ||
        !ebb_spares_fetch(refill->shard, refill->class, length, request, &fetched))
        return count;
    lock_acquire(&central->lock, RANK_CLASS);
    count = gather(central, refill, length, request, &fetched);
    lock_release(&central->lock, RANK_CLASS);
    return count;
}

/* The chunk of a block in use. A block freed twice may have outlived its chunk. */
static ALWAYS_INLINE struct chunk *chunk_of_block(const void *block, uint32_t class) {
    struct chunk *const chunk = map_chunk(block);
    return LIKELY(chunk && chunk->class == class && (const char *)block >= chunk->first) ? chunk
                                                                                         : NULL;
}

/* Dissolves the blocks whose home this is, moves the others to the front and counts those. */
static size_t dissolve_at(uint8_t home, uint32_t class, void **blocks, size_t count,
                          struct list *surplus) {
    struct central *const central = central_of(home, class);
    const struct size_class info = ebb_classes[class];
    void *twice = NULL;
    size_t others = 0;
    lock_acquire(&central->lock, RANK_CLASS);
    for (size_t i = 0; i < count;) {
        struct chunk *const chunk = chunk_of_block(blocks[i], class);
        if (!chunk) {
            twice = blocks[i++];
        } else if (chunk_home(chunk) != home) {
            blocks[others++] = blocks[i++];
        } else {
            const size_t put = chunk_put(chunk, &info, blocks + i, count - i, &twice);
            i += put;
            add_count(&central->free_blocks, put);
            if (chunk->free >= chunk->relist_at)
                ebb_central_relist(central, chunk, surplus);
        }
    }
    lock_release(&central->lock, RANK_CLASS);
    if (twice)
        atomic_store_explicit(&ebb_freed_twice, twice, memory_order_relaxed);
    return others;
}

static void dissolve_runs(void *const *blocks, size_t count) {
    for (size_t i = 0; i < count; i++) {
        struct run *const run = map_run(blocks[i]);
        if (!run || !run->region || !ebb_spares_give_block(run))
            atomic_store_explicit(&ebb_freed_twice, blocks[i], memory_order_relaxed);
    }
}

void ebb_central_dissolve(uint32_t class, void **blocks, size_t count) {
    if (is_run_class(class)) {
        dissolve_runs(blocks, count);
        return;
    }
    struct list surplus = {0};
    while (count > 0)
        count = dissolve_at(home_of(blocks[0]), class, blocks, count, &surplus);
    ebb_pages_give_all(&surplus);
}

bool ebb_central_has_room(uint8_t shard, uint32_t class) {
    return queue_length(&central_of(shard, class)->queue) < MAX_QUEUE_LENGTH;
}

void ebb_central_send(uint8_t shard, uint32_t class, struct batch *batch) {
    ebb_queue_push(&central_of(shard, class)->queue, batch);
}

static void drain_queue(struct central *central, uint32_t class) {
    /* Bounded, since other threads may keep pushing. Each can overshoot the length by a batch. */
    for (size_t i = 0; i < KIB; i++) {
        lock_acquire(&central->lock, RANK_CLASS);
        struct batch *const batch = ebb_queue_pop(&central->queue);
        central->batches += batch != NULL;
        const bool was_last = ebb_queue_is_empty(&central->queue);
        lock_release(&central->lock, RANK_CLASS);
        if (!batch)
            return;
        void *carrier = batch;
        ebb_central_dissolve(class, batch->blocks, batch->count);
        ebb_central_dissolve(BATCH_CLASS, &carrier, 1);
        if (was_last)
            return;
    }
}

void ebb_central_drain_class(uint32_t class) {
    const uint32_t shards = ebb_shard_count();
    for (uint32_t shard = 0; shard < shards; shard++)
        drain_queue(central_of(shard, class), class);
}

void ebb_central_drain_queues(void) {
    const uint32_t shards = ebb_shard_count();
    for (uint32_t shard = 0; shard < shards; shard++)
        for (uint32_t class = 0; class < PROGRAM_CLASSES; class ++)
            if (!ebb_queue_is_empty(&central_of(shard, class)->queue))
                drain_queue(central_of(shard, class), class);
}

static struct central *lock_home(const struct chunk *chunk) {
    for (;;) {
        const uint8_t home = chunk_home(chunk);
        struct central *const central = central_of(home, chunk->class);
        lock_acquire(&central->lock, RANK_CLASS);
        if (chunk_home(chunk) == home)
            return central;
        lock_release(&central->lock, RANK_CLASS);
    }
}

bool ebb_central_is_free(const void *block) {
    const struct chunk *const chunk = map_chunk(block);
    if (!chunk)
        return true;
    struct central *const central = lock_home(chunk);
    const bool is_free = chunk_is_free(chunk, chunk_index(chunk, block));
    lock_release(&central->lock, RANK_CLASS);
    return is_free;
}

void *ebb_central_find_denser(const void *block) {
    struct chunk *const chunk = map_chunk(block);
    struct central *const central = lock_home(chunk);
    void *found = NULL;
    if (chunk->list < FULLNESS_LISTS && chunk->free * DEFRAG_SHARE >= chunk->blocks) {
        /* One target fills up at a time, so repeated passes come to an end. */
        struct chunk *const target = fullest(central);
        if (target->free > chunk->free) {
            list_remove(&central->partial[chunk->list], &chunk->link);
            list_push_front(&central->partial[chunk->list], &chunk->link);
        } else if (target != chunk && (!target->absent || can_afford(chunk->class, 1))) {
            take_from(central, target, &found + 1, 1);
        }
    }
    lock_release(&central->lock, RANK_CLASS);
    return found;
}
