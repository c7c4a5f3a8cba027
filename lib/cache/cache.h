/* A thread's cache: for each class, a bin of blocks to hand out and an outgoing bin of blocks
 * from other homes. The fast paths that use it are in api/fast.h.
 *
 * The owner pushes and pops without the lock. All else, by the owner or another thread, is done
 * under the cache's lock. handover.c explains how another thread can empty the bins all the same.
 *
 * A cache holds blocks of one heap. A thread's own is for the default heap, and hosts its guests:
 * the caches for the named heaps that it uses most.
 */
#ifndef EBB_CACHE_CACHE_H
#define EBB_CACHE_CACHE_H

#include <pthread.h>

#include "base/busy.h"
#include "central/central.h"
#include "central/heaps.h"
#include "central/tag.h"

/* A LIFO array of blocks. A bin that is not open has no array, and is both empty and full. */
struct bin {
    _Atomic(void **) top; /* written by the owner alone */
    void **base;          /* this and the ceiling are written by the owner alone, under the lock */
    void **ceiling;
    uint32_t reciprocal; /* its class's; constant */
    uint16_t taken;      /* how many blocks the thread that emptied the cache found here */
    /* The bits in which a block's home must be the cache's for it to come here. The owner's alone.
     */
    uint16_t home_mask;
};

/* Reasons for the fast paths to call for help once they are done. */
enum attention {
    ATTENTION_SAMPLING = 1,  /* the profiler counts allocations */
    ATTENTION_WATCHING = 2,  /* no thread but this one can give its freed memory back */
    ATTENTION_GUARDING = 4,  /* some blocks are guarded; never set in a guest */
    ATTENTION_CLOSED = 0x80, /* another thread wants the cache; the only one that free heeds */
};

#define MAX_DEPTH 2048

/* malloc prefetches the block that is due so many calls later. As many slots lie below each array,
 * and point to its bin: a stale one could name a block that another thread is writing to. */
#define LOOKAHEAD 6

/* Home masks: for the cache's own shard, and for any of the default heap. */
enum { SAME_HOME = UINT16_MAX, ANY_SHARD = UINT16_MAX & ~(MAX_SHARDS - 1) };

#define GUESTS 64

/* Small blocks and runs have a budget each, since a few runs would crowd out many blocks. */
enum budget { BUDGET_BLOCKS, BUDGET_RUNS, BUDGETS };

/* The size of a cache's mapping. Only what its bins have needed is touched. */
#define CACHE_BYTES (256 * KIB)

/* A new cache counts as emptied. */
enum { NOTES_TAKEN, NOTES_NONE, NOTES_UNDER_WAY };

/* What is kept for the thread and not for one of its caches. It is the owner's alone. */
struct owner {
    _Atomic uint32_t calls; /* inside process/gate.h; others read it, as that says */
    /* Every call is to take the slow path, which counts or fills blocks or leaves them untagged. */
    bool is_detoured, is_counted;
    bool is_draining; /* see reclaim/prompt.c, as for the next */
    ptrdiff_t surplus;
    struct {
        uint16_t countdown, patience;
        uint32_t looked_at, watched; /* milliseconds */
    } watch;                         /* see process/call.c */
    uint64_t sample_gap, random;     /* bytes until the profiler's next sample, or 0 */
    uint64_t allocated, freed;       /* bytes, since it has been counted */
    struct {
        int64_t gap; /* allocations before the next guarded one */
        uint64_t setting, random;
    } guard;
    /* Relaxed: the program orders a thread's entering before the heap's end. */
    _Atomic(struct ebb_heap *) entered;
};

struct cache {
    /* Where the address map leads free for anything that it must not push. It stays all zero. */
    _Alignas(CACHE_LINE) struct bin no_bin;
    /* Written under the lock. Relaxed loads suffice: see handover.c. */
    _Atomic uint8_t attention;
    /* The owner changes these three under the lock: its shard, the mask that tells its heap's
     * homes, and that heap, or NULL for the default one. */
    uint16_t home, heap_mask;
    struct ebb_heap *heap;
    uint64_t secret;    /* ebb_secret, on the line that the fast paths read anyway */
    struct cache *host; /* itself, unless it is a guest; constant */

    _Alignas(CACHE_LINE) struct bin bins[2 * BINNED_CLASSES];

    struct owner owner;

    /* The owner's alone. */
    bool lacks_batches;
    bool last_was_miss[BINNED_CLASSES]; /* or else an overflow */
    uint8_t hints[2 * BINNED_CLASSES];  /* the depths to open with */

    /* Set while another thread waits for the lock; see ebb_cache_visit. */
    _Atomic uint32_t visitor;
    _Atomic uint32_t notes; /* whether the bins' `taken` are valid; see ebb_cache_settle */

    /* Guarded by the lock. */
    struct lock lock;
    bool flush_wanted; /* the owner is to empty the bins when it reopens them */
    bool doomed;       /* it has been closed since before the barrier of the present pass */
    bool emptied;      /* the bins' blocks are gone, whatever their tops say */
    uint32_t emptied_at;
    size_t capacity[BUDGETS]; /* bytes that the bins would hold if full */
    size_t slots_cut;         /* slots given to arrays since the bins were last reset */
    size_t slots_in_gaps;     /* those of them that no bin uses any more */
    size_t touched;           /* bytes of the mapping that count as metadata */

    /* Guarded by the registry's lock; `owned` is written under both. */
    bool owned;
    struct link link, unowned_link;
    /* The owner holds this robust mutex for life, so the kernel marks it if the owner dies. */
    pthread_mutex_t alive;
    /* By their heaps' homes. The owner reads them without that lock. */
    struct cache *guests[GUESTS];
    struct {
        uint16_t home, calls;
    } strangers[GUESTS];   /* heaps that it has used without a cache; the owner's alone */
    struct link heap_link; /* guarded by its heap's lock */

    void *slots[];
};

_Static_assert(sizeof(struct cache) <= sizeof ebb_no_cache, "that can stand in for one");
_Static_assert(offsetof(struct cache, bins) == BIN_OFFSET(0) &&
                   offsetof(struct cache, bins[2]) == BIN_OFFSET(1),
               "classes.h knows where bins lie");

static ALWAYS_INLINE struct bin *bin_at(struct cache *cache, size_t offset) {
    return (void *)((char *)cache + offset);
}

/* The class's outgoing bin is the next one, its twin. */
static inline struct bin *bin_of_class(struct cache *cache, uint32_t class) {
    return &cache->bins[2 * (size_t) class];
}

/* The calling thread's own cache, and the heap that it has entered. Either may be NULL. */
extern INTERNAL THREAD_LOCAL struct cache *ebb_own_cache;
extern INTERNAL THREAD_LOCAL struct ebb_heap *ebb_entered;

/* A thread's cache for a heap, or NULL. */
static ALWAYS_INLINE struct cache *cache_for(struct cache *own, const struct ebb_heap *heap) {
    struct cache *const guest = own && heap ? own->guests[heap->shard.home % GUESTS] : NULL;
    return !heap ? own : guest && guest->heap == heap ? guest : NULL;
}

/* What ebb_thread_cache is while the thread is not busy. */
static ALWAYS_INLINE struct cache *cache_for_fast_paths(void) {
    struct cache *const cache = cache_for(ebb_own_cache, ebb_entered);
    return cache && !ebb_own_cache->owner.is_detoured ? cache : NO_CACHE;
}

/* ThreadSanitizer knows nothing of membarrier, so its builds order the hand-over in a way that it
 * can follow. */
#define HANDOVER_LOAD (EBB_TSAN ? memory_order_seq_cst : memory_order_relaxed)
#define HANDOVER_STORE (EBB_TSAN ? memory_order_seq_cst : memory_order_release)

static ALWAYS_INLINE uint8_t cache_attention(const struct cache *cache) {
    return atomic_load_explicit(&cache->attention, HANDOVER_LOAD);
}

/* The caller holds the lock. */
static inline void cache_set_attention(struct cache *cache, enum attention reason, bool on) {
    const uint32_t others = cache_attention(cache) & ~(uint32_t)reason;
    atomic_store_explicit(&cache->attention, (uint8_t)(on ? others | reason : others),
                          HANDOVER_STORE);
}

/* For the owner, who reads its own store. */
static ALWAYS_INLINE void **bin_top(const struct bin *bin) {
    return atomic_load_explicit(&bin->top, memory_order_relaxed);
}

/* Release: a thread that sees the new top also sees the slots below it, and their blocks. */
static ALWAYS_INLINE void bin_set_top(struct bin *bin, void **top) {
    atomic_store_explicit(&bin->top, top, HANDOVER_STORE);
}

/* For any thread. Acquire pairs with bin_set_top. */
static inline size_t bin_count(const struct bin *bin) {
    void **const top =
        atomic_load_explicit(&bin->top, EBB_TSAN ? memory_order_seq_cst : memory_order_acquire);
    return ((uintptr_t)top - (uintptr_t)bin->base) / sizeof *top;
}

/* Atomic for the sake of the statistics, which take no lock. Relaxed: they only count. */
static inline void bin_set_base(struct bin *bin, void **base) {
    __atomic_store_n(&bin->base, base, __ATOMIC_RELAXED);
}

static inline size_t depth_of(const struct bin *bin) {
    return ((uintptr_t)bin->ceiling - (uintptr_t)bin->base) / sizeof *bin->base;
}

/* Slots are atomic where the lock is not held, as others may look at them. Tops order them. */
static ALWAYS_INLINE void *slot_load(void *const *slot) {
    return __atomic_load_n(slot, __ATOMIC_RELAXED);
}

static ALWAYS_INLINE void slot_store(void **slot, void *block) {
    __atomic_store_n(slot, block, __ATOMIC_RELAXED);
}

#endif
