/* Reads a heap profile in pprof's format. It trusts no byte. */
#ifndef EBB_CTL_PPROF_H
#define EBB_CTL_PPROF_H

#include <stdint.h>

#include "base/bits.h"
#include "table.h"

/* Of a file, packed or not. That is twice what the profiler's tables can fill. */
#define MAX_PROFILE_BYTES (256 * MIB)

/* An address of code. What is unknown is an empty string. */
struct site {
    const char *symbol, *binary, *build_id;
    uint64_t offset; /* in the binary's file, or else the address itself */
};

struct amount {
    double bytes, blocks;
};

struct sample {
    struct amount live, allocated;
    const char *thread, *heap; /* or NULL */
    uint64_t size_bound;       /* its blocks have up to this size, and over half of it; or 0 */
    size_t first, depth;       /* its part of `frames`, innermost first */
};

struct profile {
    struct site *sites;
    struct sample *samples;
    uint32_t *frames; /* numbers of sites */
    size_t site_count, sample_count, frame_count;
    uint64_t rate;
};

/* Returns NULL, or words such as "is cut short". Either way the profile is to be freed. Its strings
 * are kept in the table, so equal ones have one address. */
const char *profile_read(struct profile *profile, struct table *strings, const void *bytes,
                         size_t count);
void profile_free(struct profile *profile);

#endif
