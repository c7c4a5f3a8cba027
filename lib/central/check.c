/* Validates the shards' lists against the chunks that the page heaps have. */
#include "central/central.h"

/* What the walk over all runs finds for each class, less what the lists have. */
struct census {
    size_t chunks, chunk_bytes, blocks, free_blocks, listed, aging;
};

static struct census *census_of(struct census *all, uint32_t class) {
    return &all[class == MIXED ? CLASSES : class];
}

static bool count_run(const struct run *run, void *context) {
    if (!run->is_chunk)
        return SOUND(map_run(run_block(run)) == run, run->start);
    const struct chunk *const chunk = map_chunk(run->start);
    if (!SOUND(chunk && &chunk->run == run, run->start) || !ebb_chunk_check(chunk))
        return false;
    struct census *const census = census_of(context, list_of(chunk));
    census->chunks++;
    census->chunk_bytes += run->size;
    census->blocks += chunk->capacity;
    census->free_blocks += chunk->free;
    census->listed += chunk->list < LIST_NONE;
    census->aging += chunk->is_aging;
    return chunk_pieces(chunk) ||
           SOUND(chunk->free < chunk->relist_at + (chunk->free == chunk->blocks) &&
                     (chunk->free == 0) == (chunk->list == LIST_NONE),
                 run->start);
}

static bool check_lists(struct shard *shard, uint32_t class, struct census *census) {
    const struct central *const central = central_of(shard, class);
    const struct list *const lists = class == MIXED ? shard->holes : central->partial;
    for (size_t list = 0; list < (class == MIXED ? PROGRAM_CLASSES : FULLNESS_LISTS); list++) {
        LIST_EACH (at, &lists[list]) {
            const struct chunk *const chunk = chunk_of(at);
            const size_t quarter = min_size((size_t)chunk->free * FULLNESS_LISTS / chunk->capacity,
                                            FULLNESS_LISTS - 1);
            if (!SOUND(list_link_is_sound(&lists[list], at), chunk->first) ||
                !SOUND(list_of(chunk) == class && run_home(&chunk->run) == shard->home,
                       chunk->first) ||
                !SOUND(chunk->list == list && (class == MIXED || quarter == list), chunk->first))
                return false;
            census->listed--;
        }
    }
    LIST_EACH (at, &central->aging) {
        if (!SOUND(list_link_is_sound(&central->aging, at), central) ||
            !SOUND(CONTAINER_OF(at, struct chunk, aging_link)->is_aging, central))
            return false;
        census->aging--;
    }
    census->chunks -= load_count(&central->chunks);
    census->chunk_bytes -= load_count(&central->chunk_bytes);
    census->blocks -= load_count(&central->blocks);
    census->free_blocks -= load_count(&central->free_blocks);
    return true;
}

bool ebb_central_check(void) {
    struct census all[CLASSES + 1] = {0};
    ebb_shards_lock();
    bool sound = ebb_pages_check(count_run, all);
    EACH_HOME (home)
        EACH_LIST (class, ebb_shards[home])
            sound = sound && check_lists(ebb_shards[home], class, census_of(all, class));
    for (const struct census *left = all; sound && left < all + COUNT_OF(all); left++) {
        sound =
            SOUND(left->chunks == 0 && left->chunk_bytes == 0 && left->blocks == 0,
                  ebb_shards[0]) &&
            SOUND(left->free_blocks == 0 && left->listed == 0 && left->aging == 0, ebb_shards[0]);
        if (!sound)
            ebb_say("ebbmalloc: that is in the class of %zu bytes",
                    size_in_list(left == all + CLASSES ? MIXED : (uint32_t)(left - all)));
    }
    ebb_shards_unlock();
    return sound;
}
