/* Reports of misuse: one line, and then abort. Hold no lock, so that a SIGABRT handler can
 * allocate. */
#ifndef EBB_PROCESS_MISUSE_H
#define EBB_PROCESS_MISUSE_H

#include "base/fault.h"
#include "central/tag.h"

#define DOUBLE_FREE "double free"

static inline __attribute__((noreturn)) void report_misuse(const char *fault, const void *address) {
    ebb_die("ebbmalloc: %s: %p", fault, address);
}

/* Reports what the central layer has found under its locks. */
static inline void report_late_misuse(void) {
    void *const block = atomic_load_explicit(&ebb_freed_twice, memory_order_relaxed);
    /* The exchange makes one thread the reporter, and lets a SIGABRT handler allocate. */
    if (UNLIKELY(block) && atomic_exchange_explicit(&ebb_freed_twice, NULL, memory_order_relaxed))
        report_misuse(DOUBLE_FREE, block);
}

#endif
