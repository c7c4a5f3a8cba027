/* The soft limit and the number of CPUs, from the settings and the container. */
#include "cache/depths.h"
#include "cache/spread.h"
#include "os/confinement.h"
#include "os/system.h"
#include "os/thread.h"
#include "reclaim/limits.h"
#include "reclaim/reclaimer.h"
#include "reclaim/retention.h"

/* The rest of a container's limit is left to stacks, code, files and the kernel. */
#define CONTAINER_PERCENT 80

#define REVIEW_MILLISECONDS 2000

static struct lock options_lock EARLY_DATA;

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
    ebb_depth_review_budget();
}

void ebb_options_lock(void) {
    lock_acquire(&options_lock, RANK_OPTIONS);
}

void ebb_options_unlock(void) {
    lock_release(&options_lock, RANK_OPTIONS);
}

uint64_t ebb_limits_memory_bytes(void) {
    ASSERT(lock_is_held(&options_lock));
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
    const size_t real = counted <= stated || ebb_is_confined() ? 0
                        : may_open_files                       ? ebb_os_resident_memory()
                                                               : ebb_os_peak_resident_memory();
    set_soft_limit(real && real < counted ? stated + (counted - real) : stated);
}
