/* Finds out what a pointer is, and reports those that are not live blocks. One look at the address
 * map tells which kind of memory it lies in. */
#include "api/slow.h"
#include "cache/walks.h"
#include "pages/large.h"
#include "pages/region.h"
#include "process/misuse.h"
#include "process/side.h"
#include "reclaim/reclaim.h"
#include "report/guards.h"

#define INSIDE "pointer inside a block"
#define FOREIGN "pointer not from this heap"

static bool is_free_at_home(const void *block, uint32_t class) {
    return is_run_class(class) ? !map_run(block) : ebb_central_is_free(block, true);
}

/* Looks everywhere that a free block can be, in the order in which blocks travel. A busy thread may
 * hold the locks for that, so it goes by the tag. */
static COLD bool is_really_free(const void *block, uint32_t class) {
    if (ebb_is_busy)
        return true;
    const struct pause pause = busy_begin();
    ebb_reclaim_lock();
    bool found = ebb_caches_hold(class, block);
    if (!found && !is_run_class(class))
        ebb_central_drain_class(class);
    /* A refill may have taken it in the meantime. */
    found = found || is_free_at_home(block, class) || ebb_caches_hold(class, block);
    ebb_reclaim_unlock();
    busy_end(pause);
    return found;
}

static bool is_tagged_as_free(const void *block, uint32_t class) {
    return UNLIKELY(has_tag(block, tag_of(ebb_secret, block))) && is_really_free(block, class);
}

/* The block of a chunk in which an address lies. It is free only if that is known without a lock.
 */
static struct piece block_at(const struct chunk *chunk, const char *address) {
    const struct pieces *const pieces = chunk_pieces(chunk);
    const size_t size = ebb_classes[chunk->class].size;
    if (pieces)
        return ebb_pieces_at(pieces, address);
    if (address < chunk->first || chunk_index(chunk, address) >= chunk->blocks ||
        chunk->class == BATCH_CLASS)
        report_misuse(FOREIGN, address);
    return (struct piece){chunk->first + chunk_index(chunk, address) * size, size, false};
}

/* A free piece may have been merged with its neighbours, so its size is no block's. */
static __attribute__((noreturn)) void report_in_piece(struct piece piece, const void *address,
                                                      const char *if_freed) {
    report_misuse_in(piece.is_free && (uintptr_t)address % GRAIN == 0 ? if_freed : INSIDE, address,
                     piece.is_free ? NULL : piece.start, piece.size);
}

static struct identity identify_small(const struct chunk *chunk, const char *block,
                                      const char *if_freed, bool may_read) {
    const struct piece piece = block_at(chunk, block);
    const size_t offset = (size_t)(block - piece.start);
    if (piece.is_free || (offset != 0 && offset != PREFIX_BYTES))
        report_in_piece(piece, block, if_freed);
    const uint32_t class = is_aligned_class(chunk->class)
                               ? chunk->class
                               : class_of_bin(bin_offset_of_size(piece.size));
    /* Beside a hole, the tag may have gone with its page. */
    if ((!unit_bin(map_unit(piece.start)) && !chunk_pieces(chunk) &&
         ebb_central_is_free(piece.start, false)) ||
        ((may_read || offset != 0) && is_tagged_as_free(piece.start, class)))
        report_misuse_in(if_freed, block, piece.start, piece.size);
    if (offset != 0 && !ebb_prefix_is_at(piece.start))
        report_misuse_in(INSIDE, block, piece.start, piece.size);
    return (struct identity){piece.start, piece.size - offset, class, home_of(piece.start), NULL};
}

static COLD __attribute__((noreturn)) void report_stray(const void *address, const char *if_freed) {
    enum whereabouts place = ebb_pages_locate(address);
    if (place == LIES_ELSEWHERE)
        place = ebb_large_contains(address)      ? LIES_IN_RUN
                : ebb_regions_contained(address) ? LIES_FREE
                                                 : place;
    report_misuse(place == LIES_ELSEWHERE                                         ? FOREIGN
                  : place == LIES_FREE && (uintptr_t)address % MIN_ALIGNMENT == 0 ? if_freed
                                                                                  : INSIDE,
                  address);
}

struct identity ebb_identify(const void *block, const char *if_freed, bool may_read) {
    const uintptr_t slot = map_slot(block);
    const struct chunk *const chunk = slot_as(slot, SLOT_CHUNK);
    struct run *const run = slot_as(slot, SLOT_RUN);
    if (chunk)
        return identify_small(chunk, block, if_freed, may_read);
    if (run && run_block(run) == block) {
        const uint32_t class =
            run_is_binned(run) ? class_of_bin(unit_bin(map_unit(block))) : BINNED_CLASSES;
        if (load_flag(&run->is_freed) ||
            (class < BINNED_CLASSES && may_read && is_tagged_as_free(block, class)))
            report_misuse_in(if_freed, block, block, run_usable(run));
        return (struct identity){run_block(run), run_usable(run), class, run_home(run), run};
    }
    if (run && !load_flag(&run->is_freed) &&
        (uintptr_t)block - (uintptr_t)run_block(run) < run_usable(run))
        report_misuse_in(INSIDE, block, run_block(run), run_usable(run));
    if (ebb_guard_contains(block))
        return (struct identity){NULL, ebb_guard_size(block, if_freed), BINNED_CLASSES, 0, NULL};
    const struct piece piece = ebb_side_locate(block, slot);
    if (piece.size == 0)
        report_stray(block, if_freed);
    if (piece.is_free || piece.start != block)
        report_in_piece(piece, block, if_freed);
    return (struct identity){NULL, piece.size, BINNED_CLASSES, 0, NULL};
}

/* It follows no descriptor, which another thread may be giving up. */
bool ebb_is_plainly_ours(const void *address) {
    return map_slot(address) != 0 || ebb_side_locate(address, 0).size > 0 ||
           ebb_guard_contains(address);
}
