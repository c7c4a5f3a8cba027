/* Purges the free pages inside chunks that are still in use.
 *
 * A chunk joins its class's aging list when a quarter of it is free. If no refill has used it by
 * the time that it is old, it leaves the lists while its pages are purged outside the lock.
 * Blocks can still be freed into it meanwhile, but none is handed out.
 */
#include "central/shard.h"
#include "os/kernel.h"
#include "pages/usage.h"

/* Purges the ranges in `pages` that are partly resident. Returns the pages that are now absent. */
static uint64_t purge_ranges(const struct run *run, uint64_t pages, uint64_t absent,
                             struct sweep *sweep) {
    const size_t step = ebb_kernel_page_size() / PAGE_BYTES;
    /* A chunk may start in the middle of a kernel page. */
    const size_t skew = (uintptr_t)run->start / PAGE_BYTES % step;
    while (pages) {
        const uint32_t low = lowest_bit(pages);
        const uint64_t beyond = ~(pages >> low);
        const uint32_t high = beyond ? low + lowest_bit(beyond) : 64;
        pages &= ~bit_range(low, high - low);
        const size_t first = align_up(skew + low, step) - skew;
        const size_t end = max_size(align_down(skew + high, step), skew) - skew;
        const uint64_t range =
            first < end ? bit_range((uint32_t)first, (uint32_t)(end - first)) : 0;
        const size_t bytes = count_bits(range & ~absent) * PAGE_BYTES;
        if (bytes > 0 && ebb_pages_purge_inside(run, run->start + first * PAGE_BYTES,
                                                (end - first) * PAGE_BYTES)) {
            ebb_usage_note_returned(bytes);
            sweep_note_purged(sweep, bytes);
            absent |= range;
        }
    }
    return absent;
}

/* Drops the class's lock and takes it again. */
static void purge_chunk(struct central *central, struct chunk *chunk, struct sweep *sweep,
                        struct list *surplus) {
    const uint64_t pages = ebb_chunk_free_pages(chunk);
    const uint16_t free = chunk->free;
    uint64_t absent = chunk->absent;
    if (pages & ~absent) {
        ebb_central_unlist(central, chunk);
        chunk->list = LIST_PURGING;
        chunk->relist_at = UINT16_MAX;
        lock_release(&central->lock, RANK_CLASS);
        shake();
        absent = purge_ranges(chunk->run, pages, absent, sweep);
        lock_acquire(&central->lock, RANK_CLASS);
        chunk->absent = absent;
        const bool changed = chunk->free != free;
        ebb_central_relist(central, chunk, surplus);
        sweep->pending |= changed;
        if (changed)
            return;
    }
    list_remove(&central->aging, &chunk->aging_link);
    chunk->is_aging = false;
    /* The next block to be freed starts it aging again. */
    chunk->relist_at = (uint16_t)(free + 1);
}

static void requeue(struct central *central, struct chunk *chunk) {
    list_remove(&central->aging, &chunk->aging_link);
    chunk->is_aging = false;
    ebb_central_start_aging(central, chunk);
}

static void sweep_class(struct central *central, struct sweep *sweep) {
    struct list surplus = {0};
    lock_acquire(&central->lock, RANK_CLASS);
    for (size_t list = 0; sweep->reach == REACH_ALL && list < FULLNESS_LISTS; list++)
        LIST_EACH (at, &central->partial[list])
            ebb_central_start_aging(central, chunk_of(at));
    /* Bounded, since other threads may keep the list from emptying. */
    for (size_t turns = central->chunks; turns > 0 && central->aging.first; turns--) {
        struct chunk *const chunk = CONTAINER_OF(central->aging.first, struct chunk, aging_link);
        if (age_of(chunk->queued_at) < sweep->min_age)
            break;
        if (chunk->list == LIST_NONE || (chunk->list == 0 && sweep->reach != REACH_ALL)) {
            list_remove(&central->aging, &chunk->aging_link);
            chunk->is_aging = false;
        } else if (age_of(chunk->used_at) < sweep->min_age) {
            requeue(central, chunk);
        } else {
            purge_chunk(central, chunk, sweep, &surplus);
        }
    }
    sweep->pending |= central->aging.first != NULL;
    lock_release(&central->lock, RANK_CLASS);
    ebb_pages_give_all(&surplus);
}

void ebb_central_sweep(struct sweep *sweep) {
    const uint32_t shards = ebb_shard_count();
    for (uint32_t i = 0; i < shards * CLASSES; i++) {
        struct central *const central = central_of(i / CLASSES, i % CLASSES);
        if (load_count(&central->blocks) > 0)
            sweep_class(central, sweep);
    }
}
