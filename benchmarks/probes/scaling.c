/* ebb-scaling blocks|runs|growth HEAP_MIB: the time of a call in a heap where every other block is
 * free.
 *
 * The timed loop writes nothing, and a slice of it counts only if it took no page fault. What is
 * left is the allocator's search for a place and its work to put one back.
 */
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/prctl.h>

#include "harness/blocks.h"

#define BATCH 256 /* more than a thread cache keeps of these sizes */
#define BATCHES_IN_SLICE 4
#define GROWTH_IN_SLICE 4
#define SLICES 400

struct shape {
    const char *name;
    size_t least, most;
    bool grows; /* by blocks that fit no hole, in place of batches that do */
};

/* Only the first page of a block is touched. So `blocks` takes the largest size classes, which
 * span 10 GiB with a fifth of that resident. */
static const struct shape shapes[] = {
    {"blocks", 12 * KIB, 28 * KIB, false},
    {"runs", 40 * KIB, 256 * KIB, false},
    {"growth", 320 * KIB, 320 * KIB, true},
};

static const struct shape *find_shape(const char *name) {
    for (size_t index = 0; index < COUNT_OF(shapes); index++)
        if (strcmp(shapes[index].name, name) == 0)
            return &shapes[index];
    fail("the shape is `blocks`, `runs` or `growth`");
}

/* Returns the number of holes. The blocks between them stay live until the process ends. */
static size_t riddle_heap(const struct shape *shape, size_t bytes, uint64_t *random) {
    const size_t holes = bytes / (shape->least + shape->most) + 1;
    void **const blocks = table_map(2 * holes, sizeof *blocks);
    for (size_t index = 0; index < 2 * holes; index++)
        blocks[index] = mark_block(malloc(random_between(random, shape->least, shape->most)), 1);
    for (size_t hole = 0; hole < holes; hole++)
        free_block(blocks[2 * hole]);
    return holes;
}

static void run_slice(const struct shape *shape, uint64_t *random) {
    void *blocks[BATCH];
    for (size_t index = 0; shape->grows && index < GROWTH_IN_SLICE; index++)
        blocks[index] = must(malloc(2 * shape->most));
    for (uint32_t batch = 0; !shape->grows && batch < BATCHES_IN_SLICE; batch++) {
        for (size_t index = 0; index < BATCH; index++)
            blocks[index] = must(malloc(random_between(random, shape->least, shape->most)));
        shuffle(random, blocks, BATCH);
        for (size_t index = 0; index < BATCH; index++)
            free(blocks[index]);
    }
}

int main(int argc, char **argv) {
    if (argc != 3)
        fail("usage: blocks|runs|growth HEAP_MIB");
    const struct shape *const shape = find_shape(argv[1]);
    /* Huge pages would make the whole heap resident. */
    if (prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) != 0)
        fail("cannot switch huge pages off for this process");
    uint64_t random = DEFAULT_SEED;
    const size_t holes = riddle_heap(shape, scaled(MIB, parse_number(argv[2])), &random);

    uint64_t clean_ns[SLICES];
    size_t clean = 0;
    for (uint32_t slice = 0; slice < SLICES; slice++) {
        const uint64_t faults = page_faults();
        const uint64_t start = now_ns();
        run_slice(shape, &random);
        clean_ns[clean] = now_ns() - start;
        clean += page_faults() == faults;
    }

    printf("{\"malloc\": \"%s\", \"holes\": %zu, \"slices\": %d, \"calls_in_slice\": %d, "
           "\"clean_slice_ns\": [",
           malloc_provider(), holes, SLICES,
           shape->grows ? GROWTH_IN_SLICE : 2 * BATCH * BATCHES_IN_SLICE);
    for (size_t slice = 0; slice < clean; slice++)
        printf("%s%" PRIu64, slice == 0 ? "" : ", ", clean_ns[slice]);
    puts("]}");
    return EXIT_SUCCESS;
}
