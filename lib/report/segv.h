/* A handler of SIGSEGV that stands in front of the program's own. */
#ifndef EBB_REPORT_SEGV_H
#define EBB_REPORT_SEGV_H

#include "base/build.h"

/* Gets the address, the instruction, and "Read", "Written" or "Accessed". If it returns, the fault
 * goes where it would have gone without us. */
typedef void fault_examiner(const char *address, const void *instruction, const char *action);

/* Once in a process. It may change errno. */
bool ebb_segv_catch(fault_examiner *examine);

#endif
