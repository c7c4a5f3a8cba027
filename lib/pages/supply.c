/* Takes runs into use and back: accounts for their pages, and chooses the size of those. */
#include <string.h>

#include "os/confinement.h"
#include "os/mapping.h"
#include "pages/density.h"
#include "pages/growth.h"
#include "pages/huge.h"
#include "pages/map.h"
#include "pages/pages.h"
#include "pages/space.h"

static const uint16_t descriptor_sizes[DESCRIPTOR_POOLS] = {128, 192, 320, 704, 1088, 4160};

static uint8_t pool_for(size_t size) {
    uint8_t pool = 0;
    while (pool < DESCRIPTOR_POOLS - 1 && descriptor_sizes[pool] < size)
        pool++;
    ASSERT(size <= descriptor_sizes[pool]);
    return pool;
}

static void *take_descriptor(struct page_heap *heap, uint8_t pool) {
    return ebb_pool_take(&heap->descriptors[pool], descriptor_sizes[pool]);
}

void *ebb_pages_take_annex(const struct run *run, size_t size) {
    heap_lock(run->region->heap);
    void *const annex = take_descriptor(run->region->heap, pool_for(size));
    heap_unlock(run->region->heap);
    return annex;
}

void ebb_pages_give_annex(const struct run *run, void *annex, size_t size) {
    heap_lock(run->region->heap);
    ebb_pool_give(&run->region->heap->descriptors[pool_for(size)], annex);
    heap_unlock(run->region->heap);
}

/* Commits and charges a place's fresh pages. Sets the huge ones that have yet to be faulted in. */
static bool fetch(struct spot place, struct request *request, struct extent *opened) {
    const struct extent pages = place.pages;
    const struct extent huge = ebb_huge_choose(place.region, pages, request);
    if (!ebb_region_commit(place.region, pages))
        return false;
    const size_t beside =
        excess((uintptr_t)pages.start, (uintptr_t)huge.start) +
        excess((uintptr_t)huge.start + huge.size, (uintptr_t)pages.start + pages.size);
    /* A chunk's small pages are charged as its blocks are handed out. */
    size_t bytes = request->descriptor ? huge.size : place.fresh + beside;
    if (huge.size > 0 && ebb_growth_charge(bytes)) {
        ebb_growth_debit(beside);
        *opened = ebb_huge_open(place.region, huge, pages, request);
        ebb_space_fill(place.region, huge);
    } else if ((bytes = request->descriptor ? 0 : place.fresh) > 0 && !ebb_growth_charge(bytes)) {
        request->refusal = REFUSED_BY_LIMIT;
        return false;
    }
    ebb_usage_note_fetched(bytes);
    return true;
}

static void watch_if_fresh(struct region *region, struct extent pages,
                           const struct request *request) {
    const struct extent window = ebb_density_window(pages, request);
    if (window.size >= 4 * PAGE_BYTES && ebb_space_makeup(region, window).idle == 0 &&
        !ebb_huge_covers(region, window))
        ebb_density_watch(request->band, window, request->size);
}

static bool carve(struct spot place, struct request *request, struct extent *opened,
                  uint64_t *absent) {
    ASSERT(lock_is_held(&place.region->heap->lock));
    if (place.fresh > 0 && !fetch(place, request, opened))
        return false;
    if (place.fresh > 0 && request->descriptor)
        *absent = ebb_space_fresh_mask(place.region, place.pages);
    else if (place.fresh > 0 && request->is_sample)
        watch_if_fresh(place.region, place.pages, request);
    ebb_space_take(place.region, place.pages, request);
    if (request->purpose == PURPOSE_PINNABLE && place.pages.size < HUGE_BYTES) {
        const struct breakup breakup = ebb_huge_plan_break(place.region, place.pages);
        ebb_huge_break(&breakup);
    }
    return true;
}

/* A program that forbids mappings touches and frees a big block, so as to take no page fault later.
 * The descriptors of chunks take at most a 64th of them. */
static void make_tables_resident(struct page_heap *heap, const struct run *run) {
    ebb_map_populate(run->start, run->size);
    for (size_t pool = 0; pool < DESCRIPTOR_POOLS; pool++)
        ebb_pool_stock(&heap->descriptors[pool], run->size / 64);
}

struct run *ebb_pages_take(struct request *request) {
    const struct spot place = ebb_pages_find(request);
    if (!place.region)
        return NULL;
    struct page_heap *const heap = place.region->heap;
    const uint8_t pool = pool_for(max_size(request->descriptor, sizeof(struct run)));
    struct run *const run = take_descriptor(heap, pool);
    struct extent opened = {0};
    uint64_t absent = 0;
    if (!run || !carve(place, request, &opened, &absent)) {
        if (run)
            ebb_pool_give(&heap->descriptors[pool], run);
        heap_unlock(heap);
        return NULL;
    }
    *run = (struct run){.region = place.region,
                        .start = place.pages.start,
                        .size = request->size,
                        .absent = absent,
                        .home = request->home,
                        .pool = pool,
                        .is_chunk = request->descriptor > 0};
    place_block(run, request);
    if (!run->is_chunk)
        unit_set_slot(map_unit(run->start), (uintptr_t)run);
    if (UNLIKELY(longest_run() > MAX_RUN_BYTES) && place.fresh >= MIB)
        make_tables_resident(heap, run);
    const bool is_on_huge = ebb_huge_covers(place.region, place.pages);
    heap_unlock(heap);
    ebb_huge_fault_in(opened, place.pages);
    /* Faults cost less in a batch, where there was no room for a huge page. */
    if (place.fresh >= MIN_RUN_BYTES && !run->is_chunk && request->purpose == PURPOSE_DENSE &&
        !request->is_sample && !request->copied && request->size < 2 * HUGE_BYTES &&
        ebb_density_is_filled(request->band) && ebb_density_offer(request) >= place.fresh &&
        !ebb_density_is_frugal() && !is_on_huge) {
        ebb_density_spend(request, place.fresh);
        ebb_os_populate(run->start, align_down(request->wanted, PAGE_BYTES));
    }
    return run;
}

/* Frees the end of a run, from `size` on. With 0 the run is gone. */
static void give_end(struct run *run, size_t size) {
    struct region *const region = run->region;
    struct page_heap *const heap = region->heap;
    const struct extent pages = {run->start + size, run->size - size};
    struct extent gone = {0};
    if (run->needs_renewal) {
        ebb_density_settle(pages);
        gone = ebb_pages_purge_held(region, pages, true);
    }
    heap_lock(heap);
    ebb_space_give(region, pages);
    if (gone.size > 0)
        ebb_usage_note_returned(ebb_space_forget(region, gone), heap_time());
    while (run->absent) {
        const struct bit_row row = take_lowest_row(&run->absent);
        ebb_space_forget(
            region, (struct extent){run->start + row.first * PAGE_BYTES, row.count * PAGE_BYTES});
    }
    run->size = size;
    if (size == 0) {
        unit_set_slot(map_unit(run->start), 0);
        ebb_pool_give(&heap->descriptors[run->pool], run);
    }
    heap_unlock(heap);
    ebb_stirred += pages.size;
}

void ebb_pages_give(struct run *run) {
    give_end(run, 0);
}

static bool grow(struct run *run, struct request *request) {
    struct region *const region = run->region;
    struct spot place = {region, {run_end(run), request->size - run->size}, 0};
    struct extent opened = {0};
    request->refusal = REFUSED_BY_KERNEL;
    heap_lock(region->heap);
    const struct makeup makeup = run->start + request->size <= region->base + region->size
                                     ? ebb_space_makeup(region, place.pages)
                                     : (struct makeup){.used = 1};
    place.fresh = place.pages.size - makeup.idle;
    const bool grows = makeup.used == 0 &&
                       (place.fresh == 0 || ebb_growth_admit(request, place.fresh)) &&
                       carve(place, request, &opened, &run->absent);
    if (grows)
        run->size = request->size;
    heap_unlock(region->heap);
    ebb_huge_fault_in(opened, place.pages);
    return grows;
}

bool ebb_pages_resize(struct run *run, struct request *request) {
    ASSERT(request->size >= MIN_RUN_BYTES && request->size != run->size);
    if (request->size > run->size)
        return grow(run, request);
    give_end(run, request->size);
    return true;
}

/* Where the block is purged, it is as good as new, and may serve as a sample. Where nothing can be
 * learnt from that, calloc does as glibc's. */
void ebb_pages_clear(const struct run *run, const struct request *request) {
    char *const start = run->start + request->dirty_from;
    char *const end = run->start + min_size(request->dirty_to, run->offset + request->wanted);
    struct extent gone = {0};
    if (start >= end)
        return;
    unpoison(start, (size_t)(end - start));
    if ((size_t)(end - start) >= MIN_SPARSE_BYTES && !ebb_is_filtered() &&
        !ebb_density_is_filled(request->band))
        gone =
            ebb_pages_purge_held(run->region, (struct extent){start, (size_t)(end - start)}, false);
    if (gone.size == 0) {
        memset(start, 0, (size_t)(end - start));
        return;
    }
    memset(start, 0, (size_t)(gone.start - start));
    memset(gone.start + gone.size, 0, (size_t)(end - gone.start) - gone.size);
    ebb_density_watch(request->band, (struct extent){gone.start, min_size(gone.size, HUGE_BYTES)},
                      request->size);
}
