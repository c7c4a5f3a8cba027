/* The control thread where close_range is missing. In variant 1 unshare is refused too, as it is in
 * most containers, so the thread has to share the program's table. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sys/resource.h>
#include <unistd.h>

#include "blocks.h"
#include "filter.h"
#include "process.h"

static void start_control(void) {
    enum { CLOSE_RANGE = 436 };
    skip_if_emulated("the emulator takes no filter");
    refuse_calls((const int[]){CLOSE_RANGE, SYS_unshare}, 1 + variant, ENOSYS);
    REQUIRE(ebb_configure("control=on"));
}

static void reopen_standard_input(void) {
    for (int i = 0; i < 300; i++) {
        close(STDIN_FILENO);
        REQUIRE_EQUAL(dup(STDOUT_FILENO), STDIN_FILENO);
    }
}

CASE_WITH(a_child_gets_the_descriptors_that_it_expects, .variants = 2) {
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
CASE_WITH(the_control_thread_is_woken_when_it_has_to_end, .variants = 2) {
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

CASE_WITH(a_child_keeps_none_of_its_parents_sockets, .variants = 2) {
    start_control();
    in_parent = open_descriptors();
    require_success_of(start_child(count_descriptors));
}

CASE(a_lone_program_and_the_control_thread_see_nothing_of_each_others_files) {
    int ends[2];
#ifdef __GLIBC__
    if (!__GLIBC_PREREQ(2, 34))
        skip_because("under a filter, the thread has a table of its own only since glibc 2.34");
#endif
    REQUIRE_EQUAL(pipe(ends), 0);
    const int high = fcntl(ends[1], F_DUPFD, 500);
    REQUIRE_AT_MOST(500, high);
    const size_t before = open_descriptors();
    start_control();
    REQUIRE_EQUAL(open_descriptors(), before);
    close(ends[1]);
    close(high);
    struct pollfd reader = {.fd = ends[0]};
    REQUIRE(poll(&reader, 1, 0) == 1 && reader.revents == POLLHUP);
}
