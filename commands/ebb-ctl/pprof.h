/* Reads a heap profile in pprof's format. It trusts no byte. */
#ifndef EBB_CTL_PPROF_H
#define EBB_CTL_PPROF_H

#include <stddef.h>
#include <stdint.h>

/* An address of code. What is unknown is an empty string. */
struct site {
    const char *symbol, *binary, *build_id;
    uint64_t offset; /* in the binary's file, or else the address itself */
};

struct sample {
    double bytes, blocks; /* that are live */
    size_t first, depth;  /* its part of `frames`, innermost first */
};

struct profile {
    struct site *sites;
    struct sample *samples;
    uint32_t *frames; /* numbers of sites */
    size_t site_count, sample_count, frame_count;
    double allocated_bytes; /* live or not */
    uint64_t rate;
    char *text; /* that the strings lie in */
};

/* Returns NULL, or words such as "is cut short". Either way the profile is to be freed. */
const char *profile_read(struct profile *profile, const void *bytes, size_t count);
void profile_free(struct profile *profile);

#endif
