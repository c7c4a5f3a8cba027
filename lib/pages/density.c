#include "pages/density.h"

#include <pthread.h>

#include "base/options.h"
#include "os/confinement.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/growth.h"

/* All relaxed: these only choose a page size. A lost update shifts that choice by a block, and the
 * kernel may be asked about any address. */
static struct band {
    _Atomic size_t balance; /* signed; 0 before the first sample */
    _Atomic size_t earned, spent;
    /* The sample's address or 0, its bytes, its block's, who took it, and the bytes asked since. */
    _Atomic size_t start, bytes, size, taker, since;
    _Atomic size_t wait; /* for so many more bytes, since the last samples told nothing */
    _Atomic uint32_t taken_at;
} bands[NO_BAND];

static ptrdiff_t balance_of(const struct band *band) {
    return (ptrdiff_t)load_count(&band->balance);
}

/* With larger base pages, a huge page is 32 MiB or more: too coarse to be worth it. */
static bool can_look(void) {
    return !ebb_is_filtered() && ebb_kernel_page_size() == PAGE_BYTES;
}

static struct band *account_of(uint32_t band) {
    return &bands[band < SIZE_BANDS && ebb_is_filtered() ? SIZE_BANDS - 1 : band];
}

static size_t credit_of(uint32_t number) {
    const struct band *const band = account_of(number);
    if (number >= SIZE_BANDS || (balance_of(band) != 0 && !ebb_is_filtered()))
        return excess(load_count(&band->earned), load_count(&band->spent));
    const size_t scale = is_child() ? ebb_usage_own_bytes() : soft_limit();
    const size_t trust = min_size(TRUSTED_BYTES, scale / BLANK_SHARE);
    if (ebb_is_filtered())
        return excess(trust + gauge(GAUGE_RESIDENT) / BLANK_SHARE, load_count(&band->spent));
    size_t at_risk = 0;
    for (const struct band *each = bands; each < bands + SIZE_BANDS; each++)
        at_risk += balance_of(each) <= 0 ? load_count(&each->spent) : 0;
    return min_size(excess(trust, at_risk),
                    excess(number == SIZE_BANDS - 1 ? trust : trust / (SIZE_BANDS - 1),
                           load_count(&band->spent)));
}

static void conclude(struct band *band, bool may_wait) {
    const size_t start = atomic_exchange_explicit(&band->start, 0, memory_order_relaxed);
    const size_t bytes = load_count(&band->bytes), size = load_count(&band->size);
    const size_t pages =
        start ? ebb_os_count_resident((void *)start, bytes / PAGE_BYTES) : SIZE_MAX;
    /* The kernel has refused, so some filter has gone unheard. */
    if (pages == SIZE_MAX && start &&
        ebb_os_count_resident((void *)align_down((uintptr_t)bands, PAGE_BYTES), 1) == SIZE_MAX)
        atomic_fetch_and(&ebb_confinement, ~(uint32_t)KNOWN_UNFILTERED);
    /* Programs often allocate a few big blocks before they fill any, which costs nothing. */
    const bool is_void =
        pages <= 1 && size >= BIG_BLOCK_BYTES && balance_of(band) <= 0 && !may_wait;
    set_count(&band->wait, is_void ? load_count(&band->wait) / 8 * 7 + size : 0);
    if (pages == SIZE_MAX || is_void)
        return;
    const size_t untouched = excess(bytes, pages * PAGE_BYTES);
    /* Another thread may not have had the time to fill it. */
    if (may_wait && untouched > bytes / UNTOUCHED_SHARE) {
        set_count(&band->since, 0);
        set_count(&band->start, start);
        return;
    }
    /* The bounds keep the past from outweighing a change of habit for long. */
    const ptrdiff_t most = (ptrdiff_t)(MAX_CREDIT / CREDIT_PER_BYTE);
    const ptrdiff_t least = -(ptrdiff_t)min_size(UNTOUCHED_SHARE * bytes, 3 * HUGE_BYTES);
    ptrdiff_t balance =
        balance_of(band) + (ptrdiff_t)bytes - (ptrdiff_t)(UNTOUCHED_SHARE * untouched);
    balance = balance > most ? most : balance < least ? least : balance;
    const bool is_filled = balance > 0 && untouched < bytes / 2;
    set_count(&band->balance, (size_t)(balance | 1));
    set_count(&band->spent, 0);
    /* Enough for a table that doubles. */
    set_count(&band->earned,
              is_filled ? (size_t)balance * CREDIT_PER_BYTE + 2 * size + HUGE_BYTES : 0);
}

void ebb_density_plan(struct request *request) {
    struct band *const band = request->band == NO_BAND ? NULL : &bands[request->band];
    request->is_sample = false;
    if (band && load_count(&band->start)) {
        add_count(&band->since, request->size);
        if (load_count(&band->since) >=
            load_count(&band->wait) +
                (balance_of(band) >= 0 ? RIPENING_BYTES : SLOW_RIPENING_BYTES))
            conclude(band, load_count(&band->taker) != (uintptr_t)pthread_self() &&
                               is_recent(&band->taken_at, GRACE_MILLISECONDS));
    }
    const size_t credit = band ? credit_of(request->band) : SIZE_MAX;
    if (band && !load_count(&band->start) && can_look())
        request->is_sample = credit < 2 * request->size + RIPENING_BYTES;
    /* A longer block has room for a sample between its huge pages. */
    const bool is_dense = credit > 0 && (!request->is_sample || request->size >= 3 * HUGE_BYTES);
    if (request->purpose != PURPOSE_PINNABLE)
        request->purpose =
            is_dense || !option_is_on(OPTION_HUGE_PAGES) ? PURPOSE_DENSE : PURPOSE_DOUBTFUL;
}

struct extent ebb_density_window(struct extent pages, const struct request *request) {
    const size_t copied = align_up(request->copied, PAGE_BYTES);
    const struct extent block = {pages.start + copied,
                                 excess(pages.size, copied + request->size - request->wanted)};
    const uintptr_t end = (uintptr_t)block.start + min_size(block.size, MAX_CREDIT);
    if (block.size >= 2 * HUGE_BYTES)
        return (struct extent){(char *)align_down(end, HUGE_BYTES) - HUGE_BYTES, HUGE_BYTES};
    const size_t size = min_size(align_down(block.size, PAGE_BYTES), HUGE_BYTES);
    return (struct extent){(char *)align_down(end, PAGE_BYTES) - size, size};
}

void ebb_density_watch(uint32_t number, struct extent pages, size_t size) {
    struct band *const band = &bands[number];
    if (load_count(&band->start) || !can_look())
        return;
    set_count(&band->bytes, pages.size);
    set_count(&band->size, size);
    set_count(&band->taker, (uintptr_t)pthread_self());
    set_count(&band->since, 0);
    set_stamp(&band->taken_at);
    set_count(&band->start, (uintptr_t)pages.start);
}

void ebb_density_settle(struct extent range) {
    for (struct band *band = bands; band < bands + COUNT_OF(bands); band++)
        if (load_count(&band->start) - (uintptr_t)range.start < range.size)
            conclude(band, false);
}

size_t ebb_density_offer(const struct request *request) {
    if (!option_is_on(OPTION_HUGE_PAGES) || ebb_is_confined() ||
        ebb_kernel_page_size() != PAGE_BYTES)
        return 0;
    const size_t room = min_size(excess(soft_limit(), footprint()), ebb_growth_room());
    return min_size(request->band == NO_BAND ? SIZE_MAX
                                             : credit_of(request->band) + request->copied,
                    excess(room, HUGE_BYTES));
}

void ebb_density_spend(const struct request *request, size_t bytes) {
    if (request->band != NO_BAND)
        add_count(&account_of(request->band)->spent, excess(bytes, request->copied));
}

bool ebb_density_is_filled(uint32_t band) {
    return band == NO_BAND || balance_of(&bands[band]) > 0;
}

bool ebb_density_is_frugal(void) {
    return is_child() && ebb_usage_own_bytes() < BLANK_SHARE * HUGE_BYTES;
}

/* The first is opened once the heap has about as much. */
bool ebb_density_allows_blank(size_t block_size) {
    const size_t own = ebb_usage_own_bytes() + block_size;
    return own >= HUGE_BYTES / 2 && !ebb_density_is_frugal() &&
           gauge(GAUGE_BLANK) <= HUGE_BYTES + own / BLANK_SHARE;
}
