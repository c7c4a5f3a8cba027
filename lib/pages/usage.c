#include "pages/usage.h"

#include "base/counts.h"
#include "base/lone.h"
#include "os/kernel.h"
#include "os/mapping.h"

/* The heap grows by a sixteenth, within these bounds, between two searches for unused memory. With
 * threads it is half as much, since sleepers' caches may pin what a search would free. */
#define ALLOWANCE_SHARE 16
#define MIN_ALLOWANCE (512 * KIB)
#define MAX_ALLOWANCE (64 * MIB)

#define COLLISIONS 16

struct usage ebb_usage = {.now = 1, .soft_limit = SIZE_MAX, .longest_run = MAX_RUN_BYTES};

THREAD_LOCAL size_t ebb_stirred;

/* An update of the allowance or a peak may be lost to a race, which shifts a decision a little. */
static struct {
    /* The first covers one chunk of each common class, which are mostly left untouched. */
    _Alignas(CACHE_LINE) _Atomic size_t allowance;
    _Atomic size_t peak, peak_live, inherited;
    _Atomic(const void *) claimant; /* the address of its ebb_stirred, or NULL */
} growth = {.allowance = 2 * MIB};

/* In KiB, and KiB times milliseconds. */
static _Atomic size_t late_reuse, late_reuse_ages;

void ebb_add_shared(_Atomic size_t *count, size_t amount) {
    tally(COUNT_ATOMIC);
    atomic_fetch_add_explicit(count, amount, memory_order_relaxed);
}

void ebb_note_collision(struct contention *contention) {
    const uint32_t count =
        1 + (is_recent(&contention->collided_at, 1)
                 ? atomic_load_explicit(&contention->collisions, memory_order_relaxed)
                 : 0);
    atomic_store_explicit(&contention->collisions, count % COLLISIONS, memory_order_relaxed);
    set_stamp(count < COLLISIONS ? &contention->collided_at : &contention->contended_at);
}

static size_t room_beside(size_t resident) {
    if (!option_is_on(OPTION_LIMIT))
        return SIZE_MAX;
    const void *const claimant = atomic_load_explicit(&growth.claimant, memory_order_relaxed);
    if (claimant && claimant != &ebb_stirred)
        return 0;
    return excess(option(OPTION_LIMIT), resident + gauge(GAUGE_METADATA));
}

size_t ebb_usage_room(void) {
    return option_is_on(OPTION_LIMIT) ? room_beside(gauge(GAUGE_RESIDENT)) : SIZE_MAX;
}

/* What a child has given back of its inheritance does not count against it. */
size_t ebb_usage_own_bytes(void) {
    const size_t resident = gauge(GAUGE_RESIDENT);
    if (resident < load_count(&growth.inherited))
        set_count(&growth.inherited, resident);
    return excess(resident, load_count(&growth.inherited));
}

void ebb_usage_reset_in_child(void) {
    atomic_store_explicit(&ebb_usage.is_child, true, memory_order_relaxed);
    set_count(&growth.inherited, gauge(GAUGE_RESIDENT));
}

void ebb_usage_claim_room(bool claiming) {
    atomic_store_explicit(&growth.claimant, claiming ? &ebb_stirred : NULL, memory_order_relaxed);
}

bool ebb_usage_admit(struct request *request, size_t fresh) {
    const size_t allowance = load_count(&growth.allowance);
    request->declined = fresh > allowance && !request->may_grow;
    /* A chunk's pages are charged as its blocks are handed out. */
    request->hit_limit = !request->declined && !request->for_chunk && fresh > ebb_usage_room();
    if (request->declined || request->hit_limit)
        return false;
    if (fresh <= allowance) {
        set_count(&growth.allowance, allowance - fresh);
        return true;
    }
    const size_t share = never_had_threads() ? ALLOWANCE_SHARE : 2 * ALLOWANCE_SHARE;
    set_count(&growth.allowance,
              clamp_size(gauge(GAUGE_RESIDENT) / share, MIN_ALLOWANCE, MAX_ALLOWANCE));
    atomic_store_explicit(&ebb_usage.grew, true, memory_order_relaxed);
    return true;
}

void ebb_usage_debit(size_t bytes) {
    set_count(&growth.allowance, excess(load_count(&growth.allowance), bytes));
}

void ebb_usage_add_resident(size_t bytes) {
    ebb_gauge_add(GAUGE_RESIDENT, bytes);
    stir(bytes <= PTRDIFF_MAX ? bytes : 0);
}

void ebb_usage_count_aside(size_t bytes) {
    ebb_gauge_add(GAUGE_RESIDENT, bytes);
    ebb_gauge_add(GAUGE_ASIDE, bytes);
}

bool ebb_usage_charge(size_t bytes) {
    size_t resident = gauge(GAUGE_RESIDENT);
    do {
        if (bytes > room_beside(resident))
            return false;
        tally(COUNT_ATOMIC);
    } while (!atomic_compare_exchange_weak_explicit(&ebb_usage.gauges[GAUGE_RESIDENT], &resident,
                                                    resident + bytes, memory_order_relaxed,
                                                    memory_order_relaxed));
    stir(bytes);
    return true;
}

size_t ebb_usage_peak(void) {
    return max_size(footprint(), load_count(&growth.peak));
}

void ebb_usage_note_returned(size_t bytes) {
    set_count(&growth.peak, ebb_usage_peak());
    gauge_subtract(GAUGE_RESIDENT, bytes);
    ebb_gauge_add(GAUGE_RETURNED, bytes);
    ebb_gauge_add(GAUGE_PURGES, 1);
}

size_t ebb_usage_note_live(size_t bytes) {
    if (bytes > load_count(&growth.peak_live))
        set_count(&growth.peak_live, bytes);
    return max_size(bytes, load_count(&growth.peak_live));
}

void ebb_usage_note_reuse(size_t bytes, uint32_t stamp) {
    const uint32_t age = age_of(stamp);
    /* Reuse just before the purge counts too: the next wave may come a little later. */
    if (stamp == 0 || age <= option(OPTION_DECAY) / 3 * 2 ||
        age / MAX_DELAY_FACTOR >= option(OPTION_DECAY))
        return;
    ebb_add_shared(&late_reuse, bytes / KIB);
    ebb_add_shared(&late_reuse_ages, bytes / KIB * age);
}

size_t ebb_usage_take_late_reuse(uint32_t *mean_age) {
    const uint64_t kib = atomic_exchange_explicit(&late_reuse, 0, memory_order_relaxed);
    const uint64_t ages = atomic_exchange_explicit(&late_reuse_ages, 0, memory_order_relaxed);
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
