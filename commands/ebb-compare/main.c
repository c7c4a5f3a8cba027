/* ebb-compare: measures a command on several allocators. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../ebb-run/inspect.h"
#include "arguments.h"
#include "lifeline.h"
#include "progress.h"
#include "report.h"
#include "server.h"
#include "timing.h"
#include "tree.h"

/* NULL if the command's file shows nothing that would defeat a preload. */
static const char *foresee_failure(const char *command) {
    static const char *const reasons[] = {
        [OBSTACLE_STATIC] = "is statically linked",
        [OBSTACLE_PRIVILEGED] = "gains privileges when it starts",
        [OBSTACLE_FOREIGN] = "is for another architecture",
        [OBSTACLE_SANITIZER] = "is built with a sanitizer",
        [OBSTACLE_OWN_MALLOC] = "has a malloc of its own",
        [OBSTACLE_OTHER_LIBC] = "uses another C library",
    };
    const enum obstacle obstacle = inspect(command);
    return obstacle == OBSTACLE_NONE
               ? NULL
               : format_string("the preload cannot take: %s %s", command, reasons[obstacle]);
}

/* Otherwise a pipe could get the number of a standard stream that the caller has closed. */
static void fill_standard_streams(void) {
    int fd = 0;
    while ((fd = open("/dev/null", O_RDONLY)) >= 0 && fd <= STDERR_FILENO) {
    }
    close(fd);
}

int main(int count, char **words) {
    static struct plan plan;
    static struct choices choices;
    static struct sample samples[MOST_ALLOCATORS][MOST_ROUNDS];
    if (count == 2 && strcmp(words[1], PROBE_FLAG) == 0)
        answer_probe();
    fill_standard_streams();
    read_arguments(count, words, &plan, &choices);
    if (plan.is_quiet)
        silence_progress();
    tree_require();
    lifeline_open();
    choose_allocators(&plan, &choices);

    const char *const failure = foresee_failure(plan.command[0]);
    for (size_t i = 0; i < plan.count; i++) {
        plan.allocators[i].samples = samples[i];
        plan.allocators[i].failure = failure;
    }
    if (!failure)
        (plan.method == METHOD_SERVER ? measure_server : time_command)(&plan);
    clear_progress();
    (plan.is_json ? print_json : print_table)(&plan);
    flush_output();
    for (size_t i = 0; i < plan.count; i++)
        if (plan.allocators[i].failure)
            return EXIT_FAILURE;
    return EXIT_SUCCESS;
}
