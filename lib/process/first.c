#include "process/first.h"

#include "base/lone.h"
#include "central/classes.h"
#include "pages/usage.h"

#define FIRST_BYTES (32 * KIB)
#define MAX_FIRST_BLOCK (FIRST_BYTES / 4)

/* For each 16 bytes: 0 inside a block, and at its start its class plus one, or this. */
#define FREED UINT8_MAX

/* Blocks are taken only while the process has one thread. Relaxed: the program orders the rest as
 * it hands a block on, and the exchange picks one of two frees. */
static COLD_DATA struct {
    _Atomic uint8_t states[FIRST_BYTES / MIN_ALIGNMENT];
    _Alignas(MIN_ALIGNMENT) char bytes[FIRST_BYTES];
} first;

static size_t used;
static _Atomic bool is_allowed;

void ebb_first_allow(bool allowed) {
    atomic_store_explicit(&is_allowed, allowed, memory_order_relaxed);
}

void *ebb_first_take(size_t size) {
    if (!atomic_load_explicit(&is_allowed, memory_order_relaxed) || !never_had_threads() ||
        size > MAX_FIRST_BLOCK)
        return NULL;
    const uint32_t class = class_of_size(size);
    const size_t start = used;
    if (start + ebb_classes[class].size > FIRST_BYTES)
        return NULL;
    used += ebb_classes[class].size;
    atomic_store_explicit(&first.states[start / MIN_ALIGNMENT], (uint8_t)(class + 1),
                          memory_order_relaxed);
    ebb_usage_count_aside(ebb_classes[class].size);
    return first.bytes + start;
}

enum side_place ebb_first_locate(const void *address, size_t *usable) {
    const size_t offset = (uintptr_t)address - (uintptr_t)first.bytes;
    if (offset >= used)
        return SIDE_ELSEWHERE;
    const uint8_t state =
        atomic_load_explicit(&first.states[offset / MIN_ALIGNMENT], memory_order_relaxed);
    if (state == 0 || offset % MIN_ALIGNMENT != 0)
        return SIDE_INSIDE;
    if (state == FREED)
        return SIDE_FREE;
    *usable = ebb_classes[state - 1].size;
    return SIDE_LIVE;
}

bool ebb_first_give(void *block) {
    const size_t offset = (size_t)((char *)block - first.bytes);
    const uint8_t state = atomic_exchange_explicit(&first.states[offset / MIN_ALIGNMENT], FREED,
                                                   memory_order_relaxed);
    if (state != FREED)
        ebb_usage_count_aside(-(size_t)ebb_classes[state - 1].size);
    return state != FREED;
}
