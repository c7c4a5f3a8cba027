/* Purges the free pages inside chunks that are still in use.
 *
 * A chunk joins the aging list of its class when a quarter of it is free. When a sweep comes to it,
 * it leaves the lists of fullness while its pages are purged outside the lock. Blocks can still be
 * freed into it meanwhile, but none is handed out.
 *
 * A chunk's `swept_in` is twice the number of the last pass that saw it, plus one if that purged
 * it.
 */
#include "central/shard.h"
#include "os/kernel.h"

void ebb_central_set_aging(struct central *central, struct chunk *chunk, bool is_aging) {
    if (chunk->is_aging)
        list_remove(&central->aging, &chunk->aging_link);
    central->aging_chunks += (uint32_t)is_aging - chunk->is_aging;
    chunk->is_aging = is_aging;
    if (!is_aging)
        return;
    chunk->queued_at = heap_time();
    list_push_back(&central->aging, &chunk->aging_link);
}

/* Purges the ranges in `pages` that are partly resident. Returns the pages that are now absent. */
static uint64_t purge_ranges(const struct run *run, uint64_t pages, uint64_t absent,
                             struct sweep *sweep) {
    const size_t step = ebb_kernel_page_size() / PAGE_BYTES;
    /* A chunk may start in the middle of a kernel page. */
    const size_t skew = (uintptr_t)run->start / PAGE_BYTES % step;
    while (pages) {
        const struct bit_row row = take_lowest_row(&pages);
        const size_t first = align_up(skew + row.first, step) - skew;
        const size_t end = excess(align_down(skew + row.first + row.count, step), skew);
        const uint64_t range =
            first < end ? bit_range((uint32_t)first, (uint32_t)(end - first)) : 0;
        const size_t bytes = count_bits(range & ~absent) * PAGE_BYTES;
        if (bytes > 0 && ebb_pages_purge_inside(run, run->start + first * PAGE_BYTES,
                                                (end - first) * PAGE_BYTES, sweep)) {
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
    sweep_spend(sweep, (chunk->run->size / PAGE_BYTES + free / 4) * COST_OF_BLOCK);
    if (pages & ~absent) {
        ebb_chunk_note_holes(chunk, pages & ~(absent & chunk->untagged));
        const bool is_sound = ebb_chunk_untag(chunk, pages);
        ebb_central_unlist(central, chunk);
        chunk->list = LIST_PURGING;
        chunk->relist_at = UINT16_MAX;
        lock_release(&central->lock, RANK_CLASS);
        shake();
        absent = purge_ranges(chunk->run, is_sound ? pages : 0, absent, sweep);
        lock_acquire(&central->lock, RANK_CLASS);
        chunk->absent = absent;
        const bool changed = chunk->free != free;
        if (changed)
            ebb_central_set_aging(central, chunk, true);
        ebb_central_relist(central, chunk, surplus);
        if (changed)
            return;
    }
    ebb_central_set_aging(central, chunk, false);
    chunk->relist_at = (uint16_t)(free + 1);
}

static struct chunk *oldest(const struct central *central) {
    struct link *const link = central->aging.first;
    return link ? CONTAINER_OF(link, struct chunk, aging_link) : NULL;
}

/* Turns each list once, so that it can stop anywhere and ends in its old order. */
static bool age_all(struct central *central, struct sweep *sweep) {
    for (struct list *list = central->partial; list < central->partial + FULLNESS_LISTS; list++) {
        while (list->first && (chunk_of(list->first)->swept_in | 1) != 2 * sweep->pass + 1) {
            struct chunk *const chunk = chunk_of(list->first);
            if (!sweep_spend(sweep, COST_OF_LOOK))
                return false;
            chunk->swept_in = 2 * sweep->pass;
            list_remove(list, &chunk->link);
            list_push_back(list, &chunk->link);
            if (!chunk->is_aging)
                ebb_central_set_aging(central, chunk, true);
        }
    }
    return true;
}

static bool sweep_old(struct central *central, struct sweep *sweep, struct list *surplus) {
    for (struct chunk *chunk = NULL; sweep->goal > 0 && (chunk = oldest(central));) {
        if (age_of(chunk->queued_at) < sweep->min_age || chunk->swept_in == 2 * sweep->pass + 1)
            break;
        if (!sweep_spend(sweep, COST_OF_LOOK))
            return false;
        chunk->swept_in = 2 * sweep->pass + 1;
        if (chunk->list == LIST_NONE || (chunk->list == 0 && sweep->reach != REACH_ALL))
            ebb_central_set_aging(central, chunk, false);
        else if (age_of(chunk->used_at) < sweep->min_age)
            ebb_central_set_aging(central, chunk, true);
        else
            purge_chunk(central, chunk, sweep, surplus);
    }
    return true;
}

bool ebb_central_sweep(uint32_t shard, uint32_t class, struct sweep *sweep) {
    struct central *const central = central_of(shard, class);
    struct list surplus = {0};
    if (load_count(&central->blocks) == 0)
        return true;
    sweep_spend(sweep, COST_OF_LOOK);
    lock_acquire(&central->lock, RANK_CLASS);
    const bool is_done =
        (sweep->reach != REACH_ALL || sweep->min_age > 0 || age_all(central, sweep)) &&
        sweep_old(central, sweep, &surplus);
    sweep->pending |= is_done && sweep->goal > 0 && oldest(central);
    lock_release(&central->lock, RANK_CLASS);
    ebb_pages_give_all(&surplus);
    return is_done;
}
