/* The heap's descriptors among the program's: the control thread's where close_range is missing,
 * and the copy of standard error. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/resource.h>
#include <unistd.h>

#include "blocks.h"
#include "filter.h"
#include "process.h"

static void start_control(void) {
    enum { CLOSE_RANGE = 436 };
    skip_if_emulated("the emulator takes no filter");
    refuse_calls((const int[]){CLOSE_RANGE}, 1, ENOSYS);
    forbid_calls((const int[]){SYS_unshare}, 1);
    REQUIRE(ebb_configure("control=on"));
}

static void reopen_standard_input(void) {
    for (int i = 0; i < 300; i++) {
        close(STDIN_FILENO);
        REQUIRE_EQUAL(dup(STDOUT_FILENO), STDIN_FILENO);
    }
}

CASE(a_child_gets_the_descriptors_that_it_expects) {
    start_control();
    for (int i = 0; i < 300; i++)
        require_success_of(start_child(reopen_standard_input));
}

static long own_sleeps(void) {
    struct rusage usage;
    REQUIRE_EQUAL(getrusage(RUSAGE_THREAD, &usage), 0);
    return usage.ru_nvcsw;
}

/* A thread that waits for one of the heap's sleeps for a millisecond at a time. It would sleep a
 * hundred times before a thread that cannot be woken looks up. */
CASE(the_control_thread_is_woken_when_it_has_to_end) {
    start_control();
    long fewest = LONG_MAX;
    for (int i = 0; i < 20; i++) {
        sleep_milliseconds(5);
        const long before = own_sleeps();
        REQUIRE_EQUAL(setgid(getgid()), 0);
        const long sleeps = own_sleeps() - before;
        fewest = sleeps < fewest ? sleeps : fewest;
    }
    REQUIRE_AT_MOST(fewest, 25);
}

static size_t open_descriptors(void) {
    size_t count = 0;
    for (int fd = 0; fd < 1024; fd++)
        count += fcntl(fd, F_GETFD) >= 0;
    return count;
}

static size_t in_parent;

static void count_descriptors(void) {
    REQUIRE_EQUAL(open_descriptors(), in_parent);
}

CASE(a_child_keeps_none_of_its_parents_sockets) {
    start_control();
    in_parent = open_descriptors();
    require_success_of(start_child(count_descriptors));
}

static int ends[2];

static void close_standard_error_and_exit(void) {
    dup2(variant ? open("/dev/null", O_WRONLY) : ends[1], STDERR_FILENO);
    REQUIRE(ebb_configure("stats=on"));
    for (int fd = ends[1] + 1; variant && fd < 1000; fd++)
        dup2(ends[1], fd);
    close(STDERR_FILENO);
    exit(EXIT_SUCCESS);
}

/* The pipe has been standard error, or else comes to have every other number. */
CASE_WITH(the_report_at_exit_goes_to_standard_error_and_no_other_file, .variants = 2) {
    char first = 0;
    REQUIRE_EQUAL(pipe(ends), 0);
    require_success_of(start_child(close_standard_error_and_exit));
    close(ends[1]);
    REQUIRE_EQUAL(read(ends[0], &first, 1), variant == 0);
}
