#include "pages/huge.h"

#include "os/mapping.h"
#include "pages/density.h"
#include "pages/space.h"

static _Atomic size_t advised_pages; /* a few too many do no harm */

struct extent ebb_huge_choose(struct region *region, struct extent place,
                              const struct request *request) {
    const bool may_share =
        request->purpose == PURPOSE_DENSE && (region->is_dense || request->size >= BIG_BLOCK_BYTES);
    struct extent chosen = {0};
    size_t asked = 0;
    if (request->is_sample && request->size < 3 * HUGE_BYTES)
        return chosen;
    EACH_HUGE_PAGE (page, region, place) {
        char *const start = start_of(region, page);
        const size_t part =
            HUGE_BYTES - excess((uintptr_t)place.start, (uintptr_t)start) -
            excess((uintptr_t)start + HUGE_BYTES, (uintptr_t)place.start + place.size);
        if (is_fresh(region, page) && asked + part <= ebb_density_offer(request) &&
            (part == HUGE_BYTES || (may_share && ebb_density_allows_blank(request->size)))) {
            chosen = (struct extent){chosen.size ? chosen.start : start, chosen.size + HUGE_BYTES};
            asked += part;
        } else if (chosen.size > 0) {
            break;
        }
    }
    return chosen;
}

struct extent ebb_huge_open(struct region *region, struct extent range, struct extent place,
                            const struct request *request) {
    ASSERT(lock_is_held(&region->heap->lock));
    const bool lasts =
        request->size >= BIG_BLOCK_BYTES && load_count(&advised_pages) < MAX_ADVISED_PAGES;
    bool has_table = false;
    EACH_HUGE_PAGE (page, region, range) {
        has_table |= page->has_table;
        page->has_table = false;
        page->is_huge = true;
        page->is_advised = lasts;
    }
    /* Before Linux 6.14 a purge leaves the page table behind, and no huge page can take its place.
     */
    if (has_table && !region->heap->source.map)
        ebb_os_renew(range.start, range.size);
    const struct extent window = ebb_density_window(place, request);
    if (request->is_sample && lasts && window.size == HUGE_BYTES &&
        (uintptr_t)window.start % HUGE_BYTES == 0 &&
        (uintptr_t)window.start - (uintptr_t)range.start < range.size) {
        if (has_table)
            ebb_os_advise_huge(range.start, range.size, false);
        touch_zeros(window.start);
        ebb_density_watch(request->band, window, request->size);
    }
    ebb_os_advise_huge(range.start, range.size, true);
    ebb_density_spend(request, range.size);
    add_shared(&advised_pages, lasts ? range.size / HUGE_BYTES : 0);
    return lasts ? (struct extent){0} : range;
}

void ebb_huge_fault_in(struct extent range, struct extent place) {
    if (range.size == 0)
        return;
    /* An older kernel brings each huge page with a store to any part of it. */
    if (!ebb_os_populate(range.start, range.size))
        for (char *at = range.start; at < range.start + range.size; at += HUGE_BYTES)
            touch_zeros(at > place.start ? at : place.start);
    ebb_os_advise_huge(range.start, range.size, false);
}

bool ebb_huge_covers(struct region *region, struct extent range) {
    bool found = false;
    EACH_HUGE_PAGE (page, region, range)
        found |= page->is_huge;
    return found;
}

struct breakup ebb_huge_plan_break(struct region *region, struct extent range) {
    ASSERT(lock_is_held(&region->heap->lock));
    struct breakup breakup = {0};
    size_t holes = 0;
    EACH_HUGE_PAGE (page, region, range) {
        char *const start = start_of(region, page);
        if (page->is_advised) {
            add_shared(&advised_pages, SIZE_MAX);
            breakup.unadvised.start = breakup.unadvised.start ? breakup.unadvised.start : start;
            breakup.unadvised.size = (size_t)(start - breakup.unadvised.start) + HUGE_BYTES;
        }
        if (page->is_huge && (start < range.start || start + HUGE_BYTES > range.start + range.size))
            breakup.holes[holes++] = start < range.start ? range.start : start;
        page->is_huge = page->is_advised = false;
    }
    return breakup;
}

void ebb_huge_break(const struct breakup *breakup) {
    if (breakup->unadvised.size > 0)
        ebb_os_advise_huge(breakup->unadvised.start, breakup->unadvised.size, false);
    for (size_t i = 0; i < COUNT_OF(breakup->holes) && breakup->holes[i]; i++)
        ebb_os_split_huge(breakup->holes[i]);
}
