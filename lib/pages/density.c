#include "pages/density.h"

#include "os/kernel.h"
#include "pages/usage.h"

/* What may be on huge pages unverified. It is no more than this share of a container, nor of what a
 * child of fork has of its own, since those come in dozens. */
#define MAX_RISK (32 * MIB)
#define RISK_SHARE 16

/* Credit piles up to this, or to what one block earns. */
#define MAX_CREDIT (16 * MIB)

/* Filled blocks in a row that lift a doubt. A mixture of filled and sparse ones seldom does. Big
 * blocks need fewer, as each is costly on small pages. */
#define SMALL_DOUBTS 6
#define BIG_DOUBTS 2

/* The unused parts of huge pages stay below this share of the heap, and a page for each of two
 * threads. The first is opened once the heap has about as much. */
#define BLANK_SHARE 16
#define MIN_HEAP_BYTES (HUGE_BYTES / 2)

/* All relaxed: these only choose a page size, and a lost update shifts that choice by a block. */
static struct {
    struct band {
        _Atomic size_t credit, risked, doubts;
        _Atomic bool was_filled;
    } bands[BANDS];
    _Atomic size_t risked; /* by all bands */
    _Atomic bool is_blind;
} density;

bool ebb_density_may_look(void) {
    return !option_is_on(OPTION_SANDBOX) && ebb_kernel_page_size() == PAGE_BYTES;
}

bool ebb_density_doubts(uint32_t band) {
    return load_count(&density.bands[band].doubts) > 0;
}

/* Here the evidence carries downwards too. */
bool ebb_density_was_filled(uint32_t band) {
    if (band == NO_BAND)
        return true;
    bool found = false;
    for (uint32_t near = band_below(band);
         near <= band + BANDS_CARRIED && near / SIZE_BANDS == band / SIZE_BANDS; near++)
        found |= atomic_load_explicit(&density.bands[near].was_filled, memory_order_relaxed);
    return found && !ebb_density_doubts(band);
}

size_t ebb_density_credit(uint32_t band) {
    return load_count(&density.bands[band].credit);
}

void ebb_density_learn(uint32_t band, enum finding finding, size_t size, size_t bytes) {
    struct band *const at = &density.bands[band];
    if (finding == FOUND_NOTHING)
        return;
    const size_t doubts = finding == FOUND_FILLED   ? excess(load_count(&at->doubts), 1)
                          : size < MIB              ? SMALL_DOUBTS
                          : finding == FOUND_SPARSE ? BIG_DOUBTS
                                                    : 1;
    const size_t credit =
        min_size(load_count(&at->credit) + 2 * bytes, max_size(2 * size, MAX_CREDIT));
    set_count(&at->doubts, doubts);
    set_count(&at->credit, doubts > 0 ? 0 : credit);
    atomic_store_explicit(&at->was_filled, doubts == 0, memory_order_relaxed);
    /* What has proved sparse stays at risk. */
    if (finding == FOUND_FILLED)
        set_count(&density.risked, excess(load_count(&density.risked), load_count(&at->risked)));
    set_count(&at->risked, 0);
    if (finding == FOUND_BLIND)
        atomic_store_explicit(&density.is_blind, true, memory_order_relaxed);
}

static size_t evidence_for(uint32_t band) {
    if (band == NO_BAND)
        return SIZE_MAX;
    if (ebb_density_doubts(band))
        return 0;
    const size_t scale = min_size(soft_limit(), is_child() ? ebb_usage_own_bytes() : SIZE_MAX);
    size_t bytes = band < SIZE_BANDS
                       ? excess(min_size(MAX_RISK, scale / RISK_SHARE), load_count(&density.risked))
                       : 0;
    for (uint32_t lower = band_below(band); lower <= band; lower++)
        bytes += ebb_density_credit(lower);
    return bytes;
}

/* With larger base pages, a huge page is 32 MiB or more: too coarse to be worth it. */
size_t ebb_density_offer(uint32_t band) {
    if (!option_is_on(OPTION_HUGE_PAGES) || !ebb_density_may_look())
        return 0;
    const size_t room = min_size(excess(soft_limit(), footprint()), ebb_usage_room());
    return min_size(evidence_for(band), excess(room, HUGE_BYTES));
}

void ebb_density_spend(uint32_t band, size_t bytes) {
    if (band == NO_BAND)
        return;
    for (uint32_t lower = band + 1; lower-- > band_below(band);) {
        const size_t credit = ebb_density_credit(lower);
        set_count(&density.bands[lower].credit, excess(credit, bytes));
        bytes = excess(bytes, credit);
    }
    add_count(&density.bands[band].risked, bytes);
    add_count(&density.risked, bytes);
}

enum purpose ebb_density_purpose(uint32_t band) {
    return band == NO_BAND || (option_is_on(OPTION_HUGE_PAGES) && evidence_for(band) > 0)
               ? PURPOSE_DENSE
               : PURPOSE_DOUBTFUL;
}

bool ebb_density_is_frugal(void) {
    return is_child() && ebb_usage_own_bytes() < BLANK_SHARE * HUGE_BYTES;
}

bool ebb_density_allows_blank(size_t block_size) {
    const size_t own = ebb_usage_own_bytes() + block_size;
    return own >= MIN_HEAP_BYTES && !ebb_density_is_frugal() &&
           gauge(GAUGE_BLANK) <= HUGE_BYTES + own / BLANK_SHARE;
}

/* Where nothing can be learnt, calloc does as glibc's. */
bool ebb_density_favours_clearing(uint32_t band) {
    return ebb_density_was_filled(band) ||
           atomic_load_explicit(&density.is_blind, memory_order_relaxed) || !ebb_density_may_look();
}

void ebb_density_start_over(void) {
    for (struct band *band = density.bands; band < density.bands + BANDS; band++) {
        set_count(&band->credit, 0);
        set_count(&band->risked, 0);
    }
    set_count(&density.risked, 0);
}
