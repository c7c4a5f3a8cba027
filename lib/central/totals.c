/* Sums over a home's lists. */
#include "central/central.h"

/* So many chunks of the aging list stand for all that are in it. */
#define CHUNKS_SAMPLED 32

static void add_inbox(const struct inbox *inbox, struct class_totals *totals) {
    const size_t received = load_count(&inbox->received);
    const size_t waiting = load_count(&inbox->sent) - received;
    totals->batches += load_count(&inbox->batches);
    /* The two were read at different moments. */
    if (waiting <= SIZE_MAX / 2) {
        totals->queued_blocks += waiting % BATCH_WEIGHT;
        totals->batches += waiting / BATCH_WEIGHT;
    }
}

void ebb_central_add_totals(uint32_t home, uint32_t first, size_t count,
                            struct class_totals *totals) {
    const struct shard *const shard = ebb_shards[home];
    for (size_t i = 0; i < count; i++, totals++) {
        const uint32_t class = first + (uint32_t)i;
        const struct central *const central = &shard->classes[class];
        totals->blocks += class < PROGRAM_CLASSES ? load_count(&shard->strays[class]) : 0;
        totals->refills += class == 0 ? load_count(&shard->mixed.refills) : 0;
        if (!is_named(home))
            add_inbox(&shard->inboxes[class], totals);
        if (is_named(home) && !is_class_used(shard, class))
            continue;
        totals->chunks += load_count(&central->chunks);
        totals->blocks += load_count(&central->blocks);
        totals->free_blocks += load_count(&central->free_blocks);
        totals->refills += load_count(&central->refills);
    }
}

size_t ebb_central_blocks_out(uint32_t home, uint32_t class) {
    struct class_totals totals = {0};
    ebb_central_add_totals(home, class, 1, &totals);
    return excess(totals.blocks, totals.free_blocks);
}

size_t ebb_central_free_bytes(uint32_t home) {
    struct shard *const shard = ebb_shards[home];
    size_t bytes = 0;
    EACH_LIST (class, shard)
        bytes += size_in_list(class) *
                 excess(load_count(&central_of(shard, class)->free_blocks),
                        class == MIXED ? 0 : ebb_classes[class].blocks[CHUNK_LONG]);
    return bytes;
}

static size_t purgeable_in(const struct central *central) {
    size_t pages = 0, seen = 0;
    for (struct link *at = central->aging.first; at && seen < CHUNKS_SAMPLED;
         at = at->next, seen++) {
        const struct chunk *const chunk = CONTAINER_OF(at, struct chunk, aging_link);
        pages += count_bits(ebb_chunk_free_pages(chunk) & ~chunk->run.absent);
    }
    return seen > 0 ? pages * PAGE_BYTES * central->aging_chunks / seen : 0;
}

size_t ebb_central_purgeable_bytes(uint32_t home) {
    struct shard *const shard = ebb_shards[home];
    size_t bytes = 0;
    EACH_LIST (class, shard) {
        if (load_count(&central_of(shard, class)->free_blocks) == 0 ||
            !lock_try(lock_of(shard, class), RANK_CLASS))
            continue;
        bytes += purgeable_in(central_of(shard, class));
        lock_release(lock_of(shard, class), RANK_CLASS);
    }
    return bytes;
}
