/* What a report says of the named heaps: a row for each name, and few enough for a dashboard. */
#ifndef EBB_REPORT_NAMED_H
#define EBB_REPORT_NAMED_H

#include <ebbmalloc.h>

/* The names that hold the most have their own rows. One more sums up the rest. */
#define MAX_NAMES 100
#define OTHER_NAMES "(others)"

/* The sum of all heaps of one name. It has no limit unless each of them has. */
struct named_row {
    uint64_t count;
    struct ebb_heap_stats stats;
    bool has_lasted;                  /* one of them is older than a request would be */
    char name[EBB_HEAP_NAME_MAX + 1]; /* valid UTF-8 */
};

/* Largest first, and with the default heap among them. */
struct named_rows {
    struct named_row *items;
    size_t count;
    size_t mapped_bytes;
};

/* No rows while there is no named heap, or no address space for them. Hold no lock. Where
 * each name `starts_series` in a database, an endless stream of new ones is summed too. */
struct named_rows ebb_named_gather(bool starts_series);
void ebb_named_release(const struct named_rows *rows);

#endif
