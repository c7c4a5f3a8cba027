#include "pages/usage.h"

#include "base/options.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/run.h"

struct usage ebb_usage = {.soft_limit = SIZE_MAX, .longest_run = MAX_RUN_BYTES};

THREAD_LOCAL size_t ebb_stirred;

/* An update may be lost to a race, which shifts a decision a little. */
static struct {
    _Alignas(CACHE_LINE) _Atomic size_t peak, peak_live, inherited;
    _Atomic size_t owed;                        /* given back, and not fetched again yet */
    _Atomic uint32_t freed_at;                  /* the last of that */
    _Atomic size_t late_reuse, late_reuse_ages; /* in KiB, and KiB times milliseconds */
} past;

/* What a child has given back of its inheritance does not count against it. */
size_t ebb_usage_own_bytes(void) {
    const size_t resident = gauge(GAUGE_RESIDENT);
    if (resident < load_count(&past.inherited))
        set_count(&past.inherited, resident);
    return excess(resident, load_count(&past.inherited));
}

void ebb_usage_reset_in_child(void) {
    add_count(&ebb_usage.generation, 1);
    set_count(&past.inherited, gauge(GAUGE_RESIDENT));
}

void ebb_usage_count_aside(size_t bytes) {
    ebb_gauge_add(GAUGE_RESIDENT, bytes);
    ebb_gauge_add(GAUGE_ASIDE, bytes);
}

size_t ebb_usage_peak(void) {
    return max_size(footprint(), load_count(&past.peak));
}

size_t ebb_usage_note_live(size_t bytes) {
    if (bytes > load_count(&past.peak_live))
        set_count(&past.peak_live, bytes);
    return max_size(bytes, load_count(&past.peak_live));
}

void ebb_usage_note_returned(size_t bytes, uint32_t stamp) {
    set_count(&past.peak, ebb_usage_peak());
    gauge_subtract(GAUGE_RESIDENT, bytes);
    ebb_gauge_add(GAUGE_RETURNED, bytes);
    ebb_gauge_add(GAUGE_PURGES, 1);
    if (stamp == 0)
        return;
    add_count(&past.owed, bytes);
    store_stamp(&past.freed_at, stamp);
}

void ebb_usage_note_fetched(size_t bytes) {
    const size_t owed = load_count(&past.owed);
    if (owed == 0)
        return;
    set_count(&past.owed, excess(owed, bytes));
    ebb_gauge_add(GAUGE_REFETCHED, min_size(owed, bytes));
    ebb_usage_note_reuse(min_size(owed, bytes), load_stamp(&past.freed_at));
}

void ebb_usage_forget_returns(void) {
    set_count(&past.owed, 0);
}

void ebb_usage_note_reuse(size_t bytes, uint32_t stamp) {
    const uint32_t age = age_of(stamp);
    /* Reuse just before the purge counts too: the next wave may come a little later. */
    if (age <= option(OPTION_DECAY) / 3 * 2 || age / MAX_DELAY_FACTOR >= option(OPTION_DECAY))
        return;
    add_shared(&past.late_reuse, bytes / KIB);
    add_shared(&past.late_reuse_ages, bytes / KIB * age);
}

/* Relaxed: a note that falls between the two only skews the mean. */
size_t ebb_usage_take_late_reuse(uint32_t *mean_age) {
    const size_t kib = atomic_exchange_explicit(&past.late_reuse, 0, memory_order_relaxed);
    const size_t ages = atomic_exchange_explicit(&past.late_reuse_ages, 0, memory_order_relaxed);
    *mean_age = kib ? (uint32_t)min_size(ages / kib, UINT32_MAX) : 0;
    return kib * KIB;
}

void *ebb_metadata_map(size_t size, size_t alignment) {
    size = align_up(size, ebb_kernel_page_size());
    void *const address = ebb_os_map(size, alignment);
    if (address) {
        ebb_os_advise_huge(address, size, false);
        ebb_gauge_add(GAUGE_MAPPED, size);
    }
    return address;
}

bool ebb_metadata_unmap(void *address, size_t size) {
    size = align_up(size, ebb_kernel_page_size());
    if (!ebb_os_unmap(address, size))
        return false;
    gauge_subtract(GAUGE_MAPPED, size);
    return true;
}
