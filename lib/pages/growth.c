#include "pages/growth.h"

#include "base/options.h"

_Atomic bool ebb_has_grown;

static struct {
    /* What is left of it. The first covers a chunk of each common class, which are mostly left
     * untouched. An update may be lost to a race. */
    _Alignas(CACHE_LINE) _Atomic size_t step;
    _Atomic size_t claimant; /* the address of its ebb_stirred, or 0 */
} growth = {.step = 2 * MIB};

static size_t room_beside(size_t resident) {
    if (!option_is_on(OPTION_LIMIT))
        return SIZE_MAX;
    const size_t claimant = load_count(&growth.claimant);
    if (claimant && claimant != (uintptr_t)&ebb_stirred)
        return 0;
    return excess(option(OPTION_LIMIT), resident + gauge(GAUGE_METADATA));
}

size_t ebb_growth_room(void) {
    return option_is_on(OPTION_LIMIT) ? room_beside(gauge(GAUGE_RESIDENT)) : SIZE_MAX;
}

void ebb_growth_claim_room(bool claiming) {
    set_count(&growth.claimant, claiming ? (uintptr_t)&ebb_stirred : 0);
}

bool ebb_growth_admit(struct request *request, size_t fresh) {
    const size_t step = load_count(&growth.step);
    if (fresh > step && !request->may_grow) {
        request->refusal = REFUSED_GROWTH;
        return false;
    }
    /* A chunk's pages are charged as its blocks are handed out. */
    if (!request->descriptor && fresh > ebb_growth_room()) {
        request->refusal = REFUSED_BY_LIMIT;
        return false;
    }
    if (fresh <= step) {
        set_count(&growth.step, step - fresh);
        return true;
    }
    set_count(&growth.step,
              clamp_size(gauge(GAUGE_RESIDENT) / GROWTH_SHARE, MIN_GROWTH, MAX_GROWTH));
    store_flag(&ebb_has_grown, true);
    return true;
}

void ebb_growth_debit(size_t bytes) {
    set_count(&growth.step, excess(load_count(&growth.step), bytes));
}

bool ebb_growth_charge(size_t bytes) {
    size_t resident = gauge(GAUGE_RESIDENT);
    do {
        if (bytes > room_beside(resident))
            return false;
        tally(COUNT_ATOMIC);
        /* Relaxed, as all gauges are. */
    } while (!atomic_compare_exchange_weak_explicit(&ebb_usage.gauges[GAUGE_RESIDENT], &resident,
                                                    resident + bytes, memory_order_relaxed,
                                                    memory_order_relaxed));
    ebb_stirred += bytes;
    return true;
}
