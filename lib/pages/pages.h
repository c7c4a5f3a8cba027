/* The page heaps: runs cut from regions by best fit, merged when freed, and purged on request.
 * Each shard has its own. Each call takes the locks that it needs. */
#ifndef EBB_PAGES_PAGES_H
#define EBB_PAGES_PAGES_H

#include "pages/sweep.h"
#include "pages/usage.h"

/* supply.c */

/* Sets up a shard's page heaps in so many zeroed bytes, before it is counted as open. */
#define PAGE_HEAPS_BYTES (12 * KIB)
void ebb_pages_open(uint32_t shard, void *room);

/* A big block's band that has only run out of trust may earn more from blocks in use. This looks at
 * those, and chooses the request's purpose anew. */
void ebb_pages_seek_evidence(struct request *request);

/* A run for a block, entered in the address map; or NULL. */
struct run *ebb_pages_take_block(struct request *request);

/* A program that forbids mappings touches and frees a big block, so as to take no page fault later.
 */
static inline bool wants_tables_resident(const struct run *run, const struct request *request) {
    return longest_run() > MAX_RUN_BYTES && request->dirty_to == 0 && run->size >= MIB;
}

/* Appends between one and about `count` runs for chunks to the list, or else returns 0. */
size_t ebb_pages_take_chunks(struct request *request, size_t count, struct list *runs);

/* Frees all runs in a list. */
void ebb_pages_give_all(struct list *runs);

/* Resizes a block where it stands, to the request's size. */
bool ebb_pages_resize(struct run *run, struct request *request);

/* Makes a range of a block read as zeros; `from` is on a page boundary. */
void ebb_pages_clear(const struct run *run, uint32_t band, size_t from, size_t to);

/* All blocks of a chunk, whose run was unused before, have been handed out; the caller holds one.
 * Those in `blocks` are the likeliest to be in use by now. */
void ebb_pages_watch_chunk(const struct run *run, size_t block_size, struct extent blocks);

/* sweep.c. The sweeps of one shard must take turns. */

/* Purges a shard's free pages. */
bool ebb_pages_sweep(uint32_t shard, struct sweep *sweep);

/* Purges whole kernel pages inside a run that the caller holds. The sweep is only charged. */
bool ebb_pages_purge_inside(const struct run *run, char *start, size_t size, struct sweep *sweep);

/* release.c */

/* Unmaps a shard's empty slabs and its regions that have been empty for `min_age`, and decommits
 * the large gaps in the others. For a process that is desperate for address space, it takes the
 * unused end of every region and the small gaps too. */
bool ebb_pages_release(uint32_t shard, struct sweep *sweep, uint32_t min_age, bool is_desperate);

/* survey.c */

/* The bytes of all heaps that are free but resident, and those in runs for blocks. They take no
 * lock. */
size_t ebb_pages_idle_bytes(void);
size_t ebb_pages_buffer_bytes(void);

struct page_totals {
    size_t used, idle, free_runs, free_bytes, largest_free, coalesces;
};

/* Of all shards. It waits for no lock. */
struct page_totals ebb_pages_totals(void);

enum place { PLACE_FOREIGN, PLACE_FREE, PLACE_IN_RUN };

/* Where a stray address lies, for a report. It walks a whole region. */
enum place ebb_pages_locate(const void *address);

/* Validates the page heaps, and passes each run in use to `check_used`. The caller keeps sweeps
 * out and the number of shards constant, and holds whatever locks `check_used` needs. */
bool ebb_pages_check(bool (*check_used)(const struct run *run, void *context), void *context);

/* For fork, while the number of shards is constant. */
void ebb_pages_lock(void);
void ebb_pages_unlock(void);

#endif
