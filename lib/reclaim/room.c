/* Requests that meet `limit`, or the kernel's refusal. */
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/growth.h"
#include "pages/large.h"
#include "reclaim/reclaim.h"

static struct lock room_lock;

/* A new chunk's pages are in use before they are resident. */
size_t ebb_limits_in_use(void) {
    size_t bytes = ebb_large_totals().bytes + gauge(GAUGE_ASIDE);
    EACH_PAGE_HEAP (heap)
        bytes += load_count(&heap->used);
    return min_size(excess(bytes, ebb_reclaim_free_in_chunks()),
                    excess(gauge(GAUGE_RESIDENT), ebb_pages_idle_bytes()));
}

bool ebb_limits_would_allow(size_t bytes) {
    return !option_is_on(OPTION_LIMIT) ||
           bytes <= excess(option(OPTION_LIMIT), ebb_limits_in_use() + gauge(GAUGE_METADATA));
}

bool ebb_limits_may_be_met(const struct request *request) {
    if (request->refusal == REFUSED_BY_LIMIT)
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
    ebb_growth_claim_room(true);
}

void ebb_limits_yield_room(void) {
    ebb_growth_claim_room(false);
    lock_release(&room_lock, RANK_ROOM);
}
