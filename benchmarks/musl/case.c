/* ebb-case KIND THREADS SCALE: runs one workload and prints its figures as JSON. It stands in for
 * Google Benchmark where there is no C++ library. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "harness/blocks.h"
#include "workloads/workloads.h"

uint64_t run_objects(const struct job *job) {
    (void)job;
    fail("that workload is written in C++");
}

uint64_t run_aged_map(const struct job *job) {
    return run_objects(job);
}

static const struct kind *find_kind(const char *name) {
    for (size_t index = 0; index < kind_count; index++)
        if (strcmp(kinds[index].name, name) == 0)
            return &kinds[index];
    fail("there is no such workload");
}

int main(int argc, char **argv) {
    if (argc != 4)
        fail("usage: KIND THREADS SCALE");
    const struct kind *const kind = find_kind(argv[1]);
    const double threads = parse_number(argv[2]);
    if (threads < 1 || threads > MAX_THREADS)
        fail("THREADS is a number from 1 to 64");
    const struct job job = {(uint32_t)threads, scaled(kind->steps, parse_number(argv[3])),
                            kind->extent, DEFAULT_SEED};
    const uint64_t start = now_ns();
    kind->run(&job);
    const uint64_t elapsed = now_ns() - start;
    printf("{\"malloc\": \"%s\", \"ns\": %" PRIu64 ", \"peak_kib\": %" PRIu64 "}\n",
           malloc_provider(), elapsed, peak_resident_kib());
    return EXIT_SUCCESS;
}
