/* The limits on memory and CPUs, from the settings and the container. */
#include "cache/cache.h"
#include "cache/spread.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"
#include "os/thread.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "reclaim/retention.h"

/* The rest of a container's limit is left to stacks, code, files and the kernel. */
#define CONTAINER_PERCENT 80

#define REVIEW_MILLISECONDS 2000

static struct lock options_lock, room_lock;

/* Guarded by the options lock. */
static uint64_t container_limit; /* 0 for none */
static bool is_discovered;

/* Relaxed: if a change races with a review, the next tick puts the result right. */
static _Atomic size_t stated_soft_limit = SIZE_MAX;
static _Atomic uint32_t reviewed_at;

static void set_soft_limit(size_t bytes) {
    bytes = min_size(bytes, option(OPTION_LIMIT));
    if (bytes != soft_limit())
        set_count(&ebb_usage.soft_limit, bytes);
    ebb_retention_set_budget();
}

void ebb_options_lock(void) {
    lock_acquire(&options_lock, RANK_OPTIONS);
}

void ebb_options_unlock(void) {
    lock_release(&options_lock, RANK_OPTIONS);
}

uint64_t ebb_limits_memory_bytes(void) {
    if (!is_discovered)
        container_limit = ebb_cgroup_memory_limit("");
    is_discovered = true;
    const uint64_t physical = ebb_os_physical_memory();
    return container_limit && (container_limit < physical || !physical) ? container_limit
                                                                        : physical;
}

static void state_soft_limit(void) {
    uint64_t soft = option(OPTION_SOFT_LIMIT);
    if (soft == OPTION_AUTO)
        soft = container_limit ? container_limit / 100 * CONTAINER_PERCENT : SIZE_MAX;
    set_count(&stated_soft_limit, soft);
    set_soft_limit(soft);
}

void ebb_limits_apply_options(void) {
    ebb_os_withhold_advice(option_is_on(OPTION_SANDBOX));
    state_soft_limit();
    ebb_retention_reset_delay();
    ebb_reclaimer_nudge();
}

void ebb_limits_discover(void) {
    const uint64_t limit = ebb_cgroup_memory_limit("");
    ebb_spread_note_cpus();
    ebb_options_lock();
    is_discovered = true;
    container_limit = limit;
    state_soft_limit();
    ebb_options_unlock();
}

void ebb_limits_review(void) {
    const bool may_open_files = ebb_thread_has_own_descriptors();
    if (may_open_files && !is_recent(&reviewed_at, REVIEW_MILLISECONDS)) {
        set_stamp(&reviewed_at);
        ebb_limits_discover();
        ebb_spread_note_quota(ebb_cgroup_cpu_limit(""));
    }
    const size_t stated = load_count(&stated_soft_limit);
    const size_t counted = footprint();
    const size_t real = counted <= stated || option_is_on(OPTION_SANDBOX) ? 0
                        : may_open_files                                  ? ebb_os_resident_memory()
                                         : ebb_os_peak_resident_memory();
    set_soft_limit(real && real < counted ? stated + (counted - real) : stated);
}

bool ebb_limits_would_allow(size_t bytes) {
    if (!option_is_on(OPTION_LIMIT))
        return true;
    const size_t free = ebb_reclaim_free_bytes();
    return bytes <= excess(option(OPTION_LIMIT), excess(footprint(), free));
}

bool ebb_limits_may_be_met(const struct request *request) {
    if (request->hit_limit)
        return request->size <= option(OPTION_LIMIT);
    /* The kernel has refused. If it also refuses what would be left to find after unmapping the
     * whole heap, it always will. */
    const size_t rest =
        align_down(excess(request->size, gauge(GAUGE_MAPPED)), ebb_kernel_page_size());
    void *const trial = rest > 0 ? ebb_os_map(rest, 0) : NULL;
    if (trial)
        ebb_os_unmap(trial, rest);
    return rest == 0 || trial;
}

void ebb_limits_claim_room(void) {
    lock_acquire(&room_lock, RANK_ROOM);
    ebb_usage_claim_room(true);
}

void ebb_limits_yield_room(void) {
    ebb_usage_claim_room(false);
    lock_release(&room_lock, RANK_ROOM);
}
