/* Reports of misuse, which end in abort. Hold no lock, so that a SIGABRT handler can allocate. */
#ifndef EBB_PROCESS_MISUSE_H
#define EBB_PROCESS_MISUSE_H

#include "central/tag.h"
#include "report/incident.h"

#define DOUBLE_FREE "double free"

/* For an address in a block that starts at `start`, unless that is NULL. */
static COLD __attribute__((noreturn, unused)) void
report_misuse_in(const char *fault, const void *address, const char *start, size_t size) {
    ebb_report_incident(&(struct incident){fault, address, start, size, .action = "Called",
                                           .caller = __builtin_return_address(0)});
}

static inline __attribute__((noreturn)) void report_misuse(const char *fault, const void *address) {
    report_misuse_in(fault, address, NULL, 0);
}

/* Reports what the central layer has found under its locks. */
static inline void report_late_misuse(void) {
    void *const block = atomic_load_explicit(&ebb_freed_twice, memory_order_relaxed);
    /* The exchange makes one thread the reporter, and lets a SIGABRT handler allocate. */
    if (UNLIKELY(block) && atomic_exchange_explicit(&ebb_freed_twice, NULL, memory_order_relaxed))
        ebb_report_incident(&(struct incident){.fault = DOUBLE_FREE, .address = block});
}

#endif
