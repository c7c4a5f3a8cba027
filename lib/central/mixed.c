/* Mixed chunks, whose free space serves every class.
 *
 * When a program's sizes drift, survivors pin the chunks of classes that are no longer asked for,
 * and hardly a page of them comes free. So before the heap grows, such chunks are mixed:
 * neighbouring free blocks merge, and refills of any class cut their blocks from that. A chunk
 * stays mixed until it is empty. Its blocks are cached like any others, but free has to look their
 * size up.
 */
#include "central/lists.h"

/* A refill looks at so many chunks at most. One that has nothing for it moves down the lists. */
#define CHUNKS_TRIED 32

/* The largest class that may fit in a hole. */
static uint32_t list_for(size_t hole) {
    if (hole < GRAIN)
        return LIST_NONE;
    const uint32_t class = class_of_size(min_size(hole, MAX_SMALL_BYTES));
    return class - (ebb_classes[class].size > hole);
}

bool ebb_mixed_convert(struct shard *shard, struct chunk *chunk) {
    const size_t size = ebb_classes[chunk->class].size;
    const size_t strays = (size_t)chunk->blocks - chunk->free;
    struct pieces *const pieces = ebb_pages_take_annex(&chunk->run, PIECES_BYTES(chunk->run.size));
    if (!pieces)
        return false;
    ebb_pieces_open(pieces, (struct extent){chunk->run.start, chunk->run.size});
    for (size_t index = 0; strays > 0 && index < chunk->blocks; index++)
        if (!chunk_is_free(chunk, index))
            ebb_pieces_note_used(pieces, chunk->first + index * size, size);
    chunk->capacity = (uint16_t)(chunk->run.size / GRAIN);
    chunk->free = (uint16_t)(chunk->capacity - strays * size / GRAIN);
    add_count(&shard->strays[chunk->class], strays);
    /* In this order: whoever picks a lock reads the pieces first, and then the home. */
    ebb_chunk_set_home(chunk, shard->home);
    atomic_store_explicit(&chunk->pieces, pieces, memory_order_release);
    ebb_chunk_shut(chunk, all_pages(chunk));
    return true;
}

/* The class of `from` that has most bytes free, among the sparse ones; or MIXED. */
static uint32_t sparsest_class(struct shard *from, size_t *most) {
    uint32_t sparsest = MIXED;
    EACH_LIST (class, from) {
        if (class >= PROGRAM_CLASSES || !is_sparse(&from->classes[class], class))
            continue;
        const size_t bytes =
            load_count(&from->classes[class].free_blocks) * ebb_classes[class].size;
        sparsest = bytes > *most ? class : sparsest;
        *most = max_size(bytes, *most);
    }
    return sparsest;
}

static size_t mix_chunks(struct shard *shard, struct shard *from, uint32_t class) {
    for (size_t count = 0;; count++) {
        struct chunk *const chunk = ebb_lists_emptiest(&from->classes[class]);
        if (count == CHUNKS_MIXED || !chunk || (size_t)chunk->free * SPARSE_SHARE < chunk->blocks)
            return count;
        ebb_lists_detach(from, chunk);
        const bool is_mixed = ebb_mixed_convert(shard, chunk);
        ebb_lists_attach(is_mixed ? shard : from, chunk);
        ebb_lists_sort(is_mixed ? shard : from, chunk);
        if (!is_mixed)
            return count;
    }
}

/* A chunk passes through the class of its new home, so that list's lock is needed too. */
static bool mix_class(struct shard *shard, struct shard *from, uint32_t class) {
    struct lock *const locks[] = {&shard->mixed.lock, lock_of(shard, class), lock_of(from, class)};
    const size_t needed = is_named(shard->home) ? 1 : shard == from ? 2 : 3;
    size_t held = 1;
    lock_acquire(locks[0], RANK_CLASS);
    while (held < needed && lock_try(locks[held], RANK_CLASS))
        held++;
    const bool has_mixed = held == needed && mix_chunks(shard, from, class) > 0;
    while (held > 0)
        lock_release(locks[--held], RANK_CLASS);
    return has_mixed;
}

bool ebb_central_mix(uint16_t home) {
    struct shard *from = NULL;
    uint32_t class = MIXED;
    size_t most = 0, stranded = 0, held = 0;
    for (uint32_t other = is_named(home) ? home : 0;
         other < (is_named(home) ? home + 1U : shard_count()); other++) {
        struct shard *const shard = ebb_shards[other];
        const uint32_t sparsest = sparsest_class(shard, &most);
        from = sparsest != MIXED ? shard : from;
        class = sparsest != MIXED ? sparsest : class;
        stranded += ebb_central_free_bytes(other);
        EACH_LIST (list, shard)
            held += load_count(&central_of(shard, list)->chunk_bytes);
    }
    return from && stranded > (is_named(home) ? 0 : MIN_STRANDED_BYTES) + held / SPARSE_SHARE &&
           mix_class(ebb_shards[home], from, class);
}

size_t ebb_mixed_take(struct shard *shard, uint32_t class, void **end, size_t count) {
    ASSERT(lock_is_held(&shard->mixed.lock) && class < PROGRAM_CLASSES);
    const size_t size = ebb_classes[class].size;
    size_t done = 0;
    for (uint32_t list = class, tries = 0;
         done < count && list < PROGRAM_CLASSES && tries < CHUNKS_TRIED;) {
        struct chunk *const chunk =
            shard->holes[list].first ? chunk_of(shard->holes[list].first) : NULL;
        const size_t wanted = min_size(
            count - done, chunk && chunk->run.absent ? affordable_blocks(class) : SIZE_MAX);
        if (!chunk || wanted == 0) {
            list++;
            continue;
        }
        struct pieces *const pieces = chunk_pieces(chunk);
        /* As aligned as in a chunk of their own, since they share a bin with such blocks. */
        const size_t taken =
            ebb_pieces_take(pieces, size, size & -size, end - done, wanted, &pieces->leads);
        for (size_t i = 0; i < taken; i++) {
            const char *const block = *(end - ++done);
            if (chunk->run.absent)
                ebb_chunk_open_pages(chunk, pages_between(chunk, block, block + size - 1));
        }
        chunk->free = (uint16_t)(chunk->free - taken * size / GRAIN);
        chunk->used_at = taken > 0 ? heap_time() : chunk->used_at;
        if (taken < wanted)
            ebb_lists_move(shard, chunk, list_for(min_size(pieces->leads.longest, size - GRAIN)));
        tries++;
    }
    add_count(&shard->mixed.free_blocks, -(done * size / GRAIN));
    add_count(&shard->strays[class], done);
    return done;
}

bool ebb_mixed_put(struct shard *shard, struct chunk *chunk, void *block, uint32_t class,
                   struct list *empty) {
    ASSERT(lock_is_held(&shard->mixed.lock));
    struct pieces *const pieces = chunk_pieces(chunk);
    const struct piece piece = ebb_pieces_at(pieces, block);
    if (piece.start != block || piece.size != ebb_classes[class].size ||
        !ebb_pieces_give(pieces, block))
        return false;
    const size_t hole = ebb_pieces_merge(pieces, block);
    chunk->free = (uint16_t)(chunk->free + piece.size / GRAIN);
    add_count(&shard->mixed.free_blocks, piece.size / GRAIN);
    add_count(&shard->strays[class], SIZE_MAX);
    if (chunk->list == LIST_PURGING)
        return true;
    if (hole >= PAGE_BYTES && !chunk->is_aging)
        ebb_lists_set_aging(shard, chunk, true);
    if (chunk->free == chunk->capacity)
        ebb_lists_retire(shard, chunk, empty);
    else if (chunk->list == LIST_NONE || chunk->list < list_for(hole))
        ebb_lists_move(shard, chunk, list_for(hole));
    return true;
}
