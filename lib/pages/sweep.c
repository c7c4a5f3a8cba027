/* Gives free pages back to the kernel. A sweep claims a range as any caller would take it, purges
 * it with no lock held, and releases it. */
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/marks.h"
#include "pages/huge.h"
#include "pages/pages.h"
#include "pages/space.h"

/* Whether purges really happen is tried so often, since a filter can be installed at any time. */
#define TRIAL_MILLISECONDS 1000

/* A thread that finds the second recent acts on the last finding, which starts as the safe one. */
static _Atomic bool purges_work;
static _Atomic uint32_t tried_at;

static bool purge_for_certain(struct extent range) {
    bool works = load_flag(&purges_work);
    if (!works || !is_recent(&tried_at, TRIAL_MILLISECONDS)) {
        works = !ebb_os_purge_is_ignored(!works);
        store_flag(&purges_work, works);
        set_stamp(&tried_at);
    }
    return works && ebb_os_purge(range.start, range.size);
}

static bool was_refused_lately(const struct huge_page *page) {
    return page->refused_at && age_of(page->refused_at) < REFUSAL_MILLISECONDS;
}

static bool may_map_over(const struct region *region, struct extent range) {
    static _Atomic size_t loose_holes;
    if (region->heap->source.map)
        return false;
    if (region->era == present_era() || range.size >= HUGE_BYTES)
        return true;
    add_shared(&loose_holes, 1);
    return load_count(&loose_holes) <= MAX_EXTRA_MAPPINGS;
}

static bool give_back(const struct region *region, struct extent range, bool renews) {
    /* A confined process with one thread has no other way to purge. */
    const bool must_map = ebb_is_confined() && never_had_threads();
    if ((renews || must_map) && may_map_over(region, range) &&
        ebb_os_renew(range.start, range.size)) {
        ebb_os_advise_huge(range.start, range.size, false);
        return true;
    }
    if (renews)
        ebb_os_undo_marks(range.start, range.size);
    return !must_map && purge_for_certain(range);
}

/* Drops the lock and takes it again. The range is in use, so its region stays. */
static bool purge_unlocked(struct region *region, struct extent range, bool renews) {
    const struct breakup breakup = ebb_huge_plan_break(region, range);
    heap_unlock(region->heap);
    shake();
    ebb_huge_break(&breakup);
    const bool is_gone = give_back(region, range, renews);
    shake();
    heap_lock_quietly(region->heap);
    EACH_HUGE_PAGE (page, region, range)
        page->refused_at = is_gone ? page->refused_at : heap_time();
    return is_gone;
}

static struct extent whole_pages_in(struct extent range) {
    char *const start = align_pointer_up(range.start, ebb_kernel_page_size());
    return (struct extent){start, align_down(excess(range.size, (size_t)(start - range.start)),
                                             ebb_kernel_page_size())};
}

struct extent ebb_pages_purge_held(struct region *region, struct extent range, bool renews) {
    range = whole_pages_in(range);
    if (range.size == 0)
        return range;
    heap_lock_quietly(region->heap);
    const bool is_gone = purge_unlocked(region, range, renews);
    heap_unlock(region->heap);
    return is_gone ? range : (struct extent){0};
}

static void purge(struct region *region, struct extent range, struct sweep *sweep) {
    const size_t page = page_number(region, range.start);
    const uint32_t freed_at =
        region->pages[page / HUGE_PAGES].freed_at[page % HUGE_PAGES / GROUP_PAGES];
    ebb_space_claim(region, range, true);
    const bool is_gone = purge_unlocked(region, range, false);
    const size_t bytes = is_gone ? ebb_space_forget(region, range) : 0;
    ebb_space_claim(region, range, false);
    if (is_gone)
        ebb_usage_note_returned(bytes, freed_at | 1);
    sweep_note_step(sweep, bytes);
}

/* Sets a bit for each page that a purge may cover: those old enough, and those purged before.
 * Returns whether any of them is idle. */
static bool find_expendable(const struct huge_page *page, struct sweep *sweep,
                            uint64_t words[HUGE_GROUPS]) {
    uint64_t idle = 0;
    for (size_t group = 0; group < HUGE_GROUPS; group++) {
        const bool is_young = page->idle[group] && age_of(page->freed_at[group]) < sweep->min_age;
        words[group] = ~page->used[group] & ~(is_young ? page->idle[group] : 0);
        idle |= words[group] & page->idle[group];
        sweep->pending |= is_young;
    }
    return idle != 0;
}

/* Only a trim asks the kernel again at once. */
static bool is_worth_a_look(const struct region *region, const struct huge_page *page,
                            const struct sweep *sweep) {
    return rows_of(region, page)[PAGES_IDLE].longest[0] > 0 &&
           (!was_refused_lately(page) || (sweep->reach == REACH_ALL && sweep->min_age == 0));
}

static bool may_go_whole(const struct region *region, const struct huge_page *page,
                         struct sweep *sweep) {
    uint64_t words[HUGE_GROUPS];
    return is_unused(region, page) && is_worth_a_look(region, page, sweep) &&
           find_expendable(page, sweep, words) && ebb_space_next(words, 0, false) == HUGE_PAGES;
}

/* Whole huge pages in a row go in one call, unless a locked page would have the kernel refuse them
 * all again. Returns the number of the first. */
static size_t sweep_whole(struct region *region, size_t last, struct sweep *sweep) {
    size_t first = last;
    while (first > 0 && (last - first + 1) * HUGE_BYTES < min_size(sweep->goal, MAX_PURGE_BYTES) &&
           !region->pages[first].refused_at && !region->pages[first - 1].refused_at &&
           may_go_whole(region, &region->pages[first - 1], sweep))
        first--;
    purge(region,
          (struct extent){start_of(region, &region->pages[first]), (last - first + 1) * HUGE_BYTES},
          sweep);
    return first;
}

static void sweep_pieces(struct region *region, struct huge_page *page, struct sweep *sweep) {
    uint64_t words[HUGE_GROUPS];
    /* The page may change, or be cut off its region, whenever the lock is dropped. */
    for (size_t end = 0; end < HUGE_PAGES && sweep_goes_on(sweep) &&
                         is_worth_a_look(region, page, sweep) &&
                         find_expendable(page, sweep, words);) {
        const size_t first = ebb_space_next(words, end, true);
        end = ebb_space_next(words, first, false);
        const struct extent range = whole_pages_in((struct extent){
            start_of(region, page) + first * PAGE_BYTES, (end - first) * PAGE_BYTES});
        if (range.size > 0 && ebb_space_makeup(region, range).idle > sweep->too_little)
            purge(region, range, sweep);
    }
}

static void sweep_region(struct region *region, struct sweep *sweep) {
    for (size_t i = region->size / HUGE_BYTES; i > 0 && sweep_goes_on(sweep); i--) {
        struct huge_page *const page = &region->pages[i - 1];
        if (may_go_whole(region, page, sweep))
            i = sweep_whole(region, i - 1, sweep) + 1;
        /* A free huge page is left whole until all of it is old. */
        else if (sweep->reach > REACH_WHOLE && is_worth_a_look(region, page, sweep) &&
                 (!page->is_huge || (sweep->reach >= REACH_HUGE_PAGES && !is_unused(region, page))))
            sweep_pieces(region, page, sweep);
    }
}

void ebb_pages_sweep(struct page_heap *heap, struct sweep *sweep) {
    if (load_count(&heap->idle) == 0)
        return;
    heap_lock_quietly(heap);
    for (struct link *at = list_last(&heap->regions); at && sweep_goes_on(sweep);
         at = at == heap->regions.first ? NULL : at->prev)
        if (space_longest(region_of(at), PAGES_IDLE) > 0)
            sweep_region(region_of(at), sweep);
    heap_unlock(heap);
}
