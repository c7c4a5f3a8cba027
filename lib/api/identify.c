/* Finds out what a pointer is, and reports those that are not live blocks. */
#include "api/slow.h"
#include "base/fault.h"
#include "cache/walks.h"
#include "central/chunk.h"
#include "pages/large.h"
#include "pages/region.h"
#include "process/misuse.h"
#include "process/side.h"
#include "reclaim/reclaim.h"

#define INSIDE "pointer inside a block"
#define FOREIGN "pointer not from this heap"

void *ebb_accept_untagged(void *block) {
    if (!tags_have_lapsed())
        report_misuse(LOST_TAG, block);
    return block;
}

/* Looks everywhere that a free block can be, in the order in which blocks travel. */
static COLD bool is_really_free(const void *block, uint32_t class) {
    ebb_reclaim_lock();
    bool found = ebb_caches_hold(class, block);
    if (!found) {
        ebb_central_drain_class(class);
        /* A refill may have taken it in the meantime. */
        found = ebb_central_is_free(block, true) || ebb_caches_hold(class, block);
    }
    ebb_reclaim_unlock();
    return found;
}

static COLD bool is_run_really_free(const void *block) {
    ebb_reclaim_lock();
    const bool cached = ebb_caches_hold(map_unit(block)->class, block);
    ebb_reclaim_unlock();
    /* Its bin may have been emptied in the meantime. */
    const struct run *const run = map_run(block);
    return cached || !run || run->use != RUN_BLOCK;
}

static struct identity identify_small(const struct chunk *chunk, const char *block,
                                      const char *if_freed) {
    if (block < chunk->first || chunk_index(chunk, block) >= chunk->blocks ||
        chunk->class == BATCH_CLASS)
        report_misuse(FOREIGN, block);
    const size_t size = ebb_classes[chunk->class].size;
    char *const start = chunk->first + chunk_index(chunk, block) * size;
    const size_t offset = (size_t)(block - start);
    const uint64_t tag = tag_by_map(start);
    if (offset != 0 && offset != sizeof(struct prefix))
        report_misuse(INSIDE, block);
    /* Beside a hole, the tag may have gone with its page. */
    if (has_tag(start, tag) ? is_really_free(start, chunk->class)
                            : !unit_bin(map_unit(start)) && ebb_central_is_free(start, false))
        report_misuse(if_freed, block);
    if (offset != 0 && !has_tag(start, ~tag))
        report_misuse(INSIDE, block);
    return (struct identity){start, size - offset, NULL};
}

static COLD __attribute__((noreturn)) void report_stray(const void *address, const char *if_freed) {
    enum place place = ebb_pages_locate(address);
    if (place == PLACE_FOREIGN)
        place = ebb_large_locate(address);
    if (place == PLACE_FOREIGN && ebb_regions_contained(address))
        place = PLACE_FREE;
    report_misuse(place == PLACE_FOREIGN                                           ? FOREIGN
                  : place == PLACE_FREE && (uintptr_t)address % MIN_ALIGNMENT == 0 ? if_freed
                                                                                   : INSIDE,
                  address);
}

static COLD struct identity identify_elsewhere(const void *block, const char *if_freed) {
    size_t usable = 0;
    const enum side_place place = ebb_side_locate(block, &usable);
    if (place == SIDE_ELSEWHERE)
        report_stray(block, if_freed);
    if (place != SIDE_LIVE)
        report_misuse(place == SIDE_FREE ? if_freed : INSIDE, block);
    return (struct identity){NULL, usable, NULL};
}

struct identity ebb_identify(const void *block, const char *if_freed) {
    struct run *const run = map_run(block);
    if (run) {
        if (run->use != RUN_BLOCK ||
            (run_is_binned(run) && has_tag(block, tag_by_map(block)) && is_run_really_free(block)))
            report_misuse(if_freed, block);
        return (struct identity){run_block(run), run_usable(run), run};
    }
    const struct chunk *const chunk = map_chunk(block);
    return chunk ? identify_small(chunk, block, if_freed) : identify_elsewhere(block, if_freed);
}

bool ebb_is_plainly_ours(const void *address) {
    const struct unit *const unit = map_unit(address);
    size_t usable = 0;
    return unit_slot(unit) & SLOT_IS_CHUNK || (unit && unit_bin(unit)) ||
           ebb_side_locate(address, &usable) != SIDE_ELSEWHERE;
}
