#include "central/shard.h"

COLD_DATA struct shard *ebb_shards[MAX_HOMES];
_Atomic uint32_t ebb_named_heaps;

static void open_queues(struct shard *shard) {
    for (uint32_t class = 0; class < CLASSES; class ++) {
        lock_acquire(lock_of(shard, class), RANK_CLASS);
        ebb_queue_init(&shard->inboxes[class].queue);
        lock_release(lock_of(shard, class), RANK_CLASS);
    }
}

/* Release and acquire show a sanitizer that it was mapped. */
static _Atomic(void *) prepared;

void ebb_shard_prepare(uint32_t shard) {
    void *const fresh =
        shard >= FIRST_SHARDS && !atomic_load_explicit(&prepared, memory_order_relaxed)
            ? ebb_metadata_map(sizeof(struct shard), 0)
            : NULL;
    void *const other =
        fresh ? atomic_exchange_explicit(&prepared, fresh, memory_order_acq_rel) : NULL;
    if (other)
        ebb_metadata_unmap(other, sizeof(struct shard));
}

/* The first has no use for its queues until there is a second, which spares a short process their
 * pages. */
bool ebb_shards_open(uint32_t shard) {
    static COLD_DATA struct shard first[FIRST_SHARDS];
    for (uint32_t next = shard_count(); next <= shard; next++) {
        ebb_shards[next] = next < FIRST_SHARDS
                               ? &first[next]
                               : atomic_exchange_explicit(&prepared, NULL, memory_order_acquire);
        if (!ebb_shards[next])
            return false;
        ebb_shards[next]->home = (uint16_t)next;
        for (uint32_t opened = next == 1 ? 0 : next; next > 0 && opened <= next; opened++)
            open_queues(ebb_shards[opened]);
        ebb_pages_open(&ebb_shards[next]->pages, true);
    }
    return true;
}

/* Relaxed: the exchange only picks the caller. */
bool ebb_shard_is_crowded(uint32_t shard) {
    struct contention *const contention = &ebb_shards[shard]->contention;
    return is_contended(contention) &&
           atomic_exchange_explicit(&contention->contended_at, 0, memory_order_relaxed);
}

/* Two of these locks are otherwise only tried, so taking them in this order cannot deadlock. */
static void for_each_lock(void (*act)(struct lock *lock, enum rank rank)) {
    EACH_HOME (home) {
        act(&ebb_shards[home]->mixed.lock, RANK_CLASS);
        for (uint32_t class = 0; class < CLASSES && !is_named(home); class ++)
            act(&ebb_shards[home]->classes[class].lock, RANK_CLASS);
    }
}

static void release(struct lock *lock, enum rank rank) {
    lock_release(lock, rank);
}

void ebb_shards_lock(void) {
    for_each_lock(lock_acquire_sibling);
}

void ebb_shards_unlock(void) {
    for_each_lock(release);
}
