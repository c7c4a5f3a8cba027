/* A sweep: an order to give memory back, which the layers carry out and the reclaim layer decides.
 * It holds no lock while the kernel works. What it has done stays done, so one that was cut short
 * is simply begun again. */
#ifndef EBB_PAGES_SWEEP_H
#define EBB_PAGES_SWEEP_H

#include "base/relaxed.h"
#include "os/system.h"

/* How far a sweep goes. */
enum reach {
    REACH_WHOLE,       /* each 2 MiB that is all free */
    REACH_SMALL_PAGES, /* pieces of the others, where that breaks no huge page */
    REACH_HUGE_PAGES,  /* there too */
    REACH_ALL,         /* and the free pages of even the fullest chunks */
};

struct sweep {
    uint32_t min_age; /* milliseconds for which memory must have been free */
    enum reach reach;
    size_t goal;                  /* bytes still wanted */
    size_t too_little;            /* bytes that are not worth a hole */
    uint64_t deadline;            /* in microseconds, or 0 */
    const _Atomic size_t *rivals; /* if not NULL, it yields while this is not 0 */
    bool is_cut_short;
    bool pending; /* set if memory was left that a later sweep can take */
};

/* For after each step of work, so that a sweep always gets somewhere. */
static inline void sweep_note_step(struct sweep *sweep, size_t purged) {
    sweep->goal = excess(sweep->goal, purged);
    sweep->is_cut_short |= (sweep->rivals && load_count(sweep->rivals) > 0) ||
                           (sweep->deadline && ebb_os_microseconds() > sweep->deadline);
}

static inline bool sweep_goes_on(const struct sweep *sweep) {
    return sweep->goal > 0 && !sweep->is_cut_short;
}

#endif
