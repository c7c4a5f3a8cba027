/* The policy for huge pages: may this memory be put on one?
 *
 * A first touch costs a fraction as much on a huge page, but makes 2 MiB resident. Blocks of up to
 * about a page are dense for certain, since the heap itself writes to each. Larger ones are sorted
 * into bands by size, and each band has credit: the bytes that it may yet put on huge pages.
 *
 * A band that runs short leaves a sample of new memory on small pages. The kernel later says how
 * much of that is resident, so no block is ever read. The band's balance goes up for what was
 * touched and steeply down for the rest, and a positive one renews the credit.
 *
 * Under a seccomp filter the kernel can't be asked. Then malloc's bands share one credit, which
 * grows with the heap.
 */
#ifndef EBB_PAGES_DENSITY_H
#define EBB_PAGES_DENSITY_H

#include "pages/run.h"

/* A band spans a doubling, up to the big blocks. Zeroed and page-aligned blocks are often
 * sparse where others are not, so they have bands of their own, which start without credit. */
#define SIZE_BANDS 9
#define NO_BAND (2 * SIZE_BANDS) /* for blocks that are dense for certain */

static inline uint8_t band_of(size_t size, bool is_suspect) {
    if (size < PAGE_BYTES + PAGE_BYTES / 8)
        return NO_BAND;
    const size_t band = highest_bit(min_size(size, BIG_BLOCK_BYTES) / PAGE_BYTES);
    return (uint8_t)(band + (is_suspect ? SIZE_BANDS : 0));
}

/* Looks at the band's sample if that is due. Then sets whether the request is to be the next, and
 * its purpose unless it is pinnable. */
void ebb_density_plan(struct request *request);

/* The part of a request's new pages that would make its sample: near the end of what the program
 * has asked for, and not of what realloc copies. It may be empty. */
struct extent ebb_density_window(struct extent pages, const struct request *request);

/* Makes untouched small pages the band's sample. They stand for a block of `size`. */
void ebb_density_watch(uint32_t band, struct extent pages, size_t size);

/* Looks at any sample in a range whose pages are about to leave. */
void ebb_density_settle(struct extent range);

/* How many bytes of huge pages a request may have now, and that it has taken some. */
size_t ebb_density_offer(const struct request *request);
void ebb_density_spend(const struct request *request, size_t bytes);

/* Whether the band's blocks may be taken for filled. */
bool ebb_density_is_filled(uint32_t band);

/* Whether the process is a child of fork that has yet to grow. Those come in dozens, so they make
 * nothing resident ahead of need. */
bool ebb_density_is_frugal(void);

/* Whether to open a huge page of which a block will use only a part. */
bool ebb_density_allows_blank(size_t block_size);

#endif
