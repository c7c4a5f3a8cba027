/* The tag of a freed block: a secret mixed with its address, in its second word.
 *
 * free looks for the tag and then writes it, and malloc wipes it. So a second free finds it, for as
 * long as the block's page stays and is put to no other use. Where a page has gone, the address map
 * has free look at the chunk's bitmap instead.
 *
 * A tag is a suspicion and not a verdict, since the program may store any bytes in a live block.
 */
#ifndef EBB_CENTRAL_TAG_H
#define EBB_CENTRAL_TAG_H

#include "base/poison.h"
#include "central/classes.h"

/* Set once, before any block exists. */
extern INTERNAL uint64_t ebb_secret;

/* A block that was found freed twice, under a lock. The end of the call reports it. Relaxed: only
 * the address is passed on. */
extern INTERNAL _Atomic(void *) ebb_freed_twice;

static ALWAYS_INLINE uint64_t tag_of(uint64_t secret, const void *block) {
    return secret ^ (uintptr_t)block;
}

static ALWAYS_INLINE bool has_tag(const void *block, uint64_t tag) {
    unpoison(block, MIN_ALIGNMENT);
    return ((const uint64_t *)block)[1] == tag;
}

static ALWAYS_INLINE void mark_free(void *block, uint64_t tag, uint32_t class) {
    ((uint64_t *)block)[1] = tag;
    poison(block, ebb_classes[class].size);
}

static ALWAYS_INLINE void *hand_out(void *block, uint32_t class) {
    unpoison(block, ebb_classes[class].size);
    ((uint64_t *)block)[1] = 0;
    return block;
}

#endif
