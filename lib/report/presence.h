/* Asks the kernel which of the heap's pages are in memory. The heap's own count takes in pages that
 * it has handed out and the program has never touched. */
#ifndef EBB_REPORT_PRESENCE_H
#define EBB_REPORT_PRESENCE_H

#include "base/build.h"

/* The bytes of blocks and free memory that are resident; SIZE_MAX if the kernel will not say, as
 * in a process that is not dumpable, or if that would take long. It opens a file. Hold no lock. */
size_t ebb_presence_of_heap(void);

#endif
