/* Decides whether fresh memory goes on huge pages.
 *
 * A first touch costs a fraction as much on a huge page, but makes 2 MiB resident. Chunks fill
 * up, so they qualify once the heap is past its first few MiB. Blocks qualify only while the
 * program is seen to use them whole. Every so often one page of a fresh block is noted as a probe,
 * and the kernel later tells whether the program came by. Touched probes earn the credit that huge
 * pages use up.
 *
 * The page lock guards the state. Only ebb_density_arm is called without it.
 */
#ifndef EBB_PAGES_DENSITY_H
#define EBB_PAGES_DENSITY_H

#include "pages/run.h"

struct verdict {
    bool dense;
    char *probe; /* a page to pass to ebb_density_arm, or NULL */
};

bool ebb_density_of_chunks(void);

/* Judges the untouched huge page that chunks are about to move on to. */
bool ebb_density_of_next_chunks(void);

bool ebb_density_has_seen_blocks_filled(void);

/* Judges a block that is about to take fresh pages, among them all of this range. `possible`
 * says whether huge pages could serve it at all. */
struct verdict ebb_density_of_block(const struct request *request, char *fresh, size_t size,
                                    bool possible);

/* From this size on, a used block that calloc hands out is purged instead of cleared, unless the
 * program is known to fill such blocks. Then ebb_density_watch_zeros learns from what follows. */
#define MIN_SPARSE_BYTES (256 * KIB)
bool ebb_density_favours_clearing(size_t size);
void ebb_density_watch_zeros(char *start, size_t size);

/* Writes the value that the program is expected to overwrite. The probe may be NULL. */
void ebb_density_arm(char *probe);

/* Reads and drops the probes in a range that is being freed. */
void ebb_density_settle(const char *start, size_t size);

#endif
