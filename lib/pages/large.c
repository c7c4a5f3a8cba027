#include "pages/large.h"

#include "base/fault.h"
#include "base/poison.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/heap.h"
#include "pages/map.h"

/* What the cache holds beyond this is due at once. */
#define MAX_CAPACITY (512 * MIB)

/* A cached block is unmapped from its end in such steps, each a fraction of a millisecond. */
#define UNMAP_STEP (2 * HUGE_BYTES)
#define HUGE_UNMAP_STEP (16 * HUGE_BYTES)

/* What has been asked for a mapping. MIXED is huge pages at its ends. */
enum advice { ADVICE_NONE, ADVICE_HUGE, ADVICE_SMALL, ADVICE_MIXED };

static struct {
    struct lock lock;
    struct pool descriptors;
    struct list live, cached;                             /* newest first */
    _Atomic size_t live_bytes, cached_bytes, live_blocks; /* also read without the lock */
    size_t dropped_size;                                  /* of the last block that a sweep took */
    uint32_t dropped_at;                                  /* when it was freed */
} large;

void ebb_large_lock(void) {
    lock_acquire(&large.lock, RANK_LARGE);
}

void ebb_large_unlock(void) {
    lock_release(&large.lock, RANK_LARGE);
}

static struct list *list_for(const struct run *block) {
    return block->use == RUN_BLOCK ? &large.live : &large.cached;
}

static size_t bytes_of(const struct run *block) {
    return block->use == RUN_BLOCK ? run_usable(block) : block->size;
}

static void count(const struct run *block, bool listing) {
    const size_t bytes = bytes_of(block);
    add_count(block->use == RUN_BLOCK ? &large.live_bytes : &large.cached_bytes,
              listing ? bytes : -bytes);
    if (block->use == RUN_BLOCK)
        add_count(&large.live_blocks, listing ? 1 : SIZE_MAX);
    unit_set_slot(ebb_map_leaf_unit(block->start), listing ? (uintptr_t)block : 0);
}

static void enlist(struct run *block, enum run_use use) {
    block->use = (uint8_t)use;
    list_push_front(list_for(block), &block->link);
    count(block, true);
}

/* Done before the range is unmapped or moved, since another thread may map it at once. */
static void delist(struct run *block) {
    list_remove(list_for(block), &block->link);
    count(block, false);
}

static void lock_and_enlist(struct run *block, enum run_use use) {
    ebb_large_lock();
    enlist(block, use);
    ebb_large_unlock();
}

/* A large block's probes are kept by the dense heap of its shard, whatever its purpose. */
static void settle_probes(const struct run *block) {
    heap_lock(heap_of(block));
    ebb_probes_settle(&heap_of(block)->probes, block->start, block->size);
    heap_unlock(heap_of(block));
}

/* Unmaps the end of a free block that is in no list. What is left goes back into the cache. */
static bool cut_off(struct run *block, size_t bytes) {
    const size_t rest = block->size - bytes;
    stop_watching(block->start, block->size);
    unpoison(block->start + rest, bytes);
    const bool gone = ebb_os_unmap(block->start + rest, bytes);
    if (gone) {
        ebb_usage_note_returned(bytes);
        gauge_subtract(GAUGE_MAPPED, bytes);
        ebb_regions_remember(block->start + rest, bytes);
        block->size = rest;
    }
    if (block->size > 0)
        watch_for_pointers(block->start, block->size);
    ebb_large_lock();
    if (gone) {
        large.dropped_size = bytes + (large.dropped_at == block->freed_at ? large.dropped_size : 0);
        large.dropped_at = block->freed_at;
    }
    if (block->size > 0)
        enlist(block, RUN_SPARE);
    else
        ebb_pool_give(&large.descriptors, block);
    ebb_large_unlock();
    return gone;
}

/* It is given only when the choice changes, so the program's own stands. */
static void advise(struct run *block, enum advice advice) {
    if (advice != block->advice &&
        ebb_os_advise_huge(block->start, block->size, advice == ADVICE_HUGE))
        block->advice = (uint8_t)advice;
}

/* A block is used from its front, or from both ends as by sort. */
static void advise_ends(struct run *block, size_t bytes) {
    /* The kernel joins the parts again, as mremap needs, only if they had a page between them. */
    ebb_os_populate(block->start + align_down(block->size / 2, HUGE_BYTES), PAGE_BYTES, PAGE_BYTES);
    ebb_os_advise_huge(block->start, bytes, true);
    const size_t back = align_down(block->size, HUGE_BYTES) - bytes;
    ebb_os_advise_huge(block->start + back, block->size - back, true);
    block->advice = ADVICE_MIXED;
}

/* Chooses the page size for a mapping whose last `fresh` bytes are new. Unless its band is in
 * doubt, what gets no advice is left to the system's default, as with glibc. */
static void choose_pages(struct run *block, size_t fresh, const struct request *request) {
    struct page_heap *const heap = heap_of(block);
    const size_t old = block->size - fresh, half = align_down(old / 2, PAGE_BYTES);
    const size_t used = min_size(request->size - request->slack, block->size);
    /* The end of a block that realloc grows is seldom full yet, so its middle is looked at. */
    const struct extent range = old > 0 && request->dirty_to == 0
                                    ? (struct extent){block->start + half, min_size(half, fresh)}
                                    : (struct extent){block->start + old, excess(used, old)};
    heap_lock(heap);
    ebb_probes_review(&heap->probes, request->band, fresh);
    heap_unlock(heap);
    const size_t offer = ebb_density_offer(request->band);
    const size_t end_bytes = align_down(offer / 2, HUGE_BYTES);
    if (offer >= fresh) {
        advise(block, ADVICE_HUGE);
        ebb_density_spend(request->band, fresh);
        if (fresh == block->size && fresh > HUGE_BYTES && ebb_density_was_filled(request->band))
            ebb_huge_make_up_for((struct extent){block->start, fresh});
    } else if (block->advice == ADVICE_HUGE || !option_is_on(OPTION_HUGE_PAGES) ||
               ebb_density_doubts(request->band)) {
        advise(block, ADVICE_SMALL);
    } else if (end_bytes > 0 && fresh == block->size) {
        advise_ends(block, end_bytes);
        ebb_density_spend(request->band, 2 * end_bytes);
    }
    heap_lock(heap);
    ebb_probes_place(&heap->probes, request->band, range, block->offset,
                     block->advice != ADVICE_SMALL);
    heap_unlock(heap);
}

/* Huge pages survive a move only if the size is a multiple of theirs: the kernel aligns no other.
 */
static char *move(struct run *block, size_t size, uint32_t band) {
    struct leaf *const leaf = ebb_map_borrow_leaf();
    if (!leaf)
        return NULL;
    char *start = ebb_os_remap(block->start, block->size, size);
    if (!start && block->advice == ADVICE_MIXED) {
        advise(block, ebb_density_offer(band) >= size - block->size ? ADVICE_HUGE : ADVICE_SMALL);
        start = ebb_os_remap(block->start, block->size, size);
    }
    ebb_map_cover_with(start ? start : block->start, leaf);
    return start;
}

/* Resizes a block that is in no list. */
static bool remap(struct run *block, size_t size, struct request *request) {
    const size_t old_size = block->size;
    const size_t more = excess(size, old_size);
    if (more > 0 && !ebb_usage_admit(request, more))
        return false;
    /* Only `limit` needs the charge first. Terabytes that the kernel then refuses would be taken
     * for the peak by whoever looks meanwhile. */
    const size_t charged = option_is_on(OPTION_LIMIT) ? more : 0;
    if (charged > 0 && !ebb_usage_charge(charged)) {
        request->hit_limit = true;
        return false;
    }
    settle_probes(block);
    unpoison(block->start, old_size);
    char *const start = move(block, size, request->band);
    ebb_usage_add_resident((start ? more : 0) - charged);
    if (!start)
        return false;
    stop_watching(block->start, old_size);
    watch_for_pointers(start, size);
    block->start = start;
    block->size = size;
    ebb_gauge_add(GAUGE_MAPPED, size - old_size);
    if (more > 0)
        choose_pages(block, more, request);
    else
        ebb_usage_note_returned(old_size - size);
    return true;
}

/* The cached block nearest in size, a larger one for choice. */
static struct run *nearest_cached(size_t size) {
    struct run *best = NULL;
    LIST_EACH (at, &large.cached) {
        struct run *const block = run_of(at);
        if (!best || (best->size < size ? block->size > best->size
                                        : block->size >= size && block->size < best->size))
            best = block;
    }
    return best;
}

static struct run *reuse(size_t size, struct request *request) {
    ebb_large_lock();
    struct run *const block = nearest_cached(size);
    if (block) {
        delist(block);
        ebb_usage_note_reuse(block->size, block->freed_at);
    } else if (large.dropped_size > 0) {
        ebb_usage_note_reuse(large.dropped_size, large.dropped_at);
        large.dropped_size = 0;
    }
    ebb_large_unlock();
    if (!block)
        return NULL;
    block->owner = request->shard;
    request->dirty_from = 0;
    request->dirty_to = min_size(block->size, size);
    /* Clearing a block that was used sparsely would make all of it resident. */
    const bool wanted = !request->for_zeros || ebb_density_favours_clearing(request->band);
    if (wanted)
        ebb_os_reset_marks(block->start, block->size);
    const size_t whole = align_up(size, HUGE_BYTES);
    if (size > block->size && option_is_on(OPTION_HUGE_PAGES) &&
        whole - block->size <= ebb_usage_room())
        size = whole;
    /* Up to a quarter too much is kept: it is resident already, and may be wanted next time.
     * The alignment is looked at last, since mremap keeps none beyond a page. */
    if (wanted &&
        ((block->size >= size && block->size - size <= size / 4) || remap(block, size, request)) &&
        (uintptr_t)block->start % request->alignment == 0)
        return block;
    settle_probes(block);
    if (request->declined)
        lock_and_enlist(block, RUN_SPARE);
    else
        cut_off(block, block->size);
    return NULL;
}

/* Slabs are mapped outside the lock. */
static struct run *new_block_descriptor(void) {
    ebb_large_lock();
    struct run *block =
        pool_has_room(&large.descriptors) ? ebb_pool_take(&large.descriptors, sizeof *block) : NULL;
    ebb_large_unlock();
    struct pool fresh = {0};
    if (block || !(block = ebb_pool_take(&fresh, sizeof *block)))
        return block;
    ebb_large_lock();
    ebb_pool_move(&fresh, &large.descriptors, false);
    ebb_large_unlock();
    return block;
}

static struct run *create(size_t size, struct request *request) {
    char *const start = ebb_usage_admit(request, size)
                            ? ebb_os_map(size, max_size(request->alignment, HUGE_BYTES))
                            : NULL;
    if (!start)
        return NULL;
    request->hit_limit = !ebb_usage_charge(size);
    struct leaf *const leaf = request->hit_limit ? NULL : ebb_map_borrow_leaf();
    if (leaf)
        ebb_map_cover_with(start, leaf);
    struct run *const block = leaf ? new_block_descriptor() : NULL;
    if (!block) {
        ebb_usage_add_resident(request->hit_limit ? 0 : -size);
        ebb_os_unmap(start, size);
        return NULL;
    }
    *block =
        (struct run){.start = start, .size = size, .owner = request->shard, .kind = HEAP_DENSE};
    ebb_gauge_add(GAUGE_MAPPED, size);
    watch_for_pointers(start, size);
    block->offset = offset_for(block, request);
    choose_pages(block, size, request);
    request->dirty_from = request->dirty_to = 0;
    return block;
}

/* A last huge page that is used to any extent is worth having whole. */
static size_t mapping_size(size_t size) {
    const bool is_rounded = size > MAX_RUN_BYTES && size % HUGE_BYTES > HUGE_BYTES / 8;
    return align_up(size, is_rounded ? HUGE_BYTES : ebb_kernel_page_size());
}

struct run *ebb_large_take(struct request *request) {
    const size_t size = mapping_size(request->size);
    request->declined = false;
    struct run *block = request->alignment <= HUGE_BYTES ? reuse(size, request) : NULL;
    if (!block && !request->declined)
        block = create(size, request);
    if (!block)
        return NULL;
    block->purpose = request->purpose;
    block->offset = offset_for(block, request);
    lock_and_enlist(block, RUN_BLOCK);
    return block;
}

bool ebb_large_resize(struct run *block, struct request *request) {
    const size_t size = mapping_size(request->size);
    if (size == block->size)
        return true;
    ebb_large_lock();
    delist(block);
    ebb_large_unlock();
    const bool done = remap(block, size, request);
    lock_and_enlist(block, RUN_BLOCK);
    return done;
}

static struct run *oldest_cached(void) {
    struct run *oldest = NULL;
    LIST_EACH (at, &large.cached)
        if (!oldest || age_of(run_of(at)->freed_at) >= age_of(oldest->freed_at))
            oldest = run_of(at);
    return oldest;
}

bool ebb_large_sweep(struct sweep *sweep) {
    while (load_count(&large.cached_bytes) > 0) {
        const bool is_overfull = load_count(&large.cached_bytes) > MAX_CAPACITY;
        if (sweep->goal == 0 && !is_overfull)
            break;
        if (sweep->work == 0)
            return false;
        ebb_large_lock();
        struct run *const block = oldest_cached();
        const bool due = block && (is_overfull || age_of(block->freed_at) >= sweep->min_age);
        if (due)
            delist(block);
        ebb_large_unlock();
        sweep->pending |= block && !due;
        if (!due)
            break;
        const size_t step = block->advice == ADVICE_HUGE ? HUGE_UNMAP_STEP : UNMAP_STEP;
        const size_t steps = max_size(sweep->work / cost_of_purge(UNMAP_STEP), 1);
        const size_t wanted = is_overfull ? block->size : min_size(sweep->goal, block->size);
        const size_t most = min_size(steps, (wanted + step - 1) / step) * step;
        /* No stump is left that could share a unit of the address map. */
        const size_t bytes = most + MIN_RUN_BYTES > block->size ? block->size : most;
        sweep_spend(sweep, cost_of_purge(bytes / (step / UNMAP_STEP)));
        if (!cut_off(block, bytes))
            break;
        sweep_note_purged(sweep, bytes);
    }
    return true;
}

void ebb_large_release(void) {
    struct pool empty = {0};
    ebb_large_lock();
    ebb_pool_move(&large.descriptors, &empty, true);
    ebb_large_unlock();
    ebb_pool_shrink(&empty, &(struct sweep){.work = SIZE_MAX});
    if (!pool_has_room(&empty))
        return;
    ebb_large_lock();
    ebb_pool_move(&empty, &large.descriptors, false);
    ebb_large_unlock();
}

bool ebb_large_give(struct run *block) {
    settle_probes(block);
    ebb_large_lock();
    const bool was_live = block->use == RUN_BLOCK;
    /* A smaller one was aligned further than a run can be, or has shrunk. */
    const bool is_kept = block->size > MAX_RUN_BYTES;
    if (was_live) {
        delist(block);
        block->use = RUN_SPARE;
        block->freed_at = heap_time();
        stir(block->size);
        if (is_kept)
            enlist(block, RUN_SPARE);
    }
    ebb_large_unlock();
    if (was_live && !is_kept)
        cut_off(block, block->size);
    return was_live;
}

struct large_totals ebb_large_totals(void) {
    return (struct large_totals){load_count(&large.live_bytes), load_count(&large.cached_bytes),
                                 load_count(&large.live_blocks)};
}

static bool list_contains(const struct list *list, const void *address) {
    LIST_EACH (at, list)
        if ((uintptr_t)address - (uintptr_t)run_of(at)->start < run_of(at)->size)
            return true;
    return false;
}

enum place ebb_large_locate(const void *address) {
    ebb_large_lock();
    const enum place place = list_contains(&large.live, address)     ? PLACE_IN_RUN
                             : list_contains(&large.cached, address) ? PLACE_FREE
                                                                     : PLACE_FOREIGN;
    ebb_large_unlock();
    return place;
}

static bool check_list(const struct list *list, size_t *bytes) {
    LIST_EACH (at, list) {
        const struct run *const block = run_of(at);
        if (!SOUND(list_link_is_sound(list, at) && map_run(run_block(block)) == block,
                   block->start) ||
            !SOUND(list == list_for(block), block->start))
            return false;
        *bytes += bytes_of(block);
    }
    return true;
}

bool ebb_large_check(void) {
    struct large_totals found = {0};
    ebb_large_lock();
    const bool sound = check_list(&large.live, &found.live) &&
                       check_list(&large.cached, &found.cached) &&
                       SOUND(found.live == load_count(&large.live_bytes), &large) &&
                       SOUND(found.cached == load_count(&large.cached_bytes), &large);
    ebb_large_unlock();
    return sound;
}
