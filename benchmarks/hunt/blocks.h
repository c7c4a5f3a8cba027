/* Makes, writes and checks a load's blocks. */
#ifndef HUNT_BLOCKS_H
#define HUNT_BLOCKS_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MOST_ABREAST 64

struct block {
    uint8_t *bytes;
    uint32_t size;
    uint8_t mark;  /* what its written bytes hold; never zero */
    uint8_t touch; /* TOUCH_ALL, TOUCH_HALF or TOUCH_START */
};

/* One thread at a time adds to these. They are atomic because a signal may ask for a report at any
 * moment, and relaxed because they order nothing. */
struct copying {
    _Atomic uint64_t copied;  /* by realloc */
    _Atomic uint64_t resized; /* the final sizes of the blocks that went through it */
};

/* Gives bytes to blocks whose other fields are set. If the load resizes, they grow side by side. */
void blocks_make(struct block *blocks, size_t count, struct copying *copying);

size_t block_written(const struct block *block);

/* Ends the program if the block is damaged. */
void block_check(const struct block *block);

#endif
