/* A thread's cache: for each class, a bin of blocks to hand out and an outgoing bin of blocks
 * from other homes. The fast paths that use it are in api/fast.h.
 *
 * The owner pushes and pops without the lock. All else, by the owner or another thread, is done
 * under the cache's lock. handover.c explains how another thread can empty the bins all the same.
 */
#ifndef EBB_CACHE_CACHE_H
#define EBB_CACHE_CACHE_H

#include <pthread.h>

#include "base/lock.h"
#include "central/central.h"
#include "central/tag.h"
#include "pages/map.h"
#include "pages/usage.h"

/* A LIFO array of blocks. A bin that is not open has no array, and is both empty and full. */
struct bin {
    _Atomic(void **) top; /* written by the owner alone */
    void **base;          /* this and the ceiling are written by the owner alone, under the lock */
    void **ceiling;
    /* As reciprocal_for_free has it; the owner's, under the lock. An outgoing bin's is constant. */
    uint32_t reciprocal;
    uint16_t taken; /* how many blocks the thread that emptied the cache found here */
    /* The rest is the owner's alone. */
    uint8_t hint;           /* the depth to open with */
    bool last_was_miss : 1; /* or else an overflow */
    bool takes_foreign : 1; /* blocks from other homes come here too, and not to the twin */
};

/* Reasons for the fast paths to call for help once they are done. */
enum attention {
    ATTENTION_SAMPLING = 1,  /* the profiler counts allocations */
    ATTENTION_WATCHING = 2,  /* no thread but this one can give its freed memory back */
    ATTENTION_CLOSED = 0x80, /* another thread wants the cache; the only one that free heeds */
};

#define MAX_DEPTH 2048

/* malloc prefetches the block that is due so many calls later. As many slots lie below each array,
 * and point to its bin: a stale one could name a block that another thread is writing to. */
#define LOOKAHEAD 6

/* What free does with a block's tag: writes it, reads it first, or leaves a small block untouched.
 */
enum tags { TAGS_ON, TAGS_STRICT, TAGS_OFF };

/* Small blocks and runs have a budget each, since a few runs would crowd out many blocks. */
enum budget { BUDGET_BLOCKS, BUDGET_RUNS, BUDGETS };

/* The size of a cache's mapping. Only what its bins have needed is touched. */
#define CACHE_BYTES (256 * KIB)

/* A new cache counts as emptied. */
enum { NOTES_TAKEN, NOTES_NONE, NOTES_UNDER_WAY };

/* Kept by process/call.c. */
struct watch {
    uint16_t surplus_kib; /* freed more than allocated, lately */
    uint16_t countdown, patience;
    uint32_t looked_at, watched; /* milliseconds */
};

struct cache {
    /* Where the address map leads free for anything that it must not push. It stays all zero. */
    _Alignas(CACHE_LINE) struct bin no_bin;

    /* Written under the lock. Relaxed loads suffice: see handover.c. */
    _Atomic uint8_t attention;
    uint8_t home;       /* its shard; the owner changes it, under the registry's lock */
    bool is_draining;   /* the owner's alone; see reclaim/prompt.c */
    uint8_t tags;       /* enum tags; the owner's, under the lock */
    uint64_t secret;    /* ebb_secret, on the line that the fast paths read anyway */
    struct watch watch; /* the owner's alone */

    _Alignas(CACHE_LINE) struct bin bins[2 * BINNED_CLASSES];

    /* The owner's alone, for reclaim/prompt.c. */
    uint8_t freed_into;   /* the shard of its last slow free */
    uint8_t draining_for; /* a shard too */

    /* The owner's alone. */
    bool lacks_batches;
    bool swings; /* a bin has both run dry and overflowed */

    /* Set while another thread waits for the lock; see ebb_cache_visit. */
    _Atomic uint32_t visitor;

    _Atomic uint32_t
        calls; /* of the owner's, that are inside process/gate.h; written by it alone */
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
    uint64_t sent_to;         /* a bit for each shard, modulo 64, that it has sent a batch to */
    size_t touched;           /* bytes of the mapping that count as metadata */

    /* Guarded by the registry's lock; `owned` is written under both. */
    bool owned;
    struct link link, unowned_link;
    /* The owner holds this robust mutex for life, so the kernel marks it if the owner dies. */
    pthread_mutex_t alive;

    void *slots[];
};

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

/* Never NULL: a thread without a cache has ebb_no_cache, which nobody writes to. */
extern INTERNAL THREAD_LOCAL struct cache *ebb_thread_cache;
extern INTERNAL struct cache ebb_no_cache;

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

/* For unit_starts_block. Of a run, only the block passes. With other than the default tags nothing
 * does, so the fast path needs no test of its own for that option. */
static inline uint32_t reciprocal_for_free(uint32_t class, enum tags tags) {
    return tags != TAGS_ON ? 0 : is_run_class(class) ? 1 : ebb_classes[class].reciprocal;
}

/* Once a block has been freed without a tag, a missing one proves nothing. */
static inline enum tags tags_wanted(void) {
    return !option_is_on(OPTION_FREE_TAGS)                                   ? TAGS_OFF
           : option(OPTION_FREE_TAGS) == OPTION_STRICT || tags_have_lapsed() ? TAGS_STRICT
                                                                             : TAGS_ON;
}

/* Slots are atomic where the lock is not held, as others may look at them. Tops order them. */
static ALWAYS_INLINE void *slot_load(void *const *slot) {
    return __atomic_load_n(slot, __ATOMIC_RELAXED);
}

static ALWAYS_INLINE void slot_store(void **slot, void *block) {
    __atomic_store_n(slot, block, __ATOMIC_RELAXED);
}

#endif
