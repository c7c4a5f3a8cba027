/* Takes runs into use and back: finds them a place, accounts for it, and chooses its page size. */
#include <string.h>

#include "base/fault.h"
#include "pages/heap.h"
#include "pages/map.h"

/* A place that is resident but for this share is not worth looking further for. */
#define FRESH_SHARE 4

/* A block of this size gets its huge pages as it is touched. It opens them in a plain heap too,
 * where it may have grown up. */
#define BIG_BLOCK_BYTES MIB

/* The descriptors of chunks take at most this share of them. */
#define DESCRIPTOR_SHARE 64

struct page_heap *ebb_page_heaps[MAX_SHARDS];

void ebb_pages_open(uint32_t shard, void *room) {
    _Static_assert(HEAP_KINDS * sizeof(struct page_heap) <= PAGE_HEAPS_BYTES, "they fit");
    ebb_page_heaps[shard] = room;
    for (uint32_t kind = 0; kind < HEAP_KINDS; kind++) {
        ebb_page_heaps[shard][kind].shard = (uint8_t)shard;
        ebb_page_heaps[shard][kind].kind = (uint8_t)kind;
    }
}

/* The first row of untouched huge pages under a run that the policy lets it have. */
static struct extent choose_huge_pages(const struct page_heap *heap, const struct run *run,
                                       const struct request *request) {
    const bool may_share = request->purpose == PURPOSE_DENSE &&
                           (heap->kind == HEAP_DENSE || request->size >= BIG_BLOCK_BYTES);
    struct extent chosen = {0};
    size_t asked = 0;
    EACH_HUGE_PAGE (page, run->region, run->start, run->size) {
        char *const start = run->region->base + (size_t)(page - run->region->pages) * HUGE_BYTES;
        const size_t part = HUGE_BYTES - excess((uintptr_t)run->start, (uintptr_t)start) -
                            excess((uintptr_t)start + HUGE_BYTES, (uintptr_t)run_end(run));
        if (is_untouched(page) && asked + part <= ebb_density_offer(request->band) &&
            (part == HUGE_BYTES || (may_share && ebb_density_allows_blank(request->size)))) {
            chosen = (struct extent){chosen.size ? chosen.start : start, chosen.size + HUGE_BYTES};
            asked += part;
        } else if (chosen.size > 0) {
            break;
        }
    }
    return chosen;
}

/* Before Linux 6.14 a purge leaves the page table behind, and no huge page can take its place. */
static void drop_page_tables(struct page_heap *heap, struct region *region, struct extent range) {
    bool has_table = false;
    EACH_HUGE_PAGE (page, region, range.start, range.size)
        has_table |= page->has_table;
    if (has_table)
        ebb_region_decommit(&heap->regions, region, range.start, range.size);
}

static void open_huge_pages(struct page_heap *heap, const struct run *run, struct request *request,
                            struct extent range) {
    ebb_density_spend(request->band, range.size);
    request->opened = range;
    request->advice_lasts = ebb_huge_open(run->region, range, request->size >= BIG_BLOCK_BYTES);
    EACH_HUGE_PAGE (page, run->region, range.start, range.size)
        ebb_ledger_fill(&heap->ledger, page);
    /* The free runs beside it may have become warm. */
    struct run *const neighbours[] = {run->before, run->after};
    for (size_t i = 0; i < COUNT_OF(neighbours); i++) {
        if (neighbours[i] && neighbours[i]->is_free) {
            ebb_fit_remove(&heap->runs, neighbours[i]);
            ebb_fit_insert(&heap->runs, neighbours[i]);
        }
    }
}

static void finish_opening(const struct request *request) {
    if (request->opened.size > 0 && !request->advice_lasts)
        ebb_huge_fault_in(request->opened);
    else if (request->opened.size > 0 && ebb_density_was_filled(request->band))
        ebb_huge_make_up_for(request->opened);
}

/* Commits and charges the fresh pages of a run that the ledger has yet to hear of. */
static bool take_fresh_pages(struct page_heap *heap, const struct run *run, struct request *request,
                             size_t fresh) {
    const struct extent huge = choose_huge_pages(heap, run, request);
    const char *const bound = run_end(run->after && run->after->is_free ? run->after : run);
    if (huge.size > 0)
        drop_page_tables(heap, run->region, huge);
    if (!ebb_region_commit(&heap->regions, run->region, run->start, run->size, bound))
        return false;
    const size_t beside = excess((uintptr_t)run->start, (uintptr_t)huge.start) +
                          excess((uintptr_t)huge.start + huge.size, (uintptr_t)run_end(run));
    if (huge.size > 0 && ebb_usage_charge(request->for_chunk ? huge.size : fresh + beside)) {
        ebb_usage_debit(beside);
        open_huge_pages(heap, run, request, huge);
        return true;
    }
    /* A chunk's small pages are charged as its blocks are handed out. */
    request->hit_limit = !request->for_chunk && !ebb_usage_charge(fresh);
    return !request->hit_limit;
}

static bool has_huge_page(struct region *region, struct extent range) {
    bool found = false;
    EACH_HUGE_PAGE (page, region, range.start, range.size)
        found |= page->backed_in != 0;
    return found;
}

/* The probe is the longer stretch of zeros in what the program asked for, if that is half of it. */
static void place_probe(struct page_heap *heap, const struct run *run,
                        const struct request *request) {
    const size_t size = excess(run->size, request->slack);
    const struct extent range =
        request->dirty_from > excess(size, request->dirty_to)
            ? (struct extent){run->start, min_size(request->dirty_from, size)}
            : (struct extent){run->start + request->dirty_to, excess(size, request->dirty_to)};
    if (range.size > size / 2)
        ebb_probes_place(&heap->probes, request->band, range, run->offset,
                         has_huge_page(run->region, range));
}

/* Takes a place into use and returns a run for it, or NULL. The caller holds the lock of the fit's
 * heap, and its fresh bytes have been admitted. */
static struct run *carve(struct fit fit, size_t size, struct request *request) {
    struct page_heap *const heap = heap_of(fit.run);
    struct region *const region = fit.run->region;
    if (ebb_sweep_wait(heap, fit.start, size))
        fit.fresh = ebb_ledger_fresh_bytes(region, fit.start, size);
    struct run *const run = ebb_runs_cut(&heap->runs, fit.run, fit.start, size);
    if (!run)
        return NULL;
    const size_t new_bytes = request->for_chunk ? 0
                             : load_count(&heap->ledger.blank) > 0
                                 ? fit.fresh + ebb_ledger_blank_bytes(region, fit.start, size)
                                 : fit.fresh;
    if (new_bytes > 0)
        ebb_probes_review(&heap->probes, request->band, new_bytes);
    if (fit.fresh > 0 && !take_fresh_pages(heap, run, request, fit.fresh)) {
        ebb_runs_merge(&heap->runs, run);
        return NULL;
    }
    run->use = RUN_SPARE;
    run->sample = NULL;
    run->is_over_aligned = request->alignment > PAGE_BYTES;
    run->purpose = request->purpose;
    run->is_for_chunk = request->for_chunk;
    run->offset = offset_for(run, request);
    run->absent =
        request->for_chunk && fit.fresh > 0 ? ebb_ledger_fresh_mask(region, run->start, size) : 0;
    run->is_unused = ebb_ledger_claim(&heap->ledger, run, request) == size && request->for_chunk;
    if (request->purpose == PURPOSE_PINNABLE && size < HUGE_BYTES &&
        has_huge_page(region, (struct extent){run->start, size})) {
        const struct breakup breakup =
            ebb_huge_plan_break(&heap->torn, region, run->start, size, &(struct sweep){0});
        ebb_huge_break(&breakup);
    }
    if (new_bytes > 0)
        place_probe(heap, run, request);
    return run;
}

static struct fit reserve_place(struct page_heap *heap, const struct request *request) {
    struct run *const run = ebb_runs_new_descriptor(&heap->runs);
    struct region *const region =
        run ? ebb_region_create(&heap->regions,
                                request->size + excess(request->alignment, HUGE_BYTES))
            : NULL;
    if (!region) {
        ebb_runs_drop_descriptor(&heap->runs, run);
        return (struct fit){0};
    }
    *run = (struct run){.region = region,
                        .start = region->base,
                        .size = region->size,
                        .owner = heap->shard,
                        .kind = heap->kind};
    region->first = region->last = ebb_runs_merge(&heap->runs, run);
    return ebb_fit_place(run, request->size, request->alignment);
}

/* Resident memory first, and then address space: each the heap's own and then another's. A growing
 * block borrows nothing, or growing blocks of other threads would land right behind it. Returns
 * with the lock of the place's heap held, if there is one. */
static struct fit find_place(struct page_heap *heap, const struct request *request) {
    heap_lock(heap);
    struct fit fit = ebb_fit_find(&heap->runs, true, request->size, request->alignment);
    if (!request->for_growth && (!fit.run || fit.fresh > request->size / FRESH_SHARE))
        fit = ebb_borrow_warm(heap, request, fit);
    if (!fit.run)
        fit = ebb_fit_find(&heap->runs, false, request->size, request->alignment);
    if (!fit.run || heap_of(fit.run) != heap)
        heap_unlock(heap);
    return fit.run || request->for_growth ? fit : ebb_borrow_cold(heap, request, false);
}

/* Returns with the lock of the run's heap held. */
static struct run *take(struct request *request) {
    struct page_heap *const heap = &ebb_page_heaps[request->shard][kind_for(request)];
    struct fit fit = find_place(heap, request);
    const size_t fresh = fit.run ? fit.fresh : request->size;
    const bool is_admitted = fresh == 0 || ebb_usage_admit(request, fresh);
    request->opened = (struct extent){0};
    if (is_admitted && !fit.run) {
        heap_lock(heap);
        fit = reserve_place(heap, request);
        if (!fit.run) {
            heap_unlock(heap);
            fit = ebb_borrow_cold(heap, request, true);
        }
    }
    if (!fit.run)
        return NULL;
    struct page_heap *const owner = heap_of(fit.run);
    struct run *const run = is_admitted ? carve(fit, request->size, request) : NULL;
    if (!run)
        heap_unlock(owner);
    return run;
}

void ebb_pages_seek_evidence(struct request *request) {
    if (request->size < BIG_BLOCK_BYTES || request->purpose == PURPOSE_PINNABLE ||
        !option_is_on(OPTION_HUGE_PAGES) || ebb_density_doubts(request->band) ||
        (request->may_grow ? ebb_density_offer(request->band) >= request->size
                           : request->purpose == PURPOSE_DENSE))
        return;
    /* Other shards are asked only by a request that grows the heap, so seldom. */
    const uint32_t count = request->may_grow ? shard_count() - 1 : 1;
    for (uint32_t i = 0; i < count; i++) {
        struct page_heap *const heap =
            &ebb_page_heaps[(request->shard + request->may_grow + i) % shard_count()][HEAP_DENSE];
        if (!heap_try(heap))
            continue;
        ebb_probes_look(&heap->probes, request->band, request->size);
        heap_unlock(heap);
    }
    request->purpose = (uint8_t)ebb_density_purpose(request->band);
}

struct run *ebb_pages_take_block(struct request *request) {
    ASSERT(request->size >= MIN_RUN_BYTES && !request->for_chunk);
    struct run *const run = take(request);
    if (!run)
        return NULL;
    run->use = RUN_BLOCK;
    unit_set_slot(map_unit(run->start), (uintptr_t)run);
    if (UNLIKELY(wants_tables_resident(run, request))) {
        ebb_map_populate(run->start, run->size);
        ebb_pool_stock(&heap_of(run)->runs.descriptors, run->size / DESCRIPTOR_SHARE);
    }
    heap_unlock(heap_of(run));
    finish_opening(request);
    return run;
}

size_t ebb_pages_take_chunks(struct request *request, size_t count, struct list *runs) {
    ASSERT(request->for_chunk && request->size < HUGE_BYTES);
    struct run *run = take(request);
    if (!run)
        return 0;
    struct page_heap *const heap = heap_of(run);
    struct request more = *request;
    size_t taken = 0;
    more.may_grow = false;
    while (run) {
        list_push_back(runs, &run->link);
        if (++taken == count)
            break;
        /* The others come only where they cost no memory: resident already, or left untouched on
         * the small pages next to this one. */
        struct fit fit = ebb_fit_find(&heap->runs, true, more.size, more.alignment);
        if ((!fit.run || fit.fresh > 0) && run->absent && run->after && run->after->is_free)
            fit = ebb_fit_place(run->after, more.size, more.alignment);
        const bool suits =
            fit.run && !heap->flight.region &&
            (heap->kind == HEAP_PLAIN || request->purpose == PURPOSE_DENSE) &&
            (fit.fresh == 0 ||
             (run->absent && !is_untouched(huge_page_at(fit.run->region, fit.start)) &&
              !is_untouched(huge_page_at(fit.run->region, fit.start + more.size - 1)) &&
              ebb_usage_admit(&more, fit.fresh)));
        run = suits ? carve(fit, more.size, &more) : NULL;
    }
    heap_unlock(heap);
    finish_opening(request);
    return taken;
}

void ebb_pages_watch_chunk(const struct run *run, size_t block_size, struct extent blocks) {
    struct page_heap *const heap = heap_of(run);
    const uint32_t band = band_of(block_size, false);
    heap_lock(heap);
    ebb_probes_review(&heap->probes, band, run->size);
    ebb_probes_place(&heap->probes, band, blocks, 0, has_huge_page(run->region, blocks));
    heap_unlock(heap);
}

static void give(struct page_heap *heap, struct run *run) {
    ASSERT(!run->is_free);
    stir(run->size);
    ebb_probes_settle(&heap->probes, run->start, run->size);
    ebb_ledger_release(&heap->ledger, run);
    run->region->was_purged |= run->absent != 0;
    ebb_runs_merge(&heap->runs, run);
}

void ebb_pages_give_all(struct list *runs) {
    while (runs->first) {
        struct page_heap *const heap = heap_of(run_of(runs->first));
        heap_lock(heap);
        while (runs->first && heap_of(run_of(runs->first)) == heap) {
            struct run *const run = run_of(runs->first);
            list_remove(runs, &run->link);
            unit_set_slot(map_unit(run->start), 0);
            give(heap, run);
        }
        heap_unlock(heap);
    }
}

/* Where the block is purged, it is as good as new, and may serve as a probe. */
void ebb_pages_clear(const struct run *run, uint32_t band, size_t from, size_t to) {
    struct page_heap *const heap = heap_of(run);
    char *const start = run->start + from;
    size_t purged = align_down(to - from, PAGE_BYTES);
    bool purges = run->region && purged >= MIN_SPARSE_BYTES && !ebb_density_favours_clearing(band);
    if (purges) {
        heap_lock(heap);
        ebb_probes_settle(&heap->probes, run->start, run->size);
        ebb_probes_review(&heap->probes, band, purged);
        heap_unlock(heap);
        purges = !ebb_density_favours_clearing(band);
    }
    if (purges && ebb_pages_purge_inside(run, start, purged, &(struct sweep){0})) {
        heap_lock(heap);
        ebb_probes_place(&heap->probes, band, (struct extent){start, purged}, run->offset, false);
        heap_unlock(heap);
    } else {
        purged = 0;
    }
    memset(start + purged, 0, to - from - purged);
}

static bool shrink(struct page_heap *heap, struct run *run, size_t size) {
    struct run *const rest = ebb_runs_cut_end(&heap->runs, run, size);
    if (rest)
        give(heap, rest);
    return rest != NULL;
}

static bool grow(struct page_heap *heap, struct run *run, struct request *request) {
    const size_t more = request->size - run->size;
    if (!run->after || !run->after->is_free || run->after->size < more)
        return false;
    const struct fit fit = {run->after, run_end(run),
                            ebb_ledger_fresh_bytes(run->region, run_end(run), more)};
    if ((fit.fresh > 0 && !ebb_usage_admit(request, fit.fresh)) || !carve(fit, more, request))
        return false;
    ebb_runs_absorb(&heap->runs, run);
    return true;
}

bool ebb_pages_resize(struct run *run, struct request *request) {
    ASSERT(request->size >= MIN_RUN_BYTES && request->size != run->size);
    struct page_heap *const heap = heap_of(run);
    request->opened = (struct extent){0};
    heap_lock(heap);
    const bool done =
        request->size < run->size ? shrink(heap, run, request->size) : grow(heap, run, request);
    heap_unlock(heap);
    finish_opening(request);
    return done;
}
