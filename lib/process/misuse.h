/* Reports of misuse: one line, and then abort. Hold no lock, so that a SIGABRT handler can
 * allocate. */
#ifndef EBB_PROCESS_MISUSE_H
#define EBB_PROCESS_MISUSE_H

#include "base/fault.h"
#include "central/tag.h"

#define DOUBLE_FREE "double free"
#define LOST_TAG "double free or write after free"

static inline __attribute__((noreturn)) void report_misuse(const char *fault, const void *address) {
    ebb_die("ebbmalloc: %s: %p", fault, address);
}

static inline void report_if_found(_Atomic(void *) *found, const char *fault) {
    void *const block = atomic_load_explicit(found, memory_order_relaxed);
    /* The exchange makes one thread the reporter, and lets a SIGABRT handler allocate. */
    if (UNLIKELY(block) && atomic_exchange_explicit(found, NULL, memory_order_relaxed))
        report_misuse(fault, block);
}

/* Reports what the central layer has found under its locks. */
static inline void report_late_misuse(void) {
    report_if_found(&ebb_freed_twice, DOUBLE_FREE);
    report_if_found(&ebb_lost_its_tag, LOST_TAG);
}

#endif
