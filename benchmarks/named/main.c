/* Times the entering of a heap, and a request whose blocks all go at its end, on the allocator that
 * is preloaded: with malloc and free, and with its heaps if it has ebbmalloc's or mimalloc 3's.
 *
 *     ebb-named-bench [THREADS [LARGEST_BLOCK]]
 *
 * The ways take turns. Each figure is the processor time of the median turn.
 */
#include <dlfcn.h>
#include <ebbmalloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "harness/blocks.h"
#include "harness/harness.h"

#define BLOCKS 1000
#define SMALLEST 16
#define TURNS 21
#define REQUESTS_PER_TURN 6400
#define MAX_THREADS 640

#define FIND(name) (__extension__(__typeof__(name) *) dlsym(RTLD_DEFAULT, #name))

void *mi_heap_new(void);
void *mi_heap_malloc(void *heap, size_t size);
void mi_heap_destroy(void *heap);

static uint16_t sizes[BLOCKS];

/* Each writes to its blocks, as a request would. */

static void with_free(ebb_heap *heap, size_t requests) {
    (void)heap;
    char *blocks[BLOCKS];
    while (requests-- > 0) {
        for (size_t i = 0; i < BLOCKS; i++)
            *(blocks[i] = must(malloc(sizes[i]))) = 1;
        for (size_t i = 0; i < BLOCKS; i++)
            free(blocks[i]);
    }
}

static void with_reset(ebb_heap *heap, size_t requests) {
    __typeof__(ebb_heap_malloc) *const take = FIND(ebb_heap_malloc);
    __typeof__(ebb_heap_reset) *const reset = FIND(ebb_heap_reset);
    while (requests-- > 0) {
        for (size_t i = 0; i < BLOCKS; i++)
            *(char *)must(take(heap, sizes[i])) = 1;
        if (!reset(heap))
            fail("the reset was refused");
    }
}

static void with_mimallocs_heaps(ebb_heap *unused, size_t requests) {
    (void)unused;
    __typeof__(mi_heap_new) *const create = FIND(mi_heap_new);
    __typeof__(mi_heap_malloc) *const take = FIND(mi_heap_malloc);
    __typeof__(mi_heap_destroy) *const destroy = FIND(mi_heap_destroy);
    while (requests-- > 0) {
        void *const heap = must(create());
        for (size_t i = 0; i < BLOCKS; i++)
            *(char *)must(take(heap, sizes[i])) = 1;
        destroy(heap);
    }
}

/* As many calls as a request has blocks. */
static void entering(ebb_heap *heap, size_t requests) {
    __typeof__(ebb_heap_enter) *const enter = FIND(ebb_heap_enter);
    ebb_heap *const left = enter(heap);
    with_free(NULL, 1);
    enter(left);
    for (size_t i = 0; i < requests * BLOCKS / 2; i++)
        enter(enter(heap));
}

static const struct way {
    const char *name, *needs;
    void (*run)(ebb_heap *heap, size_t requests);
    uint32_t calls;
} ways[] = {
    {"request with malloc and free", "malloc", with_free, 1},
    {"request with a reset", "ebb_heap_reset", with_reset, 1},
    {"request with a heap of mimalloc's", "mi_heap_new", with_mimallocs_heaps, 1},
    {"entering a heap", "ebb_heap_enter", entering, BLOCKS},
};

/* Written by the first member alone. */
static double nanoseconds[COUNT_OF(ways)][TURNS];

static double processor_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
    return (double)time.tv_sec * 1e9 + (double)time.tv_nsec;
}

static uint64_t take_turns(struct member *member) {
    __typeof__(ebb_heap_create) *const create = FIND(ebb_heap_create);
    const size_t requests = REQUESTS_PER_TURN / member->team_size;
    ebb_heap *heaps[COUNT_OF(ways)] = {0};
    for (size_t w = 0; create && w < COUNT_OF(ways); w++)
        heaps[w] = must(create("request", NULL));
    for (size_t turn = 0; turn < TURNS * COUNT_OF(ways); turn++) {
        const size_t w = turn % COUNT_OF(ways);
        if (!dlsym(RTLD_DEFAULT, ways[w].needs))
            continue;
        ways[w].run(heaps[w], 2);
        team_meet(member);
        const double start = member->index == 0 ? processor_ns() : 0;
        team_meet(member);
        ways[w].run(heaps[w], requests);
        team_meet(member);
        if (member->index == 0)
            nanoseconds[w][turn / COUNT_OF(ways)] =
                (processor_ns() - start) / (double)(requests * member->team_size * ways[w].calls);
        team_meet(member);
    }
    return 0;
}

static int compare(const void *one, const void *other) {
    const double a = *(const double *)one, b = *(const double *)other;
    return (a > b) - (a < b);
}

int main(int count, char **words) {
    const double threads = count > 1 ? parse_number(words[1]) : 1;
    const double largest = count > 2 ? parse_number(words[2]) : 128;
    if (count > 3 || threads < 1 || threads > MAX_THREADS || largest < SMALLEST || largest > 1024)
        fail("usage: ebb-named-bench [THREADS, 1 to 640 [LARGEST_BLOCK, 16 to 1024]]");
    uint64_t seed = 1;
    for (size_t i = 0; i < BLOCKS; i++)
        sizes[i] = (uint16_t)(SMALLEST + random_bits(&seed) % ((uint64_t)largest - SMALLEST + 1));
    team_run((uint32_t)threads, 1, take_turns, NULL);
    printf("%s, %.0f threads\n", malloc_provider(), threads);
    for (size_t w = 0; w < COUNT_OF(ways); w++) {
        qsort(nanoseconds[w], TURNS, sizeof nanoseconds[w][0], compare);
        if (dlsym(RTLD_DEFAULT, ways[w].needs))
            printf("%10.1f ns  %s\n", nanoseconds[w][TURNS / 2], ways[w].name);
    }
    return 0;
}
