/* Gathers the statistics from the layers' own bookkeeping. The fast paths count nothing. */
#ifndef EBB_REPORT_STATS_H
#define EBB_REPORT_STATS_H

#include <ebbmalloc.h>

#include "pages/run.h"

/* Hold no lock. */
struct ebb_stats ebb_stats_gather(void);
struct ebb_class_stats ebb_stats_gather_class(uint32_t index);
struct ebb_heap_stats ebb_stats_gather_heap(struct ebb_heap *heap); /* NULL is the default one */

/* The first and the last of those, which also fill in REPORTED_CLASSES classes. */
struct ebb_stats ebb_stats_gather_with(struct ebb_class_stats *classes);
struct ebb_heap_stats ebb_stats_gather_heap_with(struct ebb_heap *heap,
                                                 struct ebb_class_stats *classes);

/* The size of the class that has this index in reports. */
size_t ebb_stats_class_bytes(uint32_t index);

/* Stores where the regions and the large blocks lie. Returns how many there are, which may be more
 * than `room`. Hold no lock. */
size_t ebb_stats_list_extents(struct extent *extents, size_t room);

/* A sampled small block has a prefix that the program cannot use. Counts one more, or one less. */
#define SAMPLE_PREFIX_BYTES 16
void ebb_stats_count_prefix(uint32_t home, bool added);

#endif
