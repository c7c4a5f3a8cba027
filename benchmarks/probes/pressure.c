/* ebb-pressure LIVE_KIB LARGEST_KIB SECONDS: the processor time of buffer traffic beside so much
 * live data. The caller sets a soft limit above the live data, or below it. */
#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "harness/blocks.h"

#define LIVE_BUFFERS 16

struct plan {
    uint64_t live_kib, largest_kib, window_ns;
};

/* Of all threads, since an allocator may work in one of its own. */
static uint64_t processor_ns(void) {
    struct timespec used;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
    return (uint64_t)used.tv_sec * NS_PER_SECOND + (uint64_t)used.tv_nsec;
}

static uint64_t replace_buffers(void **buffers, uint64_t *random, size_t largest,
                                uint64_t window_ns) {
    const uint64_t deadline = now_ns() + window_ns;
    uint64_t steps = 0;
    do {
        void **const slot = &buffers[random_below(random, LIVE_BUFFERS)];
        free(*slot);
        *slot = new_filled_block(random_between(random, KIB, largest));
        steps++;
    } while (now_ns() < deadline);
    return steps;
}

static uint64_t serve(struct member *self) {
    const struct plan *const plan = self->shared;
    if (self->index != 0)
        return 0;
    void **const kept = table_map(plan->live_kib, sizeof *kept);
    for (uint64_t index = 0; index < plan->live_kib; index++)
        kept[index] = new_filled_block(KIB);
    void **const buffers = table_map(LIVE_BUFFERS, sizeof *buffers);
    const size_t largest = plan->largest_kib * KIB;
    replace_buffers(buffers, &self->random, largest, plan->window_ns / 4); /* to warm up */

    const uint64_t start = processor_ns();
    const uint64_t faults = page_faults();
    const double steps = (double)replace_buffers(buffers, &self->random, largest, plan->window_ns);
    const double step_ns = (double)(processor_ns() - start) / steps;
    printf("{\"malloc\": \"%s\", \"step_ns\": %.1f, \"step_faults\": %.4f, \"resident_kib\": "
           "%" PRIu64 "}\n",
           malloc_provider(), step_ns, (double)(page_faults() - faults) / steps, resident_kib());
    return 0;
}

int main(int argc, char **argv) {
    if (argc != 4)
        fail("usage: LIVE_KIB LARGEST_KIB SECONDS");
    const struct plan plan = {scaled(1, parse_number(argv[1])), scaled(1, parse_number(argv[2])),
                              scaled(NS_PER_SECOND, parse_number(argv[3]))};
    /* Two threads, because a reclaimer starts only in a process that has several. */
    team_run(2, DEFAULT_SEED, serve, &plan);
    return EXIT_SUCCESS;
}
