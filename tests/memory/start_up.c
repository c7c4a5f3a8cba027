/* A short process pays little for having the heap preloaded. */
#include <fcntl.h>
#include <spawn.h>

#include "gauges.h"

/* The fewest of several runs: where the libraries land moves the figure a little. */
static size_t faults_of_a_short_process(char *setting) {
    char name[] = "/usr/bin/basename";
    size_t fewest = SIZE_MAX;
    posix_spawn_file_actions_t quiet;
    REQUIRE(posix_spawn_file_actions_init(&quiet) == 0);
    REQUIRE(posix_spawn_file_actions_addopen(&quiet, STDOUT_FILENO, "/dev/null", O_WRONLY, 0) == 0);
    for (size_t run = 0; run < 9; run++) {
        const size_t before = faults_of(RUSAGE_CHILDREN);
        pid_t child = 0;
        if (posix_spawn(&child, name, &quiet, NULL, (char *[]){name, name, NULL},
                        (char *[]){setting, NULL}) != 0)
            skip_because("basename is not installed");
        require_success_of(child);
        const size_t faults = faults_of(RUSAGE_CHILDREN) - before;
        fewest = faults < fewest ? faults : fewest;
    }
    posix_spawn_file_actions_destroy(&quiet);
    return fewest;
}

CASE(a_short_process_takes_at_most_half_as_many_faults_again) {
    char preload[] = "LD_PRELOAD=" HEAP_PATH;
    /* A call, so that the linker keeps the heap, which the harness looks for. */
    free(take(1));
    if (ON_MUSL)
        skip_because("the system's programs may use another C library");
    skip_if_emulated("the host's programs can't load this library");
    REQUIRE_AT_MOST(faults_of_a_short_process(preload), faults_of_a_short_process(NULL) * 3 / 2);
}
