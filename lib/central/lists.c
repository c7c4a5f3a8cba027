/* The lists of partly used chunks: refills take from them and frees dissolve into them. */
#include <string.h>

#include "base/fault.h"
#include "central/shard.h"
#include "pages/density.h"

/* Enough to ride out a consumer's burst. Beyond it, batches dissolve so that chunks can empty. */
#define MAX_QUEUE_LENGTH 8

/* A shard gives a chunk to another only if it has more than a chunk's worth of the class free, and
 * this share of all that it holds. Less is likely to be used again where it is. */
#define ADOPTION_SHARE 8
#define NEIGHBOURS_ASKED 4

/* A shard's chunks of a class are short until it has this many, or as many staggered blocks: those
 * need long chunks to spread over the processor's cache. */
#define SHORT_CHUNKS 16

/* Tagging makes pages resident, or copies a parent's. There a refill takes only about so much. */
#define TAGGED_AHEAD KIB

/* Blocks are not worth moving out of a chunk that has less than this share free. */
#define DEFRAG_SHARE 8

void ebb_central_unlist(struct central *central, struct chunk *chunk) {
    if (chunk->list < FULLNESS_LISTS)
        list_remove(&central->partial[chunk->list], &chunk->link);
    chunk->list = LIST_NONE;
}

static void attach(struct central *central, struct chunk *chunk) {
    chunk->list = LIST_NONE;
    add_count(&central->chunks, 1);
    add_count(&central->chunk_bytes, chunk->run->size);
    add_count(&central->blocks, chunk->blocks);
    add_count(&central->free_blocks, chunk->free);
}

static void detach(struct central *central, struct chunk *chunk) {
    ebb_central_unlist(central, chunk);
    ebb_central_set_aging(central, chunk, false);
    add_count(&central->chunks, SIZE_MAX);
    add_count(&central->chunk_bytes, -chunk->run->size);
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
    /* A fuller chunk has too few free pages to be worth a hole in its huge page. */
    if (list > 0 && !chunk->is_aging)
        ebb_central_set_aging(central, chunk, true);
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
}

void ebb_central_relist(struct central *central, struct chunk *chunk, struct list *surplus) {
    if (chunk->free < chunk->blocks) {
        sort(central, chunk);
        return;
    }
    detach(central, chunk);
    /* One with a block that may be live is left alone until that has been reported. */
    if (ebb_chunk_untag(chunk, UINT64_MAX >> (64 - chunk->run->size / PAGE_BYTES)))
        ebb_spares_retire_chunk(chunk, surplus);
}

static struct chunk *fullest(const struct central *central) {
    for (size_t i = 0; i < FULLNESS_LISTS; i++)
        if (central->partial[i].first)
            return chunk_of(central->partial[i].first);
    return NULL;
}

/* Takes over one of the emptiest chunks of a shard that has plenty free. It asks a few, and stays
 * with one for as long as that has any. */
static struct chunk *adopt(uint8_t shard, uint32_t class) {
    const struct size_class *const info = &ebb_classes[class];
    const uint32_t others = shard_count() - 1;
    uint32_t *const neighbour = &central_of(shard, class)->neighbour;
    for (size_t i = 0; i < min_size(others, NEIGHBOURS_ASKED); i++, ++*neighbour) {
        struct central *const other =
            central_of((shard + 1 + *neighbour % others) % (others + 1), class);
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

static size_t take_resident(struct central *central, struct chunk *chunk, void **end,
                            size_t count) {
    count = ebb_chunk_take_resident(chunk, end, count);
    add_count(&central->free_blocks, -count);
    sort(central, chunk);
    return count;
}

/* At `limit`, only free blocks on resident pages can be had. Chunks that have none go to the back,
 * and the next search goes on from there. */
static size_t scavenge(struct central *central, const struct refill *refill, uint8_t shard) {
    void **const end = refill->slots + refill->count;
    for (size_t i = 0; i < FULLNESS_LISTS; i++, central->scavenged++) {
        struct list *const list = &central->partial[central->scavenged % FULLNESS_LISTS];
        const struct link *const last = list->first ? list_last(list) : NULL;
        for (struct link *link = NULL; link != last;) {
            link = list->first;
            const size_t count = take_resident(central, chunk_of(link), end, refill->count);
            if (count > 0)
                return count;
            list_remove(list, link);
            list_push_back(list, link);
        }
    }
    struct chunk *const chunk = adopt(shard, refill->class);
    if (!chunk)
        return 0;
    attach(central, chunk);
    return take_resident(central, chunk, end, refill->count);
}

static enum chunk_length length_for(const struct central *central, const struct refill *refill) {
    if (refill->fetched.first)
        return run_of(refill->fetched.first)->size ==
                       ebb_classes[refill->class].units[CHUNK_LONG] * UNIT_BYTES
                   ? CHUNK_LONG
                   : CHUNK_SHORT;
    const bool is_staggered = ebb_classes[refill->class].size > MAX_UNSTAGGERED_BYTES;
    return load_count(is_staggered ? &central->blocks : &central->chunks) < SHORT_CHUNKS
               ? CHUNK_SHORT
               : CHUNK_LONG;
}

/* Sets *filled to a chunk whose blocks span several pages, and have now all left it for once. */
static size_t gather(struct central *central, struct refill *refill, struct request *request,
                     const struct chunk **filled) {
    struct list *const fetched = &refill->fetched;
    const enum chunk_length length = length_for(central, refill);
    size_t missing = refill->count;
    while (missing > 0) {
        struct chunk *chunk = fullest(central);
        size_t most = chunk && chunk->absent ? affordable_blocks(refill->class) : SIZE_MAX;
        /* Runs that were fetched must be put away, even if another thread has freed blocks. */
        if (!chunk || fetched->first) {
            if (missing < refill->count / 2)
                break;
            chunk = ebb_spares_make_chunk(refill->class, length, request, fetched);
            if (!chunk && !request->hit_limit && affordable_blocks(refill->class) > 0)
                chunk = adopt(request->shard, refill->class);
            if (!chunk)
                break;
            attach(central, chunk);
            /* Faults cost less in a batch. */
            if (chunk->absent && length == CHUNK_LONG &&
                (request->band == NO_BAND || request->purpose == PURPOSE_DENSE) &&
                ebb_density_was_filled(request->band) && !ebb_density_is_frugal() &&
                !over_soft_limit() && affordable_blocks(refill->class) > chunk->blocks)
                ebb_chunk_populate(chunk);
            most = chunk->absent ? max_size(affordable_blocks(refill->class), 1) : SIZE_MAX;
        } else if (most == 0) {
            request->hit_limit = true;
            break;
        }
        const bool is_absent = chunk->absent || (chunk->untagged && ebb_density_is_frugal());
        if (is_absent)
            most = min_size(most, TAGGED_AHEAD / ebb_classes[refill->class].size + 1);
        missing -= take_from(central, chunk, refill->slots + missing, min_size(missing, most));
        if (chunk->free == 0 && request->band != NO_BAND && !is_paged_class(refill->class) &&
            chunk->run->is_unused) {
            chunk->run->is_unused = false;
            *filled = chunk;
        }
        if (is_absent && !fetched->first)
            break;
    }
    if (request->hit_limit && missing == refill->count) {
        missing -= scavenge(central, refill, request->shard);
        request->hit_limit = missing == refill->count;
    }
    const size_t count = refill->count - missing;
    if (missing > 0)
        memmove(refill->slots, refill->slots + missing, count * sizeof *refill->slots);
    return count;
}

static struct batch *receive(struct central *central) {
    struct batch *const batch = shard_count() > 1 ? ebb_queue_pop(&central->queue) : NULL;
    if (batch) {
        add_count(&central->batches, 1);
        add_count(&central->received, batch_weight(batch));
    }
    return batch;
}

size_t ebb_central_refill(struct refill *refill, struct request *request) {
    struct central *const central = central_of(request->shard, refill->class);
    const size_t size = ebb_classes[refill->class].size;
    const struct chunk *filled = NULL;
    const bool is_second = refill->fetched.first;
    request->hit_limit = false;
    if (!is_second) {
        request->band = band_of(size, false);
        request->purpose = is_paged_class(refill->class)
                               ? PURPOSE_PINNABLE
                               : (uint8_t)ebb_density_purpose(request->band);
    }
    shard_lock(request->shard, &central->lock, RANK_CLASS);
    add_count(&central->refills, !is_second);
    refill->batch = refill->takes_batch && !is_second ? receive(central) : NULL;
    const size_t count = refill->batch ? 0 : gather(central, refill, request, &filled);
    lock_release(&central->lock, RANK_CLASS);
    /* The later blocks may wait in a bin. */
    if (filled)
        ebb_pages_watch_chunk(
            filled->run, size,
            (struct extent){align_pointer_up(filled->first, PAGE_BYTES), filled->run->size / 2});
    return count;
}

bool ebb_central_fetch(struct refill *refill, struct request *request) {
    return !request->hit_limit &&
           ebb_spares_fetch(refill->class,
                            length_for(central_of(request->shard, refill->class), refill), request,
                            &refill->fetched);
}

/* The chunk of a block in use. A block freed twice may have outlived its chunk. */
static ALWAYS_INLINE struct chunk *chunk_of_block(const void *block, uint32_t class) {
    struct chunk *const chunk = map_chunk(block);
    return LIKELY(chunk && chunk->class == class &&
                  (uintptr_t)block - (uintptr_t)chunk->first <
                      (size_t)chunk->blocks * ebb_classes[class].size)
               ? chunk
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
        if (!run || !run->region || run->use != RUN_BLOCK ||
            (retire_tag(blocks[i], tag_by_map(blocks[i])) && !ebb_spares_give_block(run)))
            atomic_store_explicit(&ebb_freed_twice, blocks[i], memory_order_relaxed);
    }
}

void ebb_central_dissolve(uint32_t class, void **blocks, size_t count) {
    struct list surplus = {0};
    if (is_run_class(class))
        dissolve_runs(blocks, count);
    while (count > 0 && !is_run_class(class))
        count = dissolve_at(home_of(blocks[0]), class, blocks, count, &surplus);
    ebb_pages_give_all(&surplus);
}

bool ebb_central_has_room(uint8_t shard, uint32_t class) {
    return queue_length(&central_of(shard, class)->queue) < MAX_QUEUE_LENGTH;
}

void ebb_central_send(uint8_t shard, uint32_t class, struct batch *batch) {
    struct central *const central = central_of(shard, class);
    ebb_add_shared(&central->sent, batch_weight(batch));
    ebb_queue_push(&central->queue, batch);
}

static void drain_queue(struct central *central, uint32_t class, struct sweep *sweep) {
    /* Bounded, since other threads may keep pushing. Each can overshoot the length by a batch. */
    for (size_t i = 0; i < KIB; i++) {
        lock_acquire(&central->lock, RANK_CLASS);
        struct batch *const batch = receive(central);
        const bool was_last = ebb_queue_is_empty(&central->queue);
        lock_release(&central->lock, RANK_CLASS);
        if (!batch)
            return;
        void *carrier = batch;
        sweep_spend(sweep, batch->count * COST_OF_BLOCK);
        ebb_central_dissolve(class, batch->blocks, batch->count);
        ebb_central_dissolve(BATCH_CLASS, &carrier, 1);
        if (was_last)
            return;
    }
}

void ebb_central_drain_class(uint32_t class) {
    const uint32_t shards = shard_count();
    for (uint32_t shard = 0; shards > 1 && shard < shards; shard++)
        drain_queue(central_of(shard, class), class, &(struct sweep){0});
}

void ebb_central_drain_queues(uint32_t shard, struct sweep *sweep) {
    sweep_spend(sweep, BATCH_CLASS * COST_OF_BLOCK);
    for (uint32_t class = 0; shard_count() > 1 && class < BATCH_CLASS; class ++)
        if (!ebb_queue_is_empty(&central_of(shard, class)->queue))
            drain_queue(central_of(shard, class), class, sweep);
}

static struct central *lock_home(const struct chunk *chunk, bool may_wait) {
    for (;;) {
        const uint8_t home = chunk_home(chunk);
        struct central *const central = central_of(home, chunk->class);
        if (may_wait)
            lock_acquire(&central->lock, RANK_CLASS);
        else if (!lock_try(&central->lock, RANK_CLASS))
            return NULL;
        if (chunk_home(chunk) == home)
            return central;
        lock_release(&central->lock, RANK_CLASS);
    }
}

bool ebb_central_is_free(const void *block, bool may_wait) {
    const struct chunk *const chunk = map_chunk(block);
    if (!chunk || chunk_index(chunk, block) >= chunk->blocks)
        return true;
    struct central *const central = lock_home(chunk, may_wait);
    if (!central)
        return false;
    const bool is_free = chunk_is_free(chunk, chunk_index(chunk, block));
    lock_release(&central->lock, RANK_CLASS);
    return is_free;
}

size_t ebb_central_blocks_beside(const void *block) {
    const struct chunk *const chunk = map_chunk(block);
    if (!chunk)
        return 0;
    struct central *const central = lock_home(chunk, true);
    const size_t out = (size_t)chunk->blocks - chunk->free;
    lock_release(&central->lock, RANK_CLASS);
    return excess(out, 1);
}

void *ebb_central_find_denser(const void *block) {
    struct chunk *const chunk = map_chunk(block);
    struct central *const central = lock_home(chunk, true);
    void *found = NULL;
    if (chunk->list < FULLNESS_LISTS && chunk->free * DEFRAG_SHARE >= chunk->blocks) {
        /* One target fills up at a time, so repeated passes come to an end. */
        struct chunk *const target = fullest(central);
        if (target->free > chunk->free) {
            list_remove(&central->partial[chunk->list], &chunk->link);
            list_push_front(&central->partial[chunk->list], &chunk->link);
        } else if (target != chunk && (!target->absent || affordable_blocks(chunk->class) > 0)) {
            take_from(central, target, &found + 1, 1);
        }
    }
    lock_release(&central->lock, RANK_CLASS);
    return found;
}
