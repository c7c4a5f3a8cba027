/* Totals over all shards, and their validation. */
#include "base/fault.h"
#include "central/shard.h"

/* So many chunks of the aging list stand for all that are in it. */
#define CHUNKS_SAMPLED 32

struct class_totals ebb_central_totals(uint32_t class) {
    struct class_totals totals = {0};
    const uint32_t shards = shard_count();
    for (uint32_t shard = 0; shard < shards; shard++) {
        const struct central *const central = central_of(shard, class);
        const size_t received = load_count(&central->received);
        const size_t waiting = load_count(&central->sent) - received;
        totals.chunks += load_count(&central->chunks);
        totals.chunk_bytes += load_count(&central->chunk_bytes);
        totals.blocks += load_count(&central->blocks);
        totals.free_blocks += load_count(&central->free_blocks);
        totals.refills += load_count(&central->refills);
        totals.batches += load_count(&central->batches);
        /* The two were read at different moments. */
        if (waiting <= SIZE_MAX / 2) {
            totals.queued_blocks += waiting % BATCH_WEIGHT;
            totals.batches += waiting / BATCH_WEIGHT;
        }
    }
    return totals;
}

size_t ebb_central_blocks_out(uint32_t shard, uint32_t class) {
    const struct central *const central = central_of(shard, class);
    return excess(load_count(&central->blocks), load_count(&central->free_blocks));
}

struct spare_totals ebb_central_spares(void) {
    struct spare_totals totals = {0};
    for (uint32_t shard = 0; shard < shard_count(); shard++) {
        totals.bytes += load_count(&ebb_shards[shard]->spares.bytes);
        totals.padding += load_count(&ebb_shards[shard]->spares.padding);
        totals.resident += load_count(&ebb_shards[shard]->spares.resident);
    }
    return totals;
}

size_t ebb_central_free_bytes(uint32_t shard) {
    size_t bytes = 0;
    for (uint32_t class = 0; class < CLASSES; class ++) {
        const struct size_class *const info = &ebb_classes[class];
        /* One chunk's worth is what any class in use has at hand. */
        bytes +=
            excess(load_count(&central_of(shard, class)->free_blocks), info->blocks[CHUNK_LONG]) *
            info->size;
    }
    return bytes;
}

static size_t purgeable_in(const struct central *central) {
    size_t pages = 0, seen = 0;
    for (struct link *at = central->aging.first; at && seen < CHUNKS_SAMPLED;
         at = at->next, seen++) {
        const struct chunk *const chunk = CONTAINER_OF(at, struct chunk, aging_link);
        pages += count_bits(ebb_chunk_free_pages(chunk) & ~chunk->absent);
    }
    return seen > 0 ? pages * PAGE_BYTES * central->aging_chunks / seen : 0;
}

size_t ebb_central_purgeable_bytes(uint32_t class) {
    size_t bytes = 0;
    const uint32_t shards = shard_count();
    for (uint32_t shard = 0; shard < shards; shard++) {
        struct central *const central = central_of(shard, class);
        if (load_count(&central->free_blocks) == 0 || !lock_try(&central->lock, RANK_CLASS))
            continue;
        bytes += purgeable_in(central);
        lock_release(&central->lock, RANK_CLASS);
    }
    return bytes;
}

/* What the walk over all runs finds, class by class, to set against the lists. */
struct census {
    struct {
        size_t chunks, chunk_bytes, blocks, free_blocks, listed, aging;
    } classes[CLASSES];
};

static bool check_binned(const struct run *run) {
    const struct unit *const unit = map_unit(run->start);
    const uint32_t class = class_of_size(run->size - PAGE_BYTES);
    return SOUND(unit->class == class && unit_bin(unit) == BIN_OFFSET(class), run->start) &&
           SOUND(unit_starts_block(unit, 1, run_block(run)), run->start);
}

static bool count_run(const struct run *run, void *context) {
    if (run->use == RUN_BLOCK)
        return SOUND(map_run(run_block(run)) == run, run->start) &&
               (!run_is_binned(run) || check_binned(run));
    if (run->use == RUN_SPARE)
        return SOUND(!run_is_binned(run), run->start);
    const struct chunk *const chunk = map_chunk(run->start);
    if (!SOUND(chunk && chunk->run == run, run->start) || !ebb_chunk_check(chunk))
        return false;
    struct census *const census = context;
    census->classes[chunk->class].chunks++;
    census->classes[chunk->class].chunk_bytes += run->size;
    census->classes[chunk->class].blocks += chunk->blocks;
    census->classes[chunk->class].free_blocks += chunk->free;
    census->classes[chunk->class].listed += chunk->free > 0;
    census->classes[chunk->class].aging += chunk->is_aging;
    return SOUND(chunk->free < chunk->relist_at, run->start);
}

static bool check_lists(uint32_t shard, uint32_t class, struct census *census) {
    const struct central *const central = central_of(shard, class);
    for (size_t list = 0; list < FULLNESS_LISTS; list++) {
        LIST_EACH (at, &central->partial[list]) {
            const struct chunk *const chunk = chunk_of(at);
            const size_t quarter = (size_t)chunk->free * FULLNESS_LISTS / chunk->blocks;
            if (!SOUND(list_link_is_sound(&central->partial[list], at), chunk->first) ||
                !SOUND(chunk->class == class && chunk_home(chunk) == shard, chunk->first) ||
                !SOUND(chunk->list == list && quarter == list && chunk->free > 0, chunk->first))
                return false;
            census->classes[class].listed--;
        }
    }
    LIST_EACH (at, &central->aging) {
        if (!SOUND(list_link_is_sound(&central->aging, at), central) ||
            !SOUND(CONTAINER_OF(at, struct chunk, aging_link)->is_aging, central))
            return false;
        census->classes[class].aging--;
    }
    census->classes[class].chunks -= load_count(&central->chunks);
    census->classes[class].chunk_bytes -= load_count(&central->chunk_bytes);
    census->classes[class].blocks -= load_count(&central->blocks);
    census->classes[class].free_blocks -= load_count(&central->free_blocks);
    return true;
}

static bool check_class(uint32_t class, uint32_t shards, struct census *census) {
    for (uint32_t shard = 0; shard < shards; shard++)
        if (!check_lists(shard, class, census))
            return false;
    const void *const where = central_of(0, class);
    return SOUND(census->classes[class].chunks == 0, where) &&
           SOUND(census->classes[class].chunk_bytes == 0, where) &&
           SOUND(census->classes[class].blocks == 0, where) &&
           SOUND(census->classes[class].free_blocks == 0, where) &&
           SOUND(census->classes[class].listed == 0, where) &&
           SOUND(census->classes[class].aging == 0, where);
}

bool ebb_central_check(void) {
    struct census census = {0};
    const uint32_t shards = ebb_shards_lock();
    bool sound = ebb_pages_check(count_run, &census);
    for (uint32_t class = 0; sound && class < CLASSES; class ++) {
        sound = check_class(class, shards, &census);
        if (!sound)
            ebb_say("ebbmalloc: that is in the class of %u bytes", ebb_classes[class].size);
    }
    for (uint32_t shard = 0; sound && shard < shards; shard++)
        sound = ebb_spares_check(&ebb_shards[shard]->spares);
    ebb_shards_unlock(shards);
    return sound;
}
