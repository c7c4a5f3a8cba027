#include "central/shard.h"

struct shard *ebb_shards[MAX_SHARDS];

static void open_queues(uint32_t shard) {
    for (uint32_t class = 0; class < CLASSES; class ++) {
        struct central *const central = central_of(shard, class);
        lock_acquire(&central->lock, RANK_CLASS);
        ebb_queue_init(&central->queue);
        lock_release(&central->lock, RANK_CLASS);
    }
}

/* A shard's central lists, and its page heaps after them. */
#define SHARD_BYTES (sizeof(struct shard) + PAGE_HEAPS_BYTES)

/* Release and acquire show a sanitizer that it was mapped. */
static _Atomic(void *) prepared;

void ebb_shard_prepare(uint32_t shard) {
    void *const fresh =
        shard >= FIRST_SHARDS && !atomic_load_explicit(&prepared, memory_order_relaxed)
            ? ebb_metadata_map(SHARD_BYTES, 0)
            : NULL;
    void *const other =
        fresh ? atomic_exchange_explicit(&prepared, fresh, memory_order_acq_rel) : NULL;
    if (other)
        ebb_metadata_unmap(other, SHARD_BYTES);
}

/* The first has no use for its queues until there is a second, which spares a short process their
 * pages. */
bool ebb_shards_open(uint32_t shard) {
    static COLD_DATA struct {
        struct shard shard;
        char heaps[PAGE_HEAPS_BYTES];
    } first[FIRST_SHARDS];
    for (uint32_t next = shard_count(); next <= shard; next++) {
        ebb_shards[next] = next < FIRST_SHARDS
                               ? &first[next].shard
                               : atomic_exchange_explicit(&prepared, NULL, memory_order_acquire);
        if (!ebb_shards[next])
            return false;
        ebb_pages_open(next, ebb_shards[next] + 1);
        for (uint32_t opened = next == 1 ? 0 : next; next > 0 && opened <= next; opened++)
            open_queues(opened);
        /* Release pairs with the acquire in shard_count. */
        atomic_store_explicit(&ebb_usage.shards, next + 1, memory_order_release);
    }
    return true;
}

bool ebb_shard_is_crowded(uint32_t shard) {
    struct contention *const contention = &ebb_shards[shard]->contention;
    return is_contended(contention) &&
           atomic_exchange_explicit(&contention->contended_at, 0, memory_order_relaxed);
}

void ebb_shard_lock_sweeps(uint32_t shard) {
    lock_acquire(&ebb_shards[shard]->sweeping, RANK_SWEEP);
}

bool ebb_shard_try_sweeps(uint32_t shard) {
    return lock_try(&ebb_shards[shard]->sweeping, RANK_SWEEP);
}

void ebb_shard_unlock_sweeps(uint32_t shard) {
    lock_release(&ebb_shards[shard]->sweeping, RANK_SWEEP);
}

/* Two locks of one rank are otherwise only tried, so taking them in this order cannot deadlock. */
uint32_t ebb_shards_lock(void) {
    const uint32_t count = shard_count();
    for (uint32_t shard = 0; shard < count; shard++)
        lock_acquire_sibling(&ebb_shards[shard]->sweeping, RANK_SWEEP);
    for (uint32_t i = 0; i < count * CLASSES; i++)
        lock_acquire_sibling(&central_of(i / CLASSES, i % CLASSES)->lock, RANK_CLASS);
    for (uint32_t shard = 0; shard < count; shard++)
        lock_acquire_sibling(&ebb_shards[shard]->spares.lock, RANK_SHARD);
    return count;
}

void ebb_shards_unlock(uint32_t count) {
    for (uint32_t shard = 0; shard < count; shard++)
        lock_release(&ebb_shards[shard]->spares.lock, RANK_SHARD);
    for (uint32_t i = 0; i < count * CLASSES; i++)
        lock_release(&central_of(i / CLASSES, i % CLASSES)->lock, RANK_CLASS);
    for (uint32_t shard = 0; shard < count; shard++)
        ebb_shard_unlock_sweeps(shard);
}
