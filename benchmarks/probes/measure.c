/* ebb-measure [--no-huge-pages] REPORT LIBRARY COMMAND...: runs a command with a library preloaded,
 * and writes its time, peak memory and page faults to the file REPORT as JSON.
 *
 * The kernel's peak for a child starts from the size of its parent, so the parent has to be as
 * small as this one.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness/harness.h"

#define EXIT_SIGNAL_BASE 128 /* as a shell reports a signal */

int main(int argc, char **argv) {
    if (argc > 1 && strcmp(argv[1], "--no-huge-pages") == 0) {
        if (prctl(PR_SET_THP_DISABLE, 1UL, 0UL, 0UL, 0UL) != 0)
            fail("cannot disable huge pages");
        argc--;
        argv++;
    }
    if (argc < 4)
        fail("usage: [--no-huge-pages] REPORT LIBRARY COMMAND...");
    const uint64_t start = now_ns();
    const pid_t child = fork();
    if (child == 0) {
        if (setenv("LD_PRELOAD", argv[2], 1) == 0)
            execvp(argv[3], &argv[3]);
        fail("cannot run the command");
    }
    int status = 0;
    struct rusage usage;
    if (child < 0 || wait4(child, &status, 0, &usage) != child)
        fail("cannot start or wait for the command");
    const uint64_t elapsed = now_ns() - start;

    FILE *const report = fopen(argv[1], "w");
    if (report == NULL)
        fail("cannot open the report");
    fprintf(report, "{\"ns\": %" PRIu64 ", \"peak_kib\": %ld, \"faults\": %ld}\n", elapsed,
            usage.ru_maxrss, usage.ru_minflt + usage.ru_majflt);
    if (fclose(report) != 0)
        fail("cannot write the report");
    return WIFEXITED(status) ? WEXITSTATUS(status) : EXIT_SIGNAL_BASE + WTERMSIG(status);
}
