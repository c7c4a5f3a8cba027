/* The report of a program's mistake, on standard error. Its first line names the fault and the
 * address. All of it is async-signal-safe, and in a confined process it calls only `write`, and
 * the unwinder `futex`. commands/ebb-ctl/explain.c reads the lines of the stacks. */
#ifndef EBB_REPORT_INCIDENT_H
#define EBB_REPORT_INCIDENT_H

#include "report/backtrace.h"

/* What a thread did to a block. */
struct deed {
    long thread; /* 0 if unknown */
    struct trace trace;
};

/* `caller` is as for ebb_backtrace. Only inside the gate does it `may_look` beyond that. */
void ebb_deed_record(struct deed *deed, const void *caller, bool may_look);

struct incident {
    const char *fault;
    const void *address;
    const char *block; /* NULL if unknown */
    size_t size;
    const char *action; /* heads the present stack */
    const void *caller; /* where that begins; NULL if it has nothing to do with the mistake */
    bool is_access;     /* then that is the faulty instruction, and no return address */
    const struct deed *allocation, *release; /* NULL unless the block is guarded, and freed */
};

/* Prints it and aborts. Hold no lock, so that a SIGABRT handler can allocate. */
COLD __attribute__((noreturn)) void ebb_report_incident(const struct incident *incident);

#endif
