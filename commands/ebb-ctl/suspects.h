/* Picks the stacks that leak.
 *
 * The profile alone cannot tell. A full cache keeps replacing blocks that were not sampled, or were
 * allocated from elsewhere, and its stack grows just as a leak's does. But the heap counts its live
 * bytes of each size exactly. So a stack is believed only as far as blocks of its sizes have become
 * more.
 */
#ifndef EBB_CTL_SUSPECTS_H
#define EBB_CTL_SUSPECTS_H

#include "record.h"

/* Less than this is within what a server's buffers vary by. */
#define LEAST_LIVE_GROWTH (32.0 * KIB)

/* A small block that is sampled may move up a class, which adds this share to it at most. */
#define CLASS_STEP 0.25

enum verdict {
    LEAKS,
    GROWS_ALONG, /* a leak if the whole heap keeps growing */
    LEAPT_ONCE,  /* one block, which may be an array that doubles seldom */
};

struct suspect {
    const struct stack *stack; /* its band that has grown most */
    struct amount amount;      /* at the last look */
    double rise;
    enum verdict verdict;
};

struct suspects {
    struct suspect *items; /* the fastest first; to be freed */
    size_t count;
    double moved; /* the most bytes that sampling can have moved to another class */
};

/* The record has MIN_LOOKS at least. */
struct suspects find_suspects(const struct record *record);

#endif
