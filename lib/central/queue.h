/* Return queues: batches of freed blocks on their way to their home shard.
 *
 * Any thread pushes, without a lock. Pops are made under the lock of the queue's class. The queue
 * is liburcu's wait-free stack. A pop detaches all of it in one step, and the pops that follow use
 * up those batches without disturbing the pushers: newest first, which is likeliest to be in a
 * cache.
 */
#ifndef EBB_CENTRAL_QUEUE_H
#define EBB_CENTRAL_QUEUE_H

#include <stdatomic.h>
#include <urcu/wfstack.h>

#include "central/classes.h"

#define BATCH_CAPACITY (BATCH_BYTES / sizeof(void *) - 2)

/* A block of BATCH_CLASS. */
struct batch {
    struct cds_wfs_node node;
    size_t count;
    void *blocks[BATCH_CAPACITY];
};

struct queue {
    struct __cds_wfs_stack stack;
    /* Written under the lock. A relaxed read without it only tells whether there is any. */
    _Atomic(struct cds_wfs_node *) detached;
    /* An estimate that only bounds the queue, so it is kept with relaxed loads and stores and may
     * lose an update. It is corrected whenever the queue is found empty. */
    _Atomic uint32_t length;
};

void ebb_queue_init(struct queue *queue);
void ebb_queue_push(struct queue *queue, struct batch *batch);

/* NULL if the queue is empty, or if the push of its next batch is only half done. */
struct batch *ebb_queue_pop(struct queue *queue);

/* Without the lock, a queue looks empty for a moment while a pop detaches its batches. */
bool ebb_queue_is_empty(struct queue *queue);

static inline uint32_t queue_length(const struct queue *queue) {
    return atomic_load_explicit(&queue->length, memory_order_relaxed);
}

#endif
