/* Named heaps. Each is a shard of its own, so that it shares no chunk, with a count and a limit.
 * Its pages come from the calling thread's page heap, unless it has a source of its own.
 *
 * A heap is never unmapped. Once it is closed and holds nothing, it may be used for a new one.
 */
#ifndef EBB_CENTRAL_HEAPS_H
#define EBB_CENTRAL_HEAPS_H

#include <ebbmalloc.h>

#include "central/shard.h"

#define DEFAULT_HEAP_NAME "default"

struct limit_callback {
    ebb_limit_callback *call;
    void *context;
};

struct ebb_heap {
    /* It guards the next two, and keeps sweeps and resets apart. */
    struct lock lock;
    struct list caches; /* the cache layer's */
    struct limit_callback on_limit;

    struct list runs; /* guarded by the shard's lock */
    /* The bytes of those, the most that they may be, and the requests refused for that. */
    _Atomic size_t held, limit, limit_hits;
    _Atomic bool was_entered, is_closed;

    /* Guarded by the lock of all heaps. Whoever uses the heap may read its name. */
    struct link link;
    uint32_t created_at;
    bool has_pages; /* its page heap is in the list of all */
    char name[EBB_HEAP_NAME_MAX + 1];

    struct shard shard;
};

/* NULL for a home of the default heap. */
static ALWAYS_INLINE struct ebb_heap *heap_at(size_t home) {
    return is_named(home) ? CONTAINER_OF(ebb_shards[home], struct ebb_heap, shard) : NULL;
}

static inline bool heap_has_ended(const struct ebb_heap *heap) {
    return load_flag(&heap->is_closed) && load_count(&heap->held) == 0;
}

/* The lock of all heaps. While it is held, none is created or named anew. */
void ebb_heaps_lock(void);
void ebb_heaps_unlock(void);

/* For fork, with that held: the lock of each. */
void ebb_heaps_lock_each(bool locking);

/* NULL if there are too many, or there is no memory. A heap that a thread has entered is not reused
 * while `is_entered` says so. */
struct ebb_heap *ebb_heaps_create(const char *name, struct source source,
                                  bool (*is_entered)(const struct ebb_heap *heap));
void ebb_heaps_close(struct ebb_heap *heap);

/* Counts bytes as held, unless that would pass the limit. The request is then told so. */
bool ebb_heap_charge(struct ebb_heap *heap, size_t bytes, struct request *request);

/* Enters the run that the bytes were charged for, or without one takes them off again. */
void ebb_heap_settle(struct ebb_heap *heap, struct run *run, size_t bytes);
void ebb_heap_forget(struct ebb_heap *heap, struct run *run);

/* Frees all blocks, and keeps chunks of up to so many bytes. The caller holds the heap's lock, and
 * no cache holds a block of it. */
void ebb_heap_free_all(struct ebb_heap *heap, size_t kept);

/* Gives up the empty chunks that resets have kept, which would hold a closed heap open. */
void ebb_heap_drop_kept(struct ebb_heap *heap);

#endif
