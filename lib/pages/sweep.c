/* Gives free pages back to the kernel, up to a few huge pages at a time.
 *
 * A purge runs outside the heap's lock, while its pages stay in their free run. The sweeper holds
 * the gate meanwhile. Whoever picks some of those very pages waits at the gate.
 */
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/heap.h"

/* Whole huge pages in a row go in one call, up to so many. */
#define MAX_PAGES_AT_ONCE 16

/* Whether purges really happen is tried so often, since a filter can be installed at any time. */
#define TRIAL_MILLISECONDS 1000

/* In place of a page's number, once a pass is done with its huge page. */
#define PUT_AWAY UINT16_MAX

/* Relaxed: the first stands alone, and a thread that finds the second recent acts on the last
 * finding, which starts as the safe one. */
static _Atomic bool purges_work;
static _Atomic uint32_t tried_at;

static bool purge_for_certain(char *start, size_t size) {
    const uint32_t stamp = atomic_load_explicit(&tried_at, memory_order_relaxed);
    bool works = atomic_load_explicit(&purges_work, memory_order_relaxed);
    if (!works || age_of(stamp) >= TRIAL_MILLISECONDS) {
        works = !ebb_os_purge_is_ignored(!works);
        atomic_store_explicit(&purges_work, works, memory_order_relaxed);
        atomic_store_explicit(&tried_at, heap_time(), memory_order_relaxed);
    }
    return works && ebb_os_purge(start, size);
}

bool ebb_sweep_wait(struct page_heap *heap, const char *start, size_t size) {
    struct region *const region = heap->flight.region;
    const struct extent range = heap->flight.range;
    if (!region || start >= range.start + range.size || start + size <= range.start)
        return false;
    lock_acquire(&heap->flight.gate, RANK_PURGE);
    const bool succeeded = heap->flight.succeeded;
    lock_release(&heap->flight.gate, RANK_PURGE);
    heap->flight.region = NULL;
    heap->flight.bytes =
        succeeded ? ebb_ledger_purged(&heap->ledger, region, range.start, range.size) : 0;
    if (succeeded)
        ebb_usage_note_returned(heap->flight.bytes);
    region->was_purged = true;
    EACH_HUGE_PAGE (page, region, range.start, range.size) {
        if (!succeeded)
            page->refused_at = heap_time();
        else if (is_untouched(page))
            ebb_huge_forget(&heap->torn, page);
        /* Of several in a row, each gets a try of its own. */
        if (!succeeded && range.size > HUGE_BYTES) {
            page->refused_at -= REFUSAL_MILLISECONDS;
            page->swept_to = 0;
        }
    }
    return true;
}

/* Pages of a huge page, by their numbers. */
struct range {
    size_t first, end;
};

/* Drops the lock and takes it again. By then the region may be gone. */
static void purge(struct page_heap *heap, struct region *region, struct extent range,
                  struct sweep *sweep) {
    const struct breakup breakup =
        ebb_huge_plan_break(&heap->torn, region, range.start, range.size, sweep);
    heap->flight.region = region;
    heap->flight.range = range;
    lock_acquire(&heap->flight.gate, RANK_PURGE);
    heap_unlock(heap);
    shake();
    ebb_huge_break(&breakup);
    heap->flight.succeeded = purge_for_certain(range.start, range.size);
    lock_release(&heap->flight.gate, RANK_PURGE);
    shake();
    lock_acquire(&heap->lock, RANK_PAGES);
    if (ebb_sweep_wait(heap, range.start, range.size))
        ebb_huge_mend_by_copying(&heap->torn, huge_page_at(region, range.start), sweep);
    sweep_note_purged(sweep, heap->flight.bytes);
}

/* The pages of a group that a purge may cover: those old enough, and those purged before. */
static uint64_t expendable(const struct group *group, uint32_t min_age) {
    return age_of(group->freed_at) < min_age ? ~group->held : ~group->held | group->idle;
}

/* The first page from `page` on that is expendable or not, as asked; or HUGE_PAGES. */
static size_t find_page(const struct huge_page *huge, size_t page, bool wanted, uint32_t min_age) {
    for (; page < HUGE_PAGES; page = align_down(page, GROUP_PAGES) + GROUP_PAGES) {
        const uint64_t word = expendable(&huge->groups[page / GROUP_PAGES], min_age);
        const uint64_t found = (wanted ? word : ~word) >> page % GROUP_PAGES;
        if (found)
            return page + lowest_bit(found);
    }
    return HUGE_PAGES;
}

static bool is_fresh(const struct huge_page *page, size_t first, size_t count) {
    return !(page->groups[first / GROUP_PAGES].held &
             bit_range(first % GROUP_PAGES, (uint32_t)count));
}

/* The next range of whole kernel pages that is expendable, and resident at both ends; or an empty
 * one. */
static struct range find_range(const struct huge_page *page, size_t from, uint32_t min_age) {
    const size_t step = ebb_kernel_page_size() / PAGE_BYTES;
    while (from < HUGE_PAGES) {
        const size_t first = find_page(page, from, true, min_age);
        from = find_page(page, first, false, min_age);
        struct range range = {align_up(first, step), align_down(from, step)};
        while (range.first < range.end && is_fresh(page, range.first, step))
            range.first += step;
        while (range.first < range.end && is_fresh(page, range.end - step, step))
            range.end -= step;
        if (range.first < range.end)
            return range;
    }
    return (struct range){0};
}

static size_t cost_of(const struct huge_page *page, struct extent range) {
    return range.size == HUGE_BYTES && page->backed_in && !page->is_torn
               ? COST_OF_HUGE_PAGE
               : cost_of_purge(range.size -
                               ebb_ledger_fresh_bytes(page->region, range.start, range.size));
}

/* Takes in a neighbour of the whole huge pages in `range`, if that may go too. */
static bool widen(struct extent *range, struct huge_page *page, struct sweep *sweep) {
    if (range->size >= min_size(sweep->goal, MAX_PAGES_AT_ONCE * HUGE_BYTES) || sweep->work == 0 ||
        page->used > 0 || !page->is_committed || page->refused_at ||
        find_page(page, 0, false, sweep->min_age) < HUGE_PAGES || is_untouched(page))
        return false;
    sweep_spend(sweep, cost_of(page, (struct extent){start_of(page), HUGE_BYTES}));
    range->start = start_of(page) < range->start ? start_of(page) : range->start;
    range->size += HUGE_BYTES;
    return true;
}

static void purge_from(struct page_heap *heap, struct huge_page *page, struct range pages,
                       struct sweep *sweep) {
    struct region *const region = page->region;
    struct extent range = {start_of(page) + pages.first * PAGE_BYTES,
                           (pages.end - pages.first) * PAGE_BYTES};
    sweep_spend(sweep, cost_of(page, range));
    /* One locked page would have the kernel refuse them all again. */
    if (range.size == HUGE_BYTES && !page->refused_at) {
        const struct huge_page *const end = region->pages + region->size / HUGE_BYTES;
        for (struct huge_page *next = page + 1; next < end && widen(&range, next, sweep);)
            next++;
        for (struct huge_page *next = page; next > region->pages && widen(&range, next - 1, sweep);)
            next--;
    }
    purge(heap, region, range, sweep);
}

/* Takes a huge page that the sweep is done with from the front of its list. */
static void put_away(struct page_heap *heap, struct huge_page *page, struct sweep *sweep) {
    ebb_ledger_list(&heap->ledger, page, IDLE_UNLISTED);
    if (sweep->pass)
        page->swept_to = PUT_AWAY;
    if (find_range(page, 0, 0).end == 0)
        return;
    ebb_ledger_list(&heap->ledger, page, idle_list_for(page));
    for (const struct group *group = page->groups; group < page->groups + HUGE_GROUPS; group++)
        sweep->pending |= group->idle && age_of(group->freed_at) < sweep->min_age;
}

static struct huge_page *first_in(const struct page_heap *heap, enum idle_list list) {
    struct link *const link = heap->ledger.lists[list].first;
    return link ? CONTAINER_OF(link, struct huge_page, link) : NULL;
}

static bool is_swept(const struct huge_page *page, const struct sweep *sweep) {
    return sweep->pass && page->swept_in == sweep->pass && page->swept_to == PUT_AWAY;
}

static bool sweep_list(struct page_heap *heap, enum idle_list list, struct sweep *sweep) {
    for (struct huge_page *page = NULL; sweep->goal > 0 && (page = first_in(heap, list));) {
        /* What lies behind it has been listed since the pass began. */
        if (is_swept(page, sweep))
            break;
        if (!sweep_spend(sweep, 2 * COST_OF_LOOK))
            return false;
        /* One that this sweep has just broken is finished where it is. */
        if (idle_list_for(page) != list &&
            !(list == IDLE_PIECES_HUGE && idle_list_for(page) == IDLE_PIECES_SMALL)) {
            ebb_ledger_list(&heap->ledger, page, idle_list_for(page));
            continue;
        }
        if (sweep->pass && page->swept_in != sweep->pass) {
            page->swept_in = sweep->pass;
            page->swept_to = 0;
        }
        const struct range range =
            find_range(page, sweep->pass ? page->swept_to : 0, sweep->min_age);
        /* A free huge page is left whole until all of it is old. */
        if (range.end == 0 || (list == IDLE_WHOLE_HUGE && sweep->min_age > 0 &&
                               range.end - range.first < HUGE_PAGES)) {
            put_away(heap, page, sweep);
            continue;
        }
        if (sweep->pass)
            page->swept_to = (uint16_t)range.end;
        purge_from(heap, page, range, sweep);
    }
    return true;
}

/* Only a trim asks the kernel again at once. */
static bool retry_refused(struct page_heap *heap, struct sweep *sweep) {
    for (struct huge_page *page = NULL; (page = first_in(heap, IDLE_REFUSED));) {
        if (page->swept_in == sweep->pass || (was_refused_lately(page) && sweep->min_age > 0))
            break;
        if (!sweep_spend(sweep, COST_OF_LOOK))
            return false;
        page->refused_at = heap_time() - REFUSAL_MILLISECONDS;
        ebb_ledger_list(&heap->ledger, page, idle_list_for(page));
    }
    return true;
}

/* Not by heap_lock: a sweep is no sign that threads are in each other's way. */
static bool sweep_heap(struct page_heap *heap, struct sweep *sweep) {
    const bool is_whole = sweep->reach <= REACH_WHOLE;
    lock_acquire(&heap->lock, RANK_PAGES);
    const bool is_done =
        is_whole ? (!sweep->pass || retry_refused(heap, sweep)) &&
                       sweep_list(heap, IDLE_WHOLE_SMALL, sweep) &&
                       (sweep->reach == REACH_REMNANTS || sweep_list(heap, IDLE_WHOLE_HUGE, sweep))
                 : sweep_list(heap, IDLE_PIECES_SMALL, sweep) &&
                       (sweep->reach == REACH_SMALL_PAGES ||
                        sweep_list(heap, IDLE_PIECES_HUGE, sweep)) &&
                       (!sweep->pass || ebb_huge_mend(&heap->torn, sweep));
    heap_unlock(heap);
    return is_done;
}

bool ebb_pages_sweep(uint32_t shard, struct sweep *sweep) {
    return sweep_heap(&ebb_page_heaps[shard][HEAP_PLAIN], sweep) &&
           sweep_heap(&ebb_page_heaps[shard][HEAP_DENSE], sweep);
}

bool ebb_pages_purge_inside(const struct run *run, char *start, size_t size, struct sweep *sweep) {
    struct page_heap *const heap = heap_of(run);
    struct huge_page *const first = huge_page_at(run->region, start);
    struct breakup breakup = {0};
    lock_acquire(&heap->lock, RANK_PAGES);
    const bool is_refused = was_refused_lately(first) && sweep->reach != REACH_ALL;
    if (!is_refused)
        breakup = ebb_huge_plan_break(&heap->torn, run->region, start, size, sweep);
    heap_unlock(heap);
    if (is_refused)
        return false;
    ebb_huge_break(&breakup);
    sweep_spend(sweep, cost_of_purge(size));
    const bool succeeded = purge_for_certain(start, size);
    lock_acquire(&heap->lock, RANK_PAGES);
    if (!succeeded)
        first->refused_at = heap_time();
    else
        ebb_huge_mend_by_copying(&heap->torn, first, sweep);
    heap_unlock(heap);
    return succeeded;
}
