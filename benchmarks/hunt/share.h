/* One thread's share of a load's live blocks. Shares may change hands between the steps of a wave,
 * but one thread at a time works on each. What happens to a share depends on the load alone, and
 * never on the allocator or the scheduler. */
#ifndef HUNT_SHARE_H
#define HUNT_SHARE_H

#include "hunt/blocks.h"

/* A wave's churn comes in so many steps. */
#define CHURN_STEPS 4
/* Two cache lines, since processors fetch them in pairs. */
#define SHARE_ALIGNMENT 128

struct share {
    _Alignas(SHARE_ALIGNMENT) struct block *ring; /* the oldest block is at `first` */
    size_t capacity, first, count;
    struct block *survivors;
    size_t survivor_capacity, survivor_count;
    size_t budget, live; /* in bytes, survivors included */
    size_t made;         /* bytes, in this wave */
    size_t next_stage;   /* the value of `made` at which `size` and the heap change next */
    double size;
    uint64_t wave, random;
    uint8_t *own; /* the program's own mapping */
    size_t own_used;
    struct copying copying;
};

/* `bookkeeping` receives the resident bytes that the shares take, none of them from malloc. */
struct share *shares_create(size_t count, size_t *bookkeeping);

void share_build(struct share *share, uint64_t wave);
void share_churn(struct share *share);
void share_drain(struct share *share);
void share_check(const struct share *share);

#endif
