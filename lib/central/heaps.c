#include "central/heaps.h"

#include <string.h>

#include "central/lists.h"

_Static_assert(EBB_HEAPS_MAX <= MAX_HOMES - MAX_SHARDS, "each has a home");

static struct {
    struct lock lock;
    struct list closed; /* those that have ended are mostly in front */
    size_t closed_count;
} heaps;

void ebb_heaps_lock(void) {
    lock_acquire(&heaps.lock, RANK_HEAPS);
}

void ebb_heaps_unlock(void) {
    lock_release(&heaps.lock, RANK_HEAPS);
}

void ebb_heaps_lock_each(bool locking) {
    EACH_HOME (home) {
        if (is_named(home) && locking)
            lock_acquire_sibling(&heap_at(home)->lock, RANK_HEAP);
        else if (is_named(home))
            lock_release(&heap_at(home)->lock, RANK_HEAP);
    }
}

/* What is left of a source's address space would pass its advice on. */
static bool drop_source(struct ebb_heap *heap) {
    struct page_heap *const pages = &heap->shard.pages;
    if (!pages->source.map)
        return true;
    ebb_pages_sweep(pages, &(struct sweep){.reach = REACH_ALL, .goal = SIZE_MAX});
    ebb_pages_release(pages, true);
    return load_count(&pages->reserved) == 0;
}

static struct ebb_heap *find_ended(size_t tries, bool (*is_entered)(const struct ebb_heap *heap)) {
    for (tries = min_size(tries, heaps.closed_count); tries > 0; tries--) {
        struct ebb_heap *const heap = CONTAINER_OF(heaps.closed.first, struct ebb_heap, link);
        list_remove(&heaps.closed, &heap->link);
        if (heap_has_ended(heap) && !(load_flag(&heap->was_entered) && is_entered(heap)) &&
            drop_source(heap)) {
            heaps.closed_count--;
            return heap;
        }
        list_push_back(&heaps.closed, &heap->link);
    }
    return NULL;
}

static struct ebb_heap *add_heap(uint32_t count) {
    struct ebb_heap *const heap = count < EBB_HEAPS_MAX ? ebb_metadata_map(sizeof *heap, 0) : NULL;
    if (!heap)
        return NULL;
    ebb_gauge_add(GAUGE_METADATA, PAGE_BYTES);
    heap->shard.home = (uint16_t)(MAX_SHARDS + count);
    ebb_shards[heap->shard.home] = &heap->shard;
    /* Release pairs with the acquire in next_home. */
    atomic_store_explicit(&ebb_named_heaps, count + 1, memory_order_release);
    return heap;
}

struct ebb_heap *ebb_heaps_create(const char *name, struct source source,
                                  bool (*is_entered)(const struct ebb_heap *heap)) {
    ebb_heaps_lock();
    /* Relaxed: the lock orders its writers. */
    const uint32_t count = atomic_load_explicit(&ebb_named_heaps, memory_order_relaxed);
    struct ebb_heap *heap =
        find_ended(count < EBB_HEAPS_MAX ? NEIGHBOURS_ASKED : SIZE_MAX, is_entered);
    if (heap || (heap = add_heap(count))) {
        memcpy(heap->name, name, strlen(name) + 1);
        heap->created_at = heap_time();
        heap->on_limit = (struct limit_callback){0};
        set_count(&heap->limit, SIZE_MAX);
        set_count(&heap->limit_hits, 0);
        store_flag(&heap->was_entered, false);
        store_flag(&heap->is_closed, false);
        heap_lock_quietly(&heap->shard.pages);
        heap->shard.pages.source = source;
        heap_unlock(&heap->shard.pages);
        if (source.map && !heap->has_pages)
            ebb_pages_open(&heap->shard.pages, false);
        heap->has_pages |= source.map != NULL;
    }
    ebb_heaps_unlock();
    return heap;
}

void ebb_heaps_close(struct ebb_heap *heap) {
    ebb_heaps_lock();
    store_flag(&heap->is_closed, true);
    (heap_has_ended(heap) ? list_push_front : list_push_back)(&heaps.closed, &heap->link);
    heaps.closed_count++;
    ebb_heaps_unlock();
}

bool ebb_heap_charge(struct ebb_heap *heap, size_t bytes, struct request *request) {
    lock_acquire(&heap->shard.mixed.lock, RANK_CLASS);
    const bool fits = bytes <= excess(load_count(&heap->limit), load_count(&heap->held));
    add_count(&heap->held, fits ? bytes : 0);
    lock_release(&heap->shard.mixed.lock, RANK_CLASS);
    request->refusal = REFUSED_BY_HEAP;
    return fits;
}

void ebb_heap_settle(struct ebb_heap *heap, struct run *run, size_t bytes) {
    lock_acquire(&heap->shard.mixed.lock, RANK_CLASS);
    if (run)
        list_push_front(&heap->runs, &run->heap_link);
    add_count(&heap->held, run ? 0 : -bytes);
    lock_release(&heap->shard.mixed.lock, RANK_CLASS);
}

void ebb_heap_forget(struct ebb_heap *heap, struct run *run) {
    lock_acquire(&heap->shard.mixed.lock, RANK_CLASS);
    list_remove(&heap->runs, &run->heap_link);
    add_count(&heap->held, -run->size);
    lock_release(&heap->shard.mixed.lock, RANK_CLASS);
}

static void reset_chunk(struct shard *shard, struct chunk *chunk) {
    add_count(&shard->classes[chunk->class].free_blocks, (size_t)chunk->blocks - chunk->free);
    ebb_chunk_reset(chunk);
    ebb_lists_sort(shard, chunk);
}

void ebb_heap_free_all(struct ebb_heap *heap, size_t kept) {
    struct shard *const shard = &heap->shard;
    struct list empty = {0};
    bool had_strays = false;
    ASSERT(lock_is_held(&heap->lock));
    lock_acquire(&shard->mixed.lock, RANK_CLASS);
    for (struct link *at = list_last(&heap->runs); at;
         at = at == heap->runs.first ? NULL : at->prev) {
        struct run *const run = CONTAINER_OF(at, struct run, heap_link);
        struct chunk *const chunk = run->is_chunk ? (void *)run : NULL;
        if (chunk && !chunk_pieces(chunk) && run->size <= kept) {
            kept -= run->size;
            reset_chunk(shard, chunk);
        } else if (chunk) {
            had_strays |= chunk_pieces(chunk) != NULL;
            ebb_lists_retire(shard, chunk, &empty);
        }
    }
    for (size_t class = 0; had_strays && class < PROGRAM_CLASSES; class ++)
        set_count(&shard->strays[class], 0);
    lock_release(&shard->mixed.lock, RANK_CLASS);
    ebb_runs_give_all(&empty);
    /* Nobody else adds or removes a run now. A large block's own link is in use. */
    for (struct link *next = heap->runs.first; next && load_count(&shard->runs) > 0;) {
        struct run *const run = CONTAINER_OF(next, struct run, heap_link);
        next = next->next;
        if (!run->is_chunk)
            ebb_runs_give(run);
    }
}

void ebb_heap_drop_kept(struct ebb_heap *heap) {
    struct shard *const shard = &heap->shard;
    struct list empty = {0};
    lock_acquire(&shard->mixed.lock, RANK_CLASS);
    for (uint32_t class = 0; (class = next_class(shard, class)) < MIXED; class ++)
        for (struct link *next = shard->classes[class].partial[FULLNESS_LISTS - 1].first; next;) {
            struct chunk *const chunk = chunk_of(next);
            next = next->next;
            if (chunk->free == chunk->capacity)
                ebb_lists_retire(shard, chunk, &empty);
        }
    lock_release(&shard->mixed.lock, RANK_CLASS);
    ebb_runs_give_all(&empty);
}
