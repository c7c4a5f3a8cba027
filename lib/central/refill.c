/* Finds the blocks for a refill: in a waiting batch, the fullest chunks of the class, mixed chunks,
 * another shard's sparse ones, and last in a new chunk. */
#include <string.h>

#include "central/lists.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/density.h"

static struct chunk *fullest(const struct central *central) {
    for (size_t i = 0; i < FULLNESS_LISTS; i++)
        if (central->partial[i].first)
            return chunk_of(central->partial[i].first);
    return NULL;
}

/* Takes over one of the emptiest chunks of a shard that has plenty free. It asks a few, and stays
 * with one for as long as that has any. */
static struct chunk *adopt(struct shard *shard, uint32_t class) {
    const uint32_t others = is_named(shard->home) ? 0 : shard_count() - 1;
    uint32_t *const neighbour = &shard->classes[class].neighbour;
    for (size_t i = 0; i < min_size(others, NEIGHBOURS_ASKED); i++, ++*neighbour) {
        struct shard *const other =
            ebb_shards[(shard->home + 1 + *neighbour % others) % (others + 1)];
        if (!is_sparse(&other->classes[class], class) ||
            !lock_try(lock_of(other, class), RANK_CLASS))
            continue;
        struct chunk *const chunk = ebb_lists_emptiest(&other->classes[class]);
        if (chunk) {
            ebb_lists_detach(other, chunk);
            ebb_chunk_set_home(chunk, shard->home);
            ebb_lists_attach(shard, chunk);
            ebb_lists_sort(shard, chunk);
        }
        lock_release(lock_of(other, class), RANK_CLASS);
        if (chunk)
            return chunk;
    }
    return NULL;
}

static size_t note_taken(struct shard *shard, struct chunk *chunk, size_t count) {
    add_count(&shard->classes[chunk->class].free_blocks, -count);
    ebb_lists_sort(shard, chunk);
    /* The later blocks may wait in a bin. */
    if (chunk->free == 0 && chunk->is_sample) {
        chunk->is_sample = false;
        ebb_density_watch(
            band_of(ebb_classes[chunk->class].size, false),
            (struct extent){align_pointer_up(chunk->first, PAGE_BYTES), chunk->run.size / 2}, 0);
    }
    return count;
}

/* At `limit`, only free blocks on resident pages can be had. Chunks that have none go to the back,
 * and the next search goes on from there. */
static size_t scavenge(struct shard *shard, const struct refill *refill) {
    struct central *const central = &shard->classes[refill->class];
    for (size_t i = 0; i < FULLNESS_LISTS; i++, central->scavenged++) {
        struct list *const list = &central->partial[central->scavenged % FULLNESS_LISTS];
        const struct link *const last = list_last(list);
        for (struct link *link = NULL; link != last;) {
            link = list->first;
            const size_t count = ebb_chunk_take_resident(
                chunk_of(link), refill->slots + refill->count, refill->count);
            if (count > 0)
                return note_taken(shard, chunk_of(link), count);
            list_remove(list, link);
            list_push_back(list, link);
        }
    }
    return 0;
}

/* Returns how many it has stored, downwards from the end of the slots. */
static size_t take_from_class(struct shard *shard, const struct refill *refill,
                              struct request *request, bool may_adopt) {
    const uint32_t class = refill->class;
    size_t done = 0;
    ASSERT(lock_is_held(lock_of(shard, class)));
    while (done < refill->count) {
        struct chunk *chunk = fullest(&shard->classes[class]);
        if (!chunk && !(done == 0 && may_adopt && (chunk = adopt(shard, class))))
            break;
        /* Blocks on absent pages count as resident from here on, so only a few are taken. */
        const size_t most = chunk->run.absent ? min_size(affordable_blocks(class),
                                                         PAGE_BYTES / ebb_classes[class].size + 1)
                                              : SIZE_MAX;
        if (most == 0 && done == 0 && (done = scavenge(shard, refill)) == 0)
            request->refusal = REFUSED_BY_LIMIT;
        if (most == 0)
            break;
        done += note_taken(shard, chunk,
                           ebb_chunk_take(chunk, refill->slots + refill->count - done,
                                          min_size(refill->count - done, most)));
        if (most != SIZE_MAX)
            break;
    }
    return done;
}

static void add_chunk(struct shard *shard, struct refill *refill, const struct request *request,
                      struct list *empty) {
    struct chunk *const chunk = ebb_chunk_format(refill->fetched, refill->class);
    refill->fetched = NULL;
    chunk->is_sample = request->is_sample && chunk->run.absent == all_pages(chunk);
    const bool is_wanted = !refill->wants_mixed || ebb_mixed_convert(shard, chunk);
    ebb_lists_attach(shard, chunk);
    if (is_wanted)
        ebb_lists_sort(shard, chunk);
    else
        ebb_lists_retire(shard, chunk, empty);
}

static void lock_list(struct shard *shard, uint32_t class) {
    if (LIKELY(lock_try(lock_of(shard, class), RANK_CLASS)))
        return;
    ebb_note_collision(&shard->contention);
    lock_acquire(lock_of(shard, class), RANK_CLASS);
}

size_t ebb_central_refill(struct refill *refill, struct request *request) {
    struct shard *const shard = ebb_shards[request->home];
    const uint32_t class = refill->class;
    const bool is_second = refill->fetched;
    struct list empty = {0};
    size_t count = 0;
    request->refusal = REFUSED_BY_KERNEL;
    lock_list(shard, class);
    if (is_second)
        add_chunk(shard, refill, request, &empty);
    refill->batch = refill->takes_batch && !is_second ? ebb_lists_receive(shard, class) : NULL;
    if (!refill->batch && is_class_used(shard, class))
        count = take_from_class(shard, refill, request, false);
    /* Another shard's chunk brings its cache lines along, so idle pages come first. */
    if (!refill->batch && count == 0 && !is_named(shard->home) &&
        load_count(&shard->pages.idle) < MAX_CHUNK_UNITS * UNIT_BYTES)
        count = take_from_class(shard, refill, request, true);
    if (refill->batch || count > 0)
        add_count(&shard->classes[class].refills, 1);
    lock_release(lock_of(shard, class), RANK_CLASS);
    if (!refill->batch && count == 0 && class < PROGRAM_CLASSES &&
        load_count(&shard->mixed.free_blocks) > 0) {
        lock_list(shard, MIXED);
        count = ebb_mixed_take(shard, class, refill->slots + refill->count, refill->count);
        add_count(&shard->mixed.refills, count > 0);
        lock_release(&shard->mixed.lock, RANK_CLASS);
    }
    if (count > 0 && count < refill->count)
        memmove(refill->slots, refill->slots + refill->count - count,
                count * sizeof *refill->slots);
    else if (is_second && count == 0 && affordable_blocks(class) == 0)
        request->refusal = REFUSED_BY_LIMIT;
    ebb_runs_give_all(&empty);
    return count;
}

/* Staggered blocks need long chunks to spread over the processor's cache. */
static enum chunk_length length_for(const struct shard *shard, uint32_t class) {
    const struct central *const central = &shard->classes[class];
    const bool is_staggered = ebb_classes[class].size > MAX_UNSTAGGERED_BYTES;
    return is_class_used(shard, class) &&
                   load_count(is_staggered ? &central->blocks : &central->chunks) >= SHORT_CHUNKS
               ? CHUNK_LONG
               : CHUNK_SHORT;
}

bool ebb_central_fetch(struct refill *refill, struct request *request) {
    const struct size_class *const info = &ebb_classes[refill->class];
    const enum chunk_length length = length_for(ebb_shards[request->home], refill->class);
    if (request->refusal == REFUSED_BY_LIMIT)
        return false;
    request->size = request->wanted = info->units[length] * UNIT_BYTES;
    request->alignment = UNIT_BYTES;
    request->descriptor = chunk_descriptor_bytes(info->blocks[length]);
    request->purpose = is_aligned_class(refill->class) ? PURPOSE_PINNABLE : PURPOSE_DENSE;
    request->band = is_aligned_class(refill->class) ? NO_BAND : band_of(info->size, false);
    struct run *const run = refill->fetched = ebb_runs_take(request, BINNED_CLASSES);
    /* Faults cost less in a batch. */
    if (run && run->absent && length == CHUNK_LONG && request->purpose == PURPOSE_DENSE &&
        !request->is_sample && ebb_density_is_filled(request->band) && !ebb_density_is_frugal() &&
        !over_soft_limit() && ebb_kernel_page_size() == PAGE_BYTES &&
        ebb_growth_charge(count_bits(run->absent) * PAGE_BYTES)) {
        ebb_usage_note_fetched(count_bits(run->absent) * PAGE_BYTES);
        ebb_os_populate(run->start, run->size);
        run->absent = 0;
    }
    return run != NULL;
}

void *ebb_central_find_denser(const void *block, uint32_t class) {
    struct chunk *const chunk = map_chunk(block);
    struct shard *const shard = ebb_lists_lock_chunk(chunk, true);
    const uint32_t list = list_of(chunk);
    void *found = NULL;
    if (chunk->list < LIST_NONE && (size_t)chunk->free * SPARSE_SHARE >= chunk->capacity) {
        /* One target fills up at a time, so repeated passes come to an end. */
        struct chunk *const target = list == MIXED ? NULL : fullest(&shard->classes[class]);
        if (target && target->free > chunk->free)
            ebb_lists_move(shard, chunk, chunk->list);
        else if (target && target != chunk && (!target->run.absent || affordable_blocks(class) > 0))
            note_taken(shard, target, ebb_chunk_take(target, &found + 1, 1));
    }
    lock_release(lock_of(shard, list), RANK_CLASS);
    return found;
}
