#include "pages/large.h"

#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/density.h"
#include "pages/growth.h"
#include "pages/huge.h"
#include "pages/map.h"

static struct {
    struct lock lock;
    struct list list;
    _Atomic size_t bytes, blocks; /* also read without the lock */
} large;

void ebb_large_lock(void) {
    lock_acquire(&large.lock, RANK_LARGE);
}

void ebb_large_unlock(void) {
    lock_release(&large.lock, RANK_LARGE);
}

/* A block leaves before its range is unmapped or moved, since another thread may map that at once.
 */
static void set_listed(struct run *block, bool is_listed) {
    ebb_large_lock();
    (is_listed ? list_push_front : list_remove)(&large.list, &block->link);
    add_count(&large.bytes, is_listed ? run_usable(block) : -run_usable(block));
    add_count(&large.blocks, is_listed ? 1 : SIZE_MAX);
    struct unit *const unit = ebb_map_leaf_unit(key_of_large(block->start));
    unit_set_home(unit, page_in_entry(block->start));
    unit_set_slot(unit, is_listed ? (uintptr_t)block : 0);
    ebb_large_unlock();
}

/* A pool may map a slab, which must not happen under the large lock. */
static struct run *take_descriptor(struct page_heap *pages) {
    heap_lock(pages);
    struct run *const block =
        ebb_pool_take(&pages->descriptors[0], align_up(sizeof *block, CACHE_LINE));
    heap_unlock(pages);
    return block;
}

static void drop_descriptor(struct page_heap *pages, struct run *block) {
    heap_lock(pages);
    ebb_pool_give(&pages->descriptors[0], block);
    heap_unlock(pages);
}

/* Whole huge pages keep neighbours in one mapping to the kernel, and survive a move. They would be
 * a waste at the end of a smaller block. */
size_t ebb_large_round(size_t size) {
    return align_up(max_size(size, MIN_LARGE_BYTES),
                    size > MAX_CREDIT ? HUGE_BYTES : ebb_kernel_page_size());
}

/* For a new mapping. Growth inherits its advice, be that ours or the program's. What gets none is
 * left to the system's default, as with glibc. */
static void choose_pages(struct run *block, const struct request *request) {
    const size_t offer = align_down(ebb_density_offer(request), 2 * HUGE_BYTES);
    const struct extent window =
        ebb_density_window((struct extent){block->start, block->size}, request);
    const bool is_sample = request->is_sample && window.size == HUGE_BYTES;
    const size_t end = offer >= block->size ? 0 : offer / 2;
    if (is_sample)
        ebb_density_watch(request->band, window, request->size);
    if (!option_is_on(OPTION_HUGE_PAGES) || (offer == 0 && block->size <= MAX_CREDIT))
        ebb_os_advise_huge(block->start, block->size, false);
    if (offer == 0)
        return;
    /* The kernel joins parts again, as mremap needs, only if they had a page between them. */
    if (is_sample || end > 0)
        touch_zeros(is_sample ? window.start : block->start + end);
    /* A block is used from its front, or from both ends as by sort. */
    block->is_huge = ebb_os_advise_huge(block->start, end ? end : block->size, true);
    if (end > 0)
        ebb_os_advise_huge(run_end(block) - end, end, true);
    ebb_density_spend(request, min_size(offer, block->size));
}

/* Only `limit` needs the charge first. Terabytes that the kernel then refuses would be taken for
 * the peak by whoever looks meanwhile. Returns a leaf for the address map, or NULL. */
static struct leaf *begin_growth(struct request *request, size_t bytes, size_t *charged) {
    *charged = option_is_on(OPTION_LIMIT) ? bytes : 0;
    request->refusal = REFUSED_BY_KERNEL;
    if (bytes > 0 && !ebb_growth_admit(request, bytes))
        return NULL;
    if (*charged > 0 && !ebb_growth_charge(bytes)) {
        request->refusal = REFUSED_BY_LIMIT;
        return NULL;
    }
    struct leaf *const leaf = ebb_map_borrow_leaf();
    if (!leaf)
        gauge_subtract(GAUGE_RESIDENT, *charged);
    return leaf;
}

static void end_growth(struct leaf *leaf, const char *start, size_t bytes, size_t charged) {
    ebb_map_cover_with(start ? key_of_large(start) : NULL, leaf);
    ebb_gauge_add(GAUGE_RESIDENT, (start ? bytes : 0) - charged);
    ebb_gauge_add(GAUGE_MAPPED, start ? bytes : 0);
    ebb_stirred += start ? bytes : 0;
}

static char *map(struct request *request) {
    const struct source source = request->pages->source;
    const size_t alignment =
        max_size(request->alignment, request->size > MAX_CREDIT ? HUGE_BYTES : 0);
    size_t charged = 0;
    struct leaf *const leaf = begin_growth(request, request->size, &charged);
    if (!leaf)
        return NULL;
    char *const start = source.map ? source.map(request->size, alignment, source.context)
                                   : ebb_os_map(request->size, alignment);
    end_growth(leaf, start, request->size, charged);
    return start;
}

struct run *ebb_large_take(struct request *request) {
    request->refusal = REFUSED_BY_KERNEL;
    struct run *const block = take_descriptor(request->pages);
    char *const start = block ? map(request) : NULL;
    if (!start) {
        if (block)
            drop_descriptor(request->pages, block);
        return NULL;
    }
    *block = (struct run){
        .start = start, .size = request->size, .pages = request->pages, .home = request->home};
    watch_for_pointers(start, block->size);
    place_block(block, request);
    if (block->size > MAX_CREDIT || !request->copied)
        choose_pages(block, request);
    request->dirty_from = request->dirty_to = 0;
    set_listed(block, true);
    return block;
}

static void note_unmapped(struct extent range) {
    ebb_usage_note_returned(range.size, 0);
    gauge_subtract(GAUGE_MAPPED, range.size);
    ebb_regions_remember(range);
}

void ebb_large_give(struct run *block) {
    const struct extent range = {block->start, block->size};
    ebb_density_settle(range);
    set_listed(block, false);
    drop_descriptor(block->pages, block);
    stop_watching(range.start, range.size);
    unpoison(range.start, range.size);
    /* With too many mappings, the kernel refuses to split one. The addresses are then lost. */
    if (ebb_os_unmap(range.start, range.size))
        note_unmapped(range);
    else if (ebb_os_purge(range.start, range.size))
        ebb_usage_note_returned(range.size, 0);
}

bool ebb_large_resize(struct run *block, struct request *request) {
    const struct extent old = {block->start, block->size};
    const size_t more = excess(request->size, old.size);
    size_t charged = 0;
    struct leaf *const leaf = begin_growth(request, more, &charged);
    if (!leaf)
        return false;
    ebb_density_settle(old);
    set_listed(block, false);
    unpoison(old.start, old.size);
    char *start = ebb_os_remap(old.start, old.size, request->size);
    /* Advice on its ends alone has made it three mappings. */
    if (!start && block->is_huge && ebb_os_advise_huge(old.start, old.size, true))
        start = ebb_os_remap(old.start, old.size, request->size);
    end_growth(leaf, start, more, charged);
    if (start) {
        stop_watching(old.start, old.size);
        watch_for_pointers(start, request->size);
        block->start = start;
        block->size = request->size;
        /* A block that has crept this far is filled. */
        if (old.size <= MAX_CREDIT && block->size > MAX_CREDIT && more < old.size &&
            ebb_density_offer(&(struct request){.band = NO_BAND}) > 0)
            block->is_huge = ebb_os_advise_huge(start, block->size, true);
        if (more == 0)
            note_unmapped((struct extent){start + block->size, old.size - block->size});
    }
    set_listed(block, true);
    return start != NULL;
}

struct large_totals ebb_large_totals(void) {
    return (struct large_totals){load_count(&large.bytes), load_count(&large.blocks)};
}

size_t ebb_large_list(struct extent *extents, size_t room, size_t count) {
    ebb_large_lock();
    LIST_EACH (at, &large.list)
        if (count++ < room)
            extents[count - 1] = (struct extent){run_of(at)->start, run_of(at)->size};
    ebb_large_unlock();
    return count;
}

bool ebb_large_contains(const void *address) {
    bool found = false;
    ebb_large_lock();
    LIST_EACH (at, &large.list)
        found |= (uintptr_t)address - (uintptr_t)run_of(at)->start < run_of(at)->size;
    ebb_large_unlock();
    return found;
}

bool ebb_large_check(void) {
    size_t bytes = 0;
    bool sound = true;
    ebb_large_lock();
    for (struct link *at = large.list.first; at && sound; at = at->next) {
        const struct run *const block = run_of(at);
        sound = SOUND(list_link_is_sound(&large.list, at) && map_run(run_block(block)) == block,
                      block->start);
        bytes += run_usable(block);
    }
    sound = sound && SOUND(bytes == load_count(&large.bytes), &large);
    ebb_large_unlock();
    return sound;
}
