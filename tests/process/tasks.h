/* The heap's threads, as /proc shows them. */
#ifndef PROCESS_TASKS_H
#define PROCESS_TASKS_H

#include "blocks.h"
#include "process.h"

static inline bool reclaimer_exists(void) {
    return thread_named("ebb-reclaimer") != 0;
}

static inline void await_reclaimer(void) {
    AWAIT_AT_MOST((burst(8 * MIB), !reclaimer_exists()), 0);
}

/* Gives the heap its reason and its chance to start the reclaimer. Returns the blocks' chain. */
static inline void *invite_reclaimer(void) {
    void *const chain = chain_take(8 * MIB, 1000);
    REQUIRE(ebb_configure(""));
    return chain;
}

#endif
