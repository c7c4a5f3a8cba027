/* Finds out whether the program fills its blocks, for density.h to judge.
 *
 * A probe is a range of a live block that began as zeros, to be looked at once the program has had
 * time to use it. On small pages the kernel tells whether a page has been touched. On huge pages
 * all are resident, so only a word that is no longer zero tells. The kernel does the reading.
 *
 * Each page heap has a probe for each band. Its lock guards them, and every function here expects
 * that.
 */
#ifndef EBB_PAGES_PROBES_H
#define EBB_PAGES_PROBES_H

#include <pthread.h>

#include "pages/density.h"

struct probe {
    struct extent range;
    size_t bytes; /* of new memory in the band, since the last look */
    pthread_t placer;
    uint32_t placed_at;
    uint16_t offset;       /* of its block in a page, where a walk in steps of pages would write */
    uint8_t pause, paused; /* blocks that are passed over before the next probe */
    uint8_t patience;      /* further looks, while a big block's use has hardly begun */
    bool by_content;
};

struct probes {
    uint32_t placed; /* a bit for each band that has a probe */
    uint64_t random;
    struct probe bands[BANDS];
};

/* The band is about to take so many new bytes. Both look at the probes that are due for that, and
 * the second also counts the bytes. */
void ebb_probes_look(struct probes *probes, uint32_t band, size_t bytes);
void ebb_probes_review(struct probes *probes, uint32_t band, size_t bytes);

/* Makes a range of zeros the band's probe, unless it has one. `by_content` if it may be on huge
 * pages. */
void ebb_probes_place(struct probes *probes, uint32_t band, struct extent range, uint16_t offset,
                      bool by_content);

/* Looks at the probes in a range that is being freed or moved, and drops them. */
void ebb_probes_settle(struct probes *probes, const char *start, size_t size);

#endif
