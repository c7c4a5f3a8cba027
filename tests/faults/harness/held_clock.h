/* Time as the heap sees it, in the hands of the case. A slow machine then makes a case longer, and
 * changes nothing else. This replaces clock_gettime, so only one file of a program includes it. */
#ifndef FAULTS_HELD_CLOCK_H
#define FAULTS_HELD_CLOCK_H

#include <stdatomic.h>
#include <sys/syscall.h>
#include <time.h>

#include "../../../lib/os/trap.h"
#include "process.h"

#define CLOCK_STEP_MILLISECONDS 10

/* 0 while the clock runs free. Sequentially consistent, so a thread that is woken sees the step. */
static _Atomic uint64_t held_milliseconds;

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): libc's are reserved */
__attribute__((visibility("default"))) int clock_gettime(clockid_t clock, struct timespec *time) {
    const uint64_t now = held_milliseconds;
    if (now == 0 || (clock != CLOCK_MONOTONIC && clock != CLOCK_MONOTONIC_COARSE))
        return trap_to_kernel(SYS_clock_gettime, clock, (long)time, 0, 0, 0, 0) == 0 ? 0 : -1;
    *time = (struct timespec){(time_t)(now / 1000), (long)(now % 1000 * 1000000)};
    return 0;
}

static inline void hold_clock(void) {
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC, &now);
    held_milliseconds = ((uint64_t)now.tv_sec + 1) * 1000;
}

/* Returns once a reclaimer has done all that falls due in that time. Other threads must be idle. */
static inline void pass_milliseconds(unsigned milliseconds) {
    const pid_t reclaimer = idle_process_thread_named("ebb-reclaimer");
    REQUIRE(held_milliseconds != 0);
    /* Or its next tick would be counted from a later time. */
    if (reclaimer)
        await_futex_wait(reclaimer);
    for (unsigned passed = 0; passed < milliseconds; passed += CLOCK_STEP_MILLISECONDS) {
        held_milliseconds += CLOCK_STEP_MILLISECONDS;
        if (reclaimer)
            give_a_turn_to(reclaimer);
    }
}

#endif
