/* How one thread empties the cache of another, which may be asleep or in the middle of a call.
 *
 * The owner stores a bin's new top, and then looks whether the cache is closed. The reclaimer
 * closes the cache, calls membarrier, and then reads the tops. So either the reclaimer sees the
 * new top, or the owner sees the cache closed: the barrier stands in for the fence that the fast
 * path leaves out. The reclaimer takes all blocks below the tops that it saw, notes how many those
 * were, and writes nothing that the fast paths write. An owner that finds the cache closed takes
 * the lock and compares the note with its top, which tells whether its last push or pop was seen.
 * If not, it does that one again. tests/heap/handover.pml checks this with spin.
 *
 * Closing is also how idle threads are found. A busy one reopens its cache at once, so a cache
 * that is still closed at the next pass belongs to a sleeper.
 */
#include "cache/handover.h"

#include <string.h>

#include "cache/registry.h"
#include "os/system.h"

/* So many caches share a barrier. */
#define CACHES_AT_ONCE 32

/* Blocks are dissolved from a copy of this many slots at a time. */
#define COPY_SLOTS 320

/* A cache's capacity is added to the total in steps, which keeps that line quiet. */
#define CAPACITY_STEP (64 * KIB)

/* Relaxed: it only sizes the budgets. */
static _Atomic size_t total_capacity[BUDGETS];

/* Caches that may hold blocks. Relaxed: a thread that opens one then nudges the reclaimer. */
static _Atomic size_t open_caches;

/* Where ebb_caches_hand_over goes on. Guarded by the RANK_RECLAIM lock. */
static struct cache *next_to_gather;

size_t ebb_caches_open(void) {
    return load_count(&open_caches);
}

size_t ebb_caches_capacity(enum budget budget) {
    return atomic_load_explicit(&total_capacity[budget], memory_order_relaxed);
}

static size_t in_steps(size_t bytes) {
    return align_down(bytes + CAPACITY_STEP / 2, CAPACITY_STEP);
}

void ebb_cache_set_capacity(struct cache *cache, enum budget budget, size_t bytes) {
    ASSERT(lock_is_held(&cache->lock));
    const size_t change = in_steps(bytes) - in_steps(cache->capacity[budget]);
    cache->capacity[budget] = bytes;
    if (change != 0)
        add_shared(&total_capacity[budget], change);
}

void ebb_cache_set_touched(struct cache *cache, size_t bytes) {
    bytes = align_up(bytes, PAGE_BYTES);
    ebb_gauge_add(GAUGE_METADATA, bytes - cache->touched);
    cache->touched = bytes;
}

/* Both bins go together, so that each home's lock is taken as seldom as can be. */
static void empty_class(struct cache *cache, uint32_t class) {
    void *blocks[COPY_SLOTS];
    size_t count = 0;
    struct bin *const bins = bin_of_class(cache, class);
    for (struct bin *bin = bins; bin < bins + 2; bin++) {
        bin->taken = (uint16_t)bin_count(bin);
        /* The owner may still be reading a slot, so they are left as they are. */
        for (size_t slot = 0; slot < bin->taken; slot++) {
            blocks[count++] = bin->base[slot];
            if (count == COPY_SLOTS) {
                ebb_central_dissolve(class, blocks, count);
                count = 0;
            }
        }
    }
    if (count > 0)
        ebb_central_dissolve(class, blocks, count);
}

bool ebb_cache_is_open(const struct cache *cache) {
    /* Relaxed: the answer only goes into a count. */
    return atomic_load_explicit(&cache->notes, memory_order_relaxed) == NOTES_NONE;
}

void ebb_cache_empty(struct cache *cache) {
    ASSERT(lock_is_held(&cache->lock));
    if (cache->emptied)
        return;
    /* Acquire and release pair with those in ebb_cache_settle. */
    atomic_exchange_explicit(&cache->notes, NOTES_UNDER_WAY, memory_order_acq_rel);
    for (uint32_t class = 0; class < BINNED_CLASSES; class ++)
        empty_class(cache, class);
    atomic_store_explicit(&cache->notes, NOTES_TAKEN, memory_order_release);
    cache_set_attention(cache, ATTENTION_CLOSED, true);
    cache->emptied = true;
    cache->emptied_at = heap_time();
    ebb_cache_set_capacity(cache, BUDGET_BLOCKS, 0);
    ebb_cache_set_capacity(cache, BUDGET_RUNS, 0);
    add_shared(&open_caches, SIZE_MAX);
}

/* Bins come back at half their depth, which is how those that are no longer used shrink. */
static void reset_bins(struct cache *cache) {
    for (struct bin *bin = cache->bins; bin < cache->bins + COUNT_OF(cache->bins); bin++) {
        uint8_t *const hint = &cache->hints[bin - cache->bins];
        *hint = (uint8_t)min_size((bin->base ? depth_of(bin) : *hint) / 2, UINT8_MAX);
        bin_set_base(bin, NULL);
        bin->ceiling = NULL;
        bin->home_mask = SAME_HOME;
        bin_set_top(bin, NULL);
    }
    cache->slots_cut = cache->slots_in_gaps = 0;
    memset(cache->last_was_miss, 0, sizeof cache->last_was_miss);
    cache->emptied = false;
    /* Relaxed: the owner does this, under the lock. */
    atomic_store_explicit(&cache->notes, NOTES_NONE, memory_order_relaxed);
    add_shared(&open_caches, 1);
}

static void reopen(struct cache *cache) {
    if (cache->flush_wanted)
        ebb_cache_empty(cache);
    if (cache->emptied)
        reset_bins(cache);
    cache->flush_wanted = cache->doomed = false;
    cache_set_attention(cache, ATTENTION_CLOSED, false);
}

/* A busy owner would take the lock again long before a waiter could be woken. The flag only makes
 * it stand back, and the lock does all the ordering, so relaxed accesses are enough. */
enum { NO_VISITOR, VISITOR, VISITOR_AWAITED };

static bool change_visitor(struct cache *cache, uint32_t from, uint32_t to) {
    return atomic_compare_exchange_strong_explicit(&cache->visitor, &from, to, memory_order_relaxed,
                                                   memory_order_relaxed);
}

void ebb_caches_announce(struct cache *first) {
    for (struct cache *cache = first; cache; cache = cache_next(cache))
        change_visitor(cache, NO_VISITOR, VISITOR);
}

void ebb_cache_visit(struct cache *cache) {
    change_visitor(cache, NO_VISITOR, VISITOR);
    lock_acquire_sibling(&cache->lock, RANK_CACHE);
    if (atomic_exchange_explicit(&cache->visitor, NO_VISITOR, memory_order_relaxed) ==
        VISITOR_AWAITED)
        ebb_futex_wake(&cache->visitor);
}

void ebb_cache_enter(struct cache *cache) {
    while (UNLIKELY(atomic_load_explicit(&cache->visitor, memory_order_relaxed))) {
        change_visitor(cache, VISITOR, VISITOR_AWAITED);
        ebb_futex_wait(&cache->visitor, VISITOR_AWAITED, 0);
    }
    lock_acquire(&cache->lock, RANK_CACHE);
    if (UNLIKELY(cache_attention(cache) & ATTENTION_CLOSED))
        reopen(cache);
}

bool ebb_cache_confirm(struct cache *cache, const struct bin *bin) {
    shake();
    lock_acquire(&cache->lock, RANK_CACHE);
    const bool counts = !cache->emptied || bin->taken == bin_count(bin);
    reopen(cache);
    cache_leave(cache);
    return counts;
}

bool ebb_cache_settle(struct cache *cache, struct bin *bin) {
    /* Adding nothing still orders the two threads: one that starts to empty the cache after this
     * sees the new top. One that is at it holds the lock, so no fork can be in its way. */
    uint32_t notes = 0;
    while ((notes = atomic_fetch_add_explicit(&cache->notes, 0, memory_order_acq_rel)) ==
           NOTES_UNDER_WAY)
        ebb_futex_wait(&cache->notes, NOTES_UNDER_WAY, 1);
    if (notes == NOTES_NONE || bin->taken == bin_count(bin))
        return true;
    /* So that the next push or pop differs from the note as well. */
    bin_set_top(bin, bin->base + bin->taken);
    return false;
}

/* Returns true if the cache is to be emptied after a barrier. */
static bool close_cache(struct cache *cache, enum handover mode) {
    const bool is_mine = cache->host == ebb_own_cache;
    /* A guest may lie unused however busy its owner is. */
    const bool is_at_work = cache == ebb_own_cache;
    const bool is_due = mode == HANDOVER_ALL || (cache_attention(cache) & ATTENTION_CLOSED);
    if (!cache->owned || (is_mine && (mode != HANDOVER_IDLE || (is_due && !is_at_work))))
        ebb_cache_empty(cache);
    if (cache->emptied || is_at_work)
        return false;
    cache->doomed = is_due;
    cache->flush_wanted |= mode != HANDOVER_IDLE;
    cache_set_attention(cache, ATTENTION_CLOSED, true);
    return cache->doomed;
}

/* Takes some caches all the way, so that none is doomed on the strength of an earlier barrier.
 * Returns false if there is no barrier. */
static bool hand_over_batch(enum handover mode, struct cache **caches, size_t count) {
    bool is_doomed[CACHES_AT_ONCE] = {false}, any = false;
    /* An owner that holds the lock is not idle. It may have been preempted, so a trim has all such
     * owners stand back before it waits for the first. */
    for (size_t i = 0; mode == HANDOVER_ALL && i < count; i++)
        change_visitor(caches[i], NO_VISITOR, VISITOR);
    for (size_t i = 0; i < count; i++) {
        if (mode == HANDOVER_ALL)
            ebb_cache_visit(caches[i]);
        else if (!ebb_cache_is_open(caches[i]) || !lock_try(&caches[i]->lock, RANK_CACHE))
            continue;
        any |= is_doomed[i] = close_cache(caches[i], mode);
        cache_leave(caches[i]);
    }
    shake();
    if (any && !ebb_os_barrier())
        return false;
    for (size_t i = 0; i < count; i++) {
        shake();
        /* An owner that has taken the lock since has seen the cache closed, and acts on that. */
        if (!is_doomed[i] || !lock_try(&caches[i]->lock, RANK_CACHE))
            continue;
        if (caches[i]->doomed)
            ebb_cache_empty(caches[i]);
        cache_leave(caches[i]);
    }
    return true;
}

void ebb_caches_hand_over(enum handover mode, bool goes_on, struct sweep *sweep) {
    struct cache *next = goes_on && next_to_gather ? next_to_gather : ebb_registry_first();
    bool has_barrier = true;
    while (next && !sweep->is_cut_short) {
        struct cache *caches[CACHES_AT_ONCE];
        size_t count = 0;
        for (; next && count < CACHES_AT_ONCE; next = cache_next(next))
            caches[count++] = next;
        has_barrier &= hand_over_batch(mode, caches, count);
        sweep_note_step(sweep, 0);
    }
    next_to_gather = next;
    /* Without the barrier, a sleeper keeps its blocks until it wakes: no later pass does better. */
    sweep->pending |= has_barrier && ebb_caches_open() > 0;
}

void ebb_caches_hand_over_heap(struct ebb_heap *heap) {
    lock_acquire(&heap->lock, RANK_HEAP);
    for (struct link *next = heap->caches.first; next;) {
        struct cache *caches[CACHES_AT_ONCE];
        size_t count = 0;
        for (; next && count < CACHES_AT_ONCE; next = next->next)
            caches[count++] = CONTAINER_OF(next, struct cache, heap_link);
        hand_over_batch(HANDOVER_ALL, caches, count);
    }
    lock_release(&heap->lock, RANK_HEAP);
}

void ebb_caches_forget(const struct cache *cache) {
    if (next_to_gather == cache)
        next_to_gather = NULL;
}
