/* The tag of a free block: a secret mixed with the block's address and class, in its second word.
 *
 * Every small block or binned run in a cache or a queue bears it, and so does every block that is
 * free in its chunk, but for those on the chunk's untagged pages. A block is checked, and loses its
 * tag, when it is handed out or its memory is put to another use. So a block that is in circulation
 * twice fails the second check, before it has two owners.
 *
 * On a live block a tag is a suspicion and not a verdict, since the program may store any bytes.
 */
#ifndef EBB_CENTRAL_TAG_H
#define EBB_CENTRAL_TAG_H

#include <stdatomic.h>

#include "base/poison.h"
#include "central/classes.h"
#include "pages/map.h"

/* Set once, before any block exists. */
extern INTERNAL uint64_t ebb_secret;

/* Set for good before a thread first frees a block without a tag. Relaxed: whoever gets such a
 * block has it from that thread. */
extern INTERNAL _Atomic bool ebb_tags_have_lapsed;

/* A block that was found freed twice or without its tag, under a lock. The end of the call reports
 * it. Relaxed: only the address is passed on. */
extern INTERNAL _Atomic(void *) ebb_freed_twice, ebb_lost_its_tag;

static inline bool tags_have_lapsed(void) {
    return atomic_load_explicit(&ebb_tags_have_lapsed, memory_order_relaxed);
}

/* `bin` is the offset of the class's bin. */
static ALWAYS_INLINE uint64_t tag_of(uint64_t secret, const void *block, size_t bin) {
    return (secret + bin) ^ (uintptr_t)block;
}

/* For a block in a chunk, or a binned run. */
static ALWAYS_INLINE uint64_t tag_by_map(const void *block) {
    return tag_of(ebb_secret, block, BIN_OFFSET((size_t)map_unit(block)->class));
}

static ALWAYS_INLINE bool has_tag(const void *block, uint64_t tag) {
    unpoison(block, MIN_ALIGNMENT);
    return ((const uint64_t *)block)[1] == tag;
}

static ALWAYS_INLINE void set_tag(void *block, uint64_t tag) {
    unpoison(block, MIN_ALIGNMENT);
    ((uint64_t *)block)[1] = tag;
}

static ALWAYS_INLINE void mark_free(void *block, uint64_t tag, size_t block_size) {
    set_tag(block, tag);
    poison(block, block_size);
}

/* For a block that should be free. False if it has no tag. */
static ALWAYS_INLINE bool check_tag(void *block, uint64_t tag) {
    const bool is_sound = LIKELY(has_tag(block, tag)) || tags_have_lapsed();
    if (is_sound)
        poison(block, MIN_ALIGNMENT);
    else
        atomic_store_explicit(&ebb_lost_its_tag, block, memory_order_relaxed);
    return is_sound;
}

/* The same for one whose memory is put to another use. */
static ALWAYS_INLINE bool retire_tag(void *block, uint64_t tag) {
    if (!check_tag(block, tag))
        return false;
    mark_free(block, 0, MIN_ALIGNMENT);
    return true;
}

#endif
