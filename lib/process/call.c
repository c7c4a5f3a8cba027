#include "process/call.h"

#include "cache/registry.h"
#include "os/libc.h"
#include "os/thread.h"
#include "process/misuse.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"

void ebb_call_end(const void *caller, size_t moved) {
    struct cache *const own = ebb_own_cache;
    ASSERT(ebb_is_busy);
    if (LIKELY(own))
        own->owner.is_detoured =
            own->owner.is_counted || option_is_on(OPTION_FILL) || !option_is_on(OPTION_FREE_TAGS);
    if (caller && own && UNLIKELY(ebb_shard_is_crowded(own->home)))
        ebb_registry_move(own);
    /* The loader allocates while its tables are half updated, and pthread_create reads them. What
     * that allocates is the default heap's. */
    if ((ebb_reclaim_after_call(caller != NULL, moved) || (caller && ebb_threads_are_aside())) &&
        !ebb_libc_is_loader(caller)) {
        struct ebb_heap *const entered = ebb_entered;
        const uint64_t counted = own ? own->owner.allocated : 0;
        ebb_entered = NULL;
        set_busy(false, NO_CACHE);
        ebb_reclaimer_consider();
        set_busy(true, NO_CACHE);
        ebb_entered = entered;
        if (own)
            own->owner.allocated = counted;
    }
    report_late_misuse();
}
