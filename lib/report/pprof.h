/* Encodes the profiler's tables as pprof's profile.proto. */
#ifndef EBB_REPORT_PPROF_H
#define EBB_REPORT_PPROF_H

#include "base/text.h"

/* The keys of a sample's labels. The last is a number: a power of two, which its blocks' sizes are
 * above the half of. */
#define THREAD_LABEL "thread"
#define HEAP_LABEL "heap"
#define SIZE_LABEL "size_up_to"

/* Where the kernel has put the code is a secret of the process. Readers need only the offsets in
 * the files, which stay the same if each module is moved to an address that is made up. */
enum addresses_shown { TRUE_ADDRESSES, MOVED_ADDRESSES };

/* Async-signal-safe, but calls must not overlap: the buffers are static, so that a process that
 * has run out of memory can still say why. The caller finishes the output. */
void ebb_pprof_encode(struct text *output, size_t rate, uint64_t unix_nanoseconds,
                      enum addresses_shown addresses);

#endif
