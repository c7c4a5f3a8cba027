/* Purges the free pages inside chunks that are still in use.
 *
 * A chunk joins the aging list when a quarter of it is free. When a sweep comes to it, it leaves
 * its lists while its pages are purged outside the lock. Blocks can still be freed into it
 * meanwhile, but none is handed out.
 */
#include "central/heaps.h"
#include "central/lists.h"

/* Purges the rows of `pages` that are partly resident. Returns the pages that are now absent. */
static uint64_t purge_rows(const struct chunk *chunk, uint64_t pages, uint64_t absent,
                           uint32_t freed_at, struct sweep *sweep) {
    while (pages) {
        const struct bit_row row = take_lowest_row(&pages);
        if (!(bit_range(row.first, row.count) & ~absent))
            continue;
        const struct extent gone = ebb_pages_purge_held(
            chunk->run.region,
            (struct extent){chunk->run.start + row.first * PAGE_BYTES, row.count * PAGE_BYTES},
            false);
        const uint64_t more =
            gone.size ? pages_between(chunk, gone.start, gone.start + gone.size - 1) & ~absent : 0;
        if (more)
            ebb_usage_note_returned(count_bits(more) * PAGE_BYTES, freed_at);
        sweep_note_step(sweep, count_bits(more) * PAGE_BYTES);
        absent |= more;
    }
    return absent;
}

/* Drops the lock and takes it again. */
static void purge_chunk(struct shard *shard, struct chunk *chunk, struct sweep *sweep,
                        struct list *empty) {
    struct lock *const lock = lock_of(shard, list_of(chunk));
    uint64_t pages = ebb_chunk_free_pages(chunk);
    pages &= sweep->too_little >= PAGE_BYTES ? pages << 1 | pages >> 1 : pages;
    const uint16_t free = chunk->free;
    const uint32_t list = chunk->list, freed_at = chunk->queued_at;
    uint64_t absent = chunk->run.absent;
    if (free < chunk->capacity && pages & ~absent) {
        ebb_chunk_shut(chunk, pages & ~absent);
        ebb_lists_move(shard, chunk, LIST_PURGING);
        chunk->relist_at = UINT16_MAX;
        lock_release(lock, RANK_CLASS);
        shake();
        absent = purge_rows(chunk, pages, absent, freed_at, sweep);
        lock_acquire(lock, RANK_CLASS);
        chunk->run.absent = absent;
        ebb_lists_move(shard, chunk, list);
    }
    if (chunk->free == free && free < chunk->capacity) {
        chunk->relist_at = (uint16_t)(free + 1);
        return;
    }
    ebb_lists_set_aging(shard, chunk, true);
    ebb_lists_relist(shard, chunk, empty);
}

static void age_all(struct shard *shard, uint32_t class) {
    const struct list *const lists = class == MIXED ? shard->holes : shard->classes[class].partial;
    for (size_t list = 0; list < (class == MIXED ? PROGRAM_CLASSES : FULLNESS_LISTS); list++)
        LIST_EACH (at, &lists[list])
            if (!chunk_of(at)->is_aging)
                ebb_lists_set_aging(shard, chunk_of(at), true);
}

/* It goes round the list once at most, however fast other threads add to it. */
static void sweep_list(struct shard *shard, uint32_t class, struct sweep *sweep) {
    struct central *const central = central_of(shard, class);
    struct list empty = {0};
    lock_acquire(lock_of(shard, class), RANK_CLASS);
    if (sweep->reach == REACH_ALL && sweep->min_age == 0)
        age_all(shard, class);
    for (size_t left = central->aging_chunks;
         left > 0 && central->aging.first && sweep_goes_on(sweep); left--) {
        struct chunk *const chunk = CONTAINER_OF(central->aging.first, struct chunk, aging_link);
        if (age_of(chunk->queued_at) < sweep->min_age)
            break;
        const bool is_worthwhile =
            chunk->list < LIST_NONE && (chunk->list > 0 || sweep->reach == REACH_ALL);
        ebb_lists_set_aging(shard, chunk, is_worthwhile && age_of(chunk->used_at) < sweep->min_age);
        if (is_worthwhile && !chunk->is_aging)
            purge_chunk(shard, chunk, sweep, &empty);
        if (left % 64 == 0)
            sweep_note_step(sweep, 0);
    }
    sweep->pending |= sweep->goal > 0 && (central->aging.first || empty.first);
    lock_release(lock_of(shard, class), RANK_CLASS);
    ebb_runs_give_all(&empty);
}

void ebb_central_sweep(uint32_t home, struct sweep *sweep) {
    struct shard *const shard = ebb_shards[home];
    struct ebb_heap *const heap = heap_at(home);
    if (heap && load_count(&heap->held) == 0)
        return;
    if (heap)
        lock_acquire(&heap->lock, RANK_HEAP);
    EACH_LIST (class, shard)
        if (sweep_goes_on(sweep) && load_count(&central_of(shard, class)->free_blocks) > 0)
            sweep_list(shard, class, sweep);
    if (heap)
        lock_release(&heap->lock, RANK_HEAP);
}
