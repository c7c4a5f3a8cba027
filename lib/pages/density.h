/* The policy for huge pages: may this memory be put on one?
 *
 * A first touch costs a fraction as much on a huge page, but makes 2 MiB resident. Blocks of up to
 * about a page are dense for certain, since the heap itself writes to each. Larger ones are sorted
 * into bands by size, and three rules apply:
 *
 * - malloc's bands get huge pages on trust, while what is unverified stays within a bound.
 * - A block that is found filled clears what its band has risked, and earns it twice its size in
 *   credit. The next two bands up may spend that too.
 * - A block that is found sparse puts its band in doubt, until several in a row are found filled.
 *
 * Its inputs are the findings that it is told of, the gauges and the options. It makes no system
 * call and takes no lock.
 */
#ifndef EBB_PAGES_DENSITY_H
#define EBB_PAGES_DENSITY_H

#include "pages/run.h"

/* A band spans a doubling. Zeroed and page-aligned blocks are often sparse where others are not, so
 * they have bands of their own, which get nothing on trust. */
#define SIZE_BANDS 16
#define BANDS (2 * SIZE_BANDS)
#define NO_BAND BANDS /* for blocks that are dense for certain */
#define BANDS_CARRIED 2

static inline uint8_t band_of(size_t size, bool is_suspect) {
    if (size < PAGE_BYTES + PAGE_BYTES / 8)
        return NO_BAND;
    const size_t band = min_size(highest_bit((size - 1) / PAGE_BYTES), SIZE_BANDS - 1);
    return (uint8_t)(band + (is_suspect ? SIZE_BANDS : 0));
}

/* The lowest band whose evidence carries over to this one. */
static inline uint32_t band_below(uint32_t band) {
    return band - (uint32_t)min_size(band % SIZE_BANDS, BANDS_CARRIED);
}

enum finding {
    FOUND_NOTHING, /* a big block that has not been touched, and so has cost nothing */
    FOUND_FILLED,
    FOUND_SPARSE,
    FOUND_ZEROS, /* on huge pages, which tell no more than that */
    FOUND_BLIND, /* zeros too, and the kernel would not say whether the pages had been touched */
};

/* Whether the options and the kernel's page size allow looking at the program's blocks. */
bool ebb_density_may_look(void);

/* A finding about a block of `size`, which stands for so many bytes of its band. */
void ebb_density_learn(uint32_t band, enum finding finding, size_t size, size_t bytes);

bool ebb_density_doubts(uint32_t band);
bool ebb_density_was_filled(uint32_t band);
size_t ebb_density_credit(uint32_t band);

/* How many bytes of huge pages a band may have now, and that it has taken some. */
size_t ebb_density_offer(uint32_t band);
void ebb_density_spend(uint32_t band, size_t bytes);

/* Whether a band's blocks are dense or doubtful at present. */
enum purpose ebb_density_purpose(uint32_t band);

/* Whether the process is a child of fork that has yet to grow. Those come in dozens, so they make
 * nothing resident ahead of need. */
bool ebb_density_is_frugal(void);

/* Whether to open a huge page of which a block will use only a part. */
bool ebb_density_allows_blank(size_t block_size);

/* From this size on, a used block that calloc hands out is purged instead of cleared, unless the
 * band favours clearing. */
#define MIN_SPARSE_BYTES (256 * KIB)
bool ebb_density_favours_clearing(uint32_t band);

/* For a child of fork, which inherits no credit. */
void ebb_density_start_over(void);

#endif
