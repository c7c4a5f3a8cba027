#include "pages/huge.h"

#include <string.h>

#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/ledger.h"

/* Each range with advice of its own is a mapping to the kernel, which allows a process 65,530. */
#define MAX_ADVISED_PAGES 4096

/* For so long, a kernel that has given a huge page is taken to give more. */
#define FINDING_MILLISECONDS 1000

/* A split is tried again after a second and a quarter of the time since the hole, for a day. */
#define MIN_MEND_MILLISECONDS 1000
#define MEND_SHARE 4
#define LAST_MEND_MILLISECONDS (24 * 3600 * 1000)

/* So long after the hole, it is worth ticks that would not come otherwise. */
#define URGENT_MILLISECONDS 16000

/* Copies cost memory for as long as the child lives, so they are kept to a quarter. */
#define MAX_COPIED_BYTES (HUGE_BYTES / 4)

/* Written around fork only. Relaxed: a sweep that races with a fork makes its hole before it. */
static _Atomic uint32_t forks, forks_at_birth;

static _Atomic bool cannot_mend;     /* relaxed: a fact about the kernel, which stands alone */
static _Atomic size_t advised_pages; /* relaxed: a few too many do no harm */

static uint32_t generation(void) {
    return atomic_load_explicit(&forks, memory_order_relaxed) + 1;
}

void ebb_huge_note_fork(void) {
    atomic_fetch_add_explicit(&forks, 1, memory_order_relaxed);
}

void ebb_huge_reset_in_child(void) {
    atomic_store_explicit(&forks_at_birth, generation() - 1, memory_order_relaxed);
}

bool ebb_huge_open(struct region *region, struct extent range, bool may_last) {
    const bool lasts = may_last && load_count(&advised_pages) < MAX_ADVISED_PAGES;
    ebb_os_advise_huge(range.start, range.size, true);
    EACH_HUGE_PAGE (page, region, range.start, range.size) {
        page->backed_in = generation();
        page->is_advised = lasts;
    }
    if (lasts)
        ebb_add_shared(&advised_pages, range.size / HUGE_BYTES);
    return lasts;
}

void ebb_huge_fault_in(struct extent range) {
    ebb_os_populate(range.start, range.size, HUGE_BYTES);
    ebb_os_advise_huge(range.start, range.size, false);
}

void ebb_huge_make_up_for(struct extent range) {
    /* Relaxed: a stale finding costs or saves some faults. */
    static _Atomic uint32_t found_at;
    if (is_recent(&found_at, FINDING_MILLISECONDS))
        return;
    /* The second page comes with the first only on a huge page. */
    ebb_os_populate(range.start, PAGE_BYTES, PAGE_BYTES);
    if (ebb_os_count_untouched(&(char *){range.start + PAGE_BYTES}, 1, 1) == 1)
        ebb_os_populate(range.start, min_size(range.size, MAX_RUN_BYTES), SIZE_MAX);
    else
        set_stamp(&found_at);
}

static void withdraw_advice(struct huge_page *page, struct extent *unadvised) {
    page->is_advised = false;
    ebb_add_shared(&advised_pages, SIZE_MAX);
    if (!unadvised->start)
        unadvised->start = start_of(page);
    unadvised->size = (size_t)(start_of(page) - unadvised->start) + HUGE_BYTES;
}

struct breakup ebb_huge_plan_break(struct list *torn, struct region *region, char *start,
                                   size_t size, struct sweep *sweep) {
    struct breakup breakup = {0};
    size_t splits = 0;
    EACH_HUGE_PAGE (page, region, start, size) {
        const bool is_whole =
            start_of(page) >= start && start_of(page) + HUGE_BYTES <= start + size;
        const bool is_own = page->backed_in == generation();
        if (page->is_advised)
            withdraw_advice(page, &breakup.unadvised);
        page->has_table |= !is_whole || !is_own;
        if (!is_whole && page->backed_in && !page->is_torn) {
            breakup.splits[splits].hole = start > start_of(page) ? start : start_of(page);
            breakup.splits[splits++].is_shared = !is_own;
            sweep_spend(sweep, COST_OF_SPLIT);
            sweep->has_split = true;
        }
        if (is_whole || is_own) {
            ebb_huge_forget(torn, page);
        } else if (page->backed_in && !page->is_torn) {
            page->is_torn = true;
            memset(page->holes, 0, sizeof page->holes);
            page->torn_at = page->mended_at = heap_time();
            list_push_back(torn, &page->torn_link);
        }
    }
    for (struct walk walk = walk_over(region, start, size); walk_next(&walk);)
        if (walk.page->is_torn)
            walk.page->holes[walk.group - walk.page->groups] |= walk.mask;
    return breakup;
}

void ebb_huge_break(const struct breakup *breakup) {
    if (breakup->unadvised.size > 0)
        ebb_os_advise_huge(breakup->unadvised.start, breakup->unadvised.size, false);
    for (size_t i = 0; i < COUNT_OF(breakup->splits) && breakup->splits[i].hole; i++) {
        char *const hole = breakup->splits[i].hole;
        /* After a fork, the hole's first page may be a copy and no part of the huge page. */
        if (breakup->splits[i].is_shared && ebb_os_split_huge(hole - (uintptr_t)hole % HUGE_BYTES,
                                                              HUGE_BYTES - ebb_kernel_page_size()))
            continue;
        ebb_os_split_at_hole(hole);
        if (breakup->splits[i].is_shared)
            atomic_store_explicit(&cannot_mend, true, memory_order_relaxed);
    }
}

void ebb_huge_forget(struct list *torn, struct huge_page *page) {
    if (page->is_torn)
        list_remove(torn, &page->torn_link);
    page->is_torn = false;
    page->backed_in = 0;
}

bool ebb_huge_mend(struct list *torn, struct sweep *sweep) {
    while (torn->first) {
        struct huge_page *const page = CONTAINER_OF(torn->first, struct huge_page, torn_link);
        if (page->mended_in == sweep->pass)
            break;
        if (!sweep_spend(sweep, COST_OF_LOOK))
            return false;
        const uint32_t age = age_of(page->torn_at);
        page->mended_in = sweep->pass;
        list_remove(torn, &page->torn_link);
        list_push_back(torn, &page->torn_link);
        sweep->pending |= age < URGENT_MILLISECONDS;
        if (sweep->min_age > 0 &&
            age_of(page->mended_at) < MIN_MEND_MILLISECONDS + age / MEND_SHARE)
            continue;
        page->mended_at = heap_time();
        sweep_spend(sweep, COST_OF_SPLIT);
        ebb_os_split_huge(start_of(page), HUGE_BYTES);
        if (age > LAST_MEND_MILLISECONDS)
            ebb_huge_forget(torn, page);
    }
    return true;
}

void ebb_huge_mend_by_copying(struct list *torn, struct huge_page *page, struct sweep *sweep) {
    char *const start = start_of(page);
    if (!sweep->is_last_chance && !atomic_load_explicit(&cannot_mend, memory_order_relaxed))
        return;
    size_t pages = 0;
    for (size_t group = 0; page->is_torn && group < HUGE_GROUPS; group++)
        pages += count_bits(~page->holes[group]);
    if (!page->is_torn || pages > MAX_COPIED_BYTES / PAGE_BYTES ||
        page->backed_in <= atomic_load_explicit(&forks_at_birth, memory_order_relaxed))
        return;
    for (size_t group = 0; group < HUGE_GROUPS; group++) {
        for (uint64_t left = ~page->holes[group]; left;) {
            const struct bit_row row = take_lowest_row(&left);
            sweep_spend(sweep, COST_OF_CALL + row.count * COST_OF_COPY);
            if (!ebb_os_populate(start + group * GROUP_BYTES + row.first * PAGE_BYTES,
                                 row.count * PAGE_BYTES, PAGE_BYTES))
                return;
        }
    }
    ebb_huge_forget(torn, page);
}
