#include "pages/clock.h"

#include "os/system.h"

/* The clock moves in steps, so that its cache line is seldom written. */
#define STEP_MILLISECONDS 8

struct clock ebb_clock = {1};

void ebb_clock_advance(void) {
    const uint32_t now = (uint32_t)ebb_os_coarse_milliseconds() | 1;
    if (UNLIKELY(now - heap_time() + STEP_MILLISECONDS >= 2 * STEP_MILLISECONDS))
        store_stamp(&ebb_clock.now, now);
}

void ebb_note_collision(struct contention *contention) {
    const uint32_t count =
        1 + (is_recent(&contention->collided_at, 1) ? load_stamp(&contention->collisions) : 0);
    store_stamp(&contention->collisions, count % COLLISIONS);
    set_stamp(count < COLLISIONS ? &contention->collided_at : &contention->contended_at);
}
