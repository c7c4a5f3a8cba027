/* Splits runs on allocation, merges them on free, and resizes them in place. */
#include <string.h>

#include "base/fault.h"
#include "pages/density.h"
#include "pages/map.h"
#include "pages/pages.h"
#include "pages/region.h"
#include "pages/usage.h"

/* The heap grows by a sixteenth between two searches of the caches for unused memory. */
#define ALLOWANCE_SHARE 16
#define MIN_ALLOWANCE (512 * KIB)

/* A shard with this much appetite takes all of a huge page that it opens. Two threads that fault on
 * the same one would both clear 2 MiB. */
#define WHOLE_HUGE_PAGE_APPETITE (768 * KIB)

/* The first allowance covers one chunk of each common class, which are mostly left untouched. */
struct page_heap ebb_pages = {.allowance = 2 * MIB};

void ebb_pages_lock(void) {
    lock_acquire(&ebb_pages.lock, RANK_PAGES);
}

void ebb_pages_unlock(void) {
    lock_release(&ebb_pages.lock, RANK_PAGES);
}

size_t ebb_pages_idle_bytes(void) {
    return atomic_load_explicit(&ebb_pages.idle_pages, memory_order_relaxed) * PAGE_BYTES;
}

static struct run *new_descriptor(void) {
    return ebb_pool_take(&ebb_pages.descriptors, sizeof(struct run));
}

static void drop_descriptor(struct run *run) {
    if (run)
        ebb_pool_give(&ebb_pages.descriptors, run);
}

static void link_after(struct run *run, struct run *before) {
    run->before = before;
    if (before)
        before->after = run;
    *(run->after ? &run->after->before : &run->region->last) = run;
}

/* Cuts the run down to `size`, and describes the remainder in `rest`. */
static struct run *split(struct run *run, size_t size, struct run *rest) {
    *rest = (struct run){.after = run->after,
                         .region = run->region,
                         .start = run->start + size,
                         .size = run->size - size,
                         .is_free = true};
    run->size -= rest->size;
    link_after(rest, run);
    return rest;
}

/* Joins the run's next neighbour to it. Neither is in a free list. */
static void absorb(struct run *run, struct run *next) {
    run->size += next->size;
    run->after = next->after;
    link_after(run, run->before);
    drop_descriptor(next);
}

/* Merges a run with its free neighbours and lists the result. */
static struct run *list_as_free(struct run *run) {
    run->is_free = true;
    if (run->after && run->after->is_free) {
        ebb_fit_remove(run->after);
        absorb(run, run->after);
        ebb_pages.coalesces++;
    }
    if (run->before && run->before->is_free) {
        struct run *const before = run->before;
        ebb_fit_remove(before);
        absorb(before, run);
        run = before;
        ebb_pages.coalesces++;
    }
    ebb_fit_insert(run);
    return run;
}

static size_t free_tail(const struct region *region) {
    return region->last && region->last->is_free ? region->last->size : 0;
}

/* Commits enough that the region ends in a free run of `size` bytes, and returns that run. */
static struct run *extend(struct region *region, size_t size) {
    const size_t tail = free_tail(region);
    const size_t committed = region->committed;
    if (tail >= size)
        return region->last;
    struct run *const run = size - tail <= region->size - committed ? new_descriptor() : NULL;
    if (!run || !ebb_segment_commit(region, size - tail)) {
        drop_descriptor(run);
        return NULL;
    }
    *run = (struct run){
        .region = region, .start = region->base + committed, .size = region->committed - committed};
    link_after(run, region->last);
    return list_as_free(run);
}

static struct run *extend_any(size_t size) {
    LIST_EACH (at, &ebb_pages.regions) {
        struct region *const region = region_of(at);
        if (free_tail(region) + region->size - region->committed >= size)
            return extend(region, size);
    }
    struct region *const region = ebb_segment_create(size);
    return region ? extend(region, size) : NULL;
}

static bool may_take_fresh(struct request *request, size_t fresh) {
    request->declined = !request->may_grow && fresh > ebb_pages.allowance;
    if (request->declined)
        return false;
    request->hit_limit = !ebb_usage_is_within_limit(fresh);
    return !request->hit_limit;
}

/* Accounts for the fresh pages in a free range and chooses their page size. */
static bool take_fresh(struct region *region, char *start, size_t size, struct request *request,
                       char **probe) {
    const size_t resident = gauge(GAUGE_RESIDENT);
    const bool possible = ebb_huge_is_possible(region, start, size);
    struct verdict verdict = {0};
    if (request->for_chunk) {
        verdict.dense = possible && ebb_density_of_next_chunks();
    } else {
        /* Idle pages gather at the front of a free run, or else at its back. */
        const size_t fresh = ebb_ledger_fresh_bytes(region, start, size);
        char *const from = ledger_is_idle(region, start) ? start + size - fresh : start;
        const bool in_one_piece = ebb_ledger_fresh_bytes(region, from, fresh) == fresh;
        verdict = ebb_density_of_block(request, from, in_one_piece ? fresh : 0, possible);
    }
    const size_t idle = ebb_pages_idle_bytes();
    if (possible)
        ebb_huge_prepare(region, start, size, verdict.dense);
    const size_t fresh = ebb_ledger_fresh_bytes(region, start, size);
    const size_t growth = ebb_pages_idle_bytes() - idle + fresh;
    if (growth <= ebb_pages.allowance)
        ebb_pages.allowance -= growth;
    else
        ebb_pages.allowance =
            request->may_grow ? max_size(resident / ALLOWANCE_SHARE, MIN_ALLOWANCE) : 0;
    /* A chunk's pages are charged as its blocks are handed out. */
    if (!request->for_chunk && fresh > 0 && !ebb_usage_charge(fresh)) {
        request->hit_limit = true;
        return false;
    }
    *probe = verdict.probe;
    return true;
}

/* Takes a range out of a free run and returns a run for it, or NULL with nothing changed. */
static struct run *carve(struct fit fit, size_t size, struct request *request, char **probe) {
    struct run *run = fit.run;
    struct region *const region = run->region;
    if (ebb_sweep_wait(fit.start, size))
        fit.fresh = ebb_ledger_fresh_bytes(region, fit.start, size);
    if (fit.fresh > 0 && !may_take_fresh(request, fit.fresh))
        return NULL;
    const bool has_head = fit.start > run->start;
    const bool has_tail = fit.start + size < run_end(run);
    struct run *const middle = has_head ? new_descriptor() : NULL;
    struct run *const tail = has_tail ? new_descriptor() : NULL;
    if ((has_head && !middle) || (has_tail && !tail) ||
        (fit.fresh > 0 && !take_fresh(region, fit.start, size, request, probe))) {
        drop_descriptor(middle);
        drop_descriptor(tail);
        return NULL;
    }
    ebb_fit_remove(run);
    if (middle) {
        run = split(run, (size_t)(fit.start - run->start), middle);
        ebb_fit_insert(run->before);
    }
    if (tail)
        ebb_fit_insert(split(run, size, tail));
    run->is_free = false;
    run->use = RUN_SPARE;
    run->sample = NULL;
    run->is_over_aligned = request->alignment > PAGE_BYTES;
    run->absent =
        request->for_chunk && fit.fresh > 0 ? ebb_ledger_fresh_mask(region, run->start, size) : 0;
    ebb_ledger_claim(region, run->start, size, request);
    ebb_pages.used += size;
    return run;
}

static struct run *take(struct request *request, char **probe) {
    const size_t size = request->size;
    struct fit fit = ebb_fit_find(size, request->alignment);
    if (!fit.run) {
        const size_t slack = request->alignment - PAGE_BYTES;
        fit.run = may_take_fresh(request, size) ? extend_any(size + slack) : NULL;
        if (!fit.run)
            return NULL;
        fit.start = align_pointer_up(fit.run->start, request->alignment);
        fit.fresh = ebb_ledger_fresh_bytes(fit.run->region, fit.start, size);
    }
    return carve(fit, size, request, probe);
}

struct run *ebb_pages_take_block(struct request *request) {
    ASSERT(request->size >= MIN_RUN_BYTES && !request->for_chunk);
    char *probe = NULL;
    ebb_pages_lock();
    struct run *const run = take(request, &probe);
    if (run) {
        run->use = RUN_BLOCK;
        map_set_slot(run->start, (uintptr_t)run);
    }
    ebb_pages_unlock();
    ebb_density_arm(probe);
    return run;
}

size_t ebb_pages_take_chunks(struct request *request, size_t count, struct list *runs) {
    ASSERT(request->for_chunk);
    char *probe = NULL;
    size_t taken = 0;
    ebb_pages_lock();
    const size_t idle = ebb_pages_idle_bytes();
    struct run *run = take(request, &probe);
    if (ebb_pages_idle_bytes() > idle && count * request->size >= WHOLE_HUGE_PAGE_APPETITE)
        count = HUGE_BYTES / request->size;
    /* The others come only where they cost no memory: resident already, or left untouched. */
    struct request more = *request;
    more.may_grow = false;
    while (run) {
        list_push_back(runs, &run->link);
        if (++taken == count)
            break;
        const struct fit fit = ebb_fit_find(more.size, more.alignment);
        run = fit.run && (fit.fresh == 0 || !ebb_density_of_chunks())
                  ? carve(fit, more.size, &more, &probe)
                  : NULL;
    }
    ebb_pages_unlock();
    return taken;
}

static void give(struct run *run) {
    ASSERT(!run->is_free);
    ebb_density_settle(run->start, run->size);
    ebb_ledger_release(run->region, run->start, run->size, run->absent);
    ebb_pages.used -= run->size;
    list_as_free(run);
}

void ebb_pages_give_all(struct list *runs) {
    if (!runs->first)
        return;
    ebb_pages_lock();
    while (runs->first) {
        struct run *const run = run_of(runs->first);
        list_remove(runs, &run->link);
        map_set_slot(run->start, 0);
        give(run);
    }
    ebb_pages_unlock();
}

bool ebb_pages_favour_clearing(size_t size) {
    ebb_pages_lock();
    const bool dense = ebb_density_favours_clearing(size);
    ebb_pages_unlock();
    return dense;
}

void ebb_pages_clear(const struct run *run, size_t from, size_t to) {
    char *const start = run->start + from;
    const size_t whole = align_down(to - from, PAGE_BYTES);
    if (!run->region || whole < MIN_SPARSE_BYTES || ebb_pages_favour_clearing(run->size) ||
        !ebb_pages_purge_inside(run, start, whole)) {
        memset(start, 0, to - from);
        return;
    }
    memset(start + whole, 0, to - from - whole);
    ebb_pages_lock();
    ebb_density_watch_zeros(start, whole);
    ebb_pages_unlock();
}

static bool shrink(struct run *run, size_t size) {
    struct run *const rest = new_descriptor();
    if (!rest)
        return false;
    split(run, size, rest)->is_free = false;
    give(rest);
    return true;
}

static bool grow(struct run *run, struct request *request, char **probe) {
    const size_t more = request->size - run->size;
    struct run *next = run->after;
    if (next && !next->is_free)
        return false;
    if (!next || (next->size < more && !next->after))
        next = extend(run->region, more);
    if (!next || next->size < more)
        return false;
    const struct fit fit = {next, next->start,
                            ebb_ledger_fresh_bytes(run->region, next->start, more)};
    struct run *const added = carve(fit, more, request, probe);
    if (added)
        absorb(run, added);
    return added != NULL;
}

bool ebb_pages_resize(struct run *run, struct request *request) {
    ASSERT(request->size >= MIN_RUN_BYTES && request->size != run->size);
    char *probe = NULL;
    ebb_pages_lock();
    const bool done =
        request->size < run->size ? shrink(run, request->size) : grow(run, request, &probe);
    ebb_pages_unlock();
    ebb_density_arm(probe);
    return done;
}
