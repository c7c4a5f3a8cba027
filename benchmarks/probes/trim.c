/* ebb-trim THREADS SECONDS: how long malloc_trim takes while so many threads allocate.
 *
 * The threads stop after SECONDS whatever happens, so a trim that waits for them ends too. */
#include <inttypes.h>
#include <malloc.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>

#include "harness/blocks.h"

#define LIVE_BLOCKS 256 /* for each thread */
#define LEAST_BLOCK 16
#define BLOCK_LIMIT (256 * KIB)
#define TRIMS 3
#define PAUSE_NS (20 * NS_PER_MS)

/* Relaxed: nothing is handed over with it. */
static atomic_bool is_over;

static uint64_t slowest_trim(uint64_t deadline) {
    uint64_t slowest = 0;
    for (uint32_t trim = 0; trim < TRIMS && (trim == 0 || now_ns() < deadline); trim++) {
        sleep_until(now_ns() + PAUSE_NS);
        const uint64_t start = now_ns();
        malloc_trim(0);
        const uint64_t elapsed = now_ns() - start;
        slowest = elapsed > slowest ? elapsed : slowest;
    }
    atomic_store_explicit(&is_over, true, memory_order_relaxed);
    return slowest;
}

static uint64_t trim_or_allocate(struct member *self) {
    const uint64_t deadline = now_ns() + *(const uint64_t *)self->shared;
    if (self->index == 0)
        return slowest_trim(deadline);
    void *blocks[LIVE_BLOCKS] = {NULL};
    while (!atomic_load_explicit(&is_over, memory_order_relaxed) && now_ns() < deadline) {
        for (size_t index = 0; index < LIVE_BLOCKS; index++) {
            free(blocks[index]);
            blocks[index] = new_block(random_size(&self->random, LEAST_BLOCK, BLOCK_LIMIT));
        }
    }
    for (size_t index = 0; index < LIVE_BLOCKS; index++)
        free(blocks[index]);
    return 0;
}

int main(int argc, char **argv) {
    if (argc != 3)
        fail("usage: THREADS SECONDS");
    const uint32_t threads = (uint32_t)scaled(1, parse_number(argv[1]));
    const uint64_t window_ns = scaled(NS_PER_SECOND, parse_number(argv[2]));
    const uint64_t slowest = team_run(1 + threads, DEFAULT_SEED, trim_or_allocate, &window_ns);
    printf("{\"malloc\": \"%s\", \"trim_ns\": %" PRIu64 "}\n", malloc_provider(), slowest);
    return EXIT_SUCCESS;
}
