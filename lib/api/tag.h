/* The tag that marks a small block or a binned run as free: a secret mixed with the block's
 * address, in its second word. A tag is a suspicion and not a verdict, since a live block may hold
 * any bytes. */
#ifndef EBB_API_TAG_H
#define EBB_API_TAG_H

#include "base/poison.h"
#include "central/classes.h"

static ALWAYS_INLINE uint64_t tag_of(uint64_t secret, const void *block) {
    return secret ^ (uintptr_t)block;
}

static ALWAYS_INLINE bool has_tag(const void *block, uint64_t tag) {
    unpoison(block, MIN_ALIGNMENT);
    return ((const uint64_t *)block)[1] == tag;
}

static ALWAYS_INLINE void mark_free(void *block, uint64_t tag, size_t block_size) {
    ((uint64_t *)block)[1] = tag;
    poison(block, block_size);
}

/* Makes a block that has left the cache live. `size` is any size of its class. */
static ALWAYS_INLINE void *hand_out(void *block, size_t size) {
    unpoison(block, ebb_classes[class_of_size(size)].size);
    ((uint64_t *)block)[1] = 0;
    return block;
}

#endif
