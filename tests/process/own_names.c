/* A program that defines the calls which the static library stands in for. */
#include <errno.h>
#include <sys/syscall.h>

#include "../../lib/os/trap.h"
#include "crew.h"
#include "tasks.h"

#define OWN_ANSWER 42

long syscall(long number, long a, long b, long c, long d, long e, long f);
int capset(void *header, const void *data);

long syscall(long number, long a, long b, long c, long d, long e, long f) {
    const long result = trap_to_kernel(number, a, b, c, d, e, f);
    if (result >= 0)
        return result;
    errno = (int)-result;
    return -1;
}

int capset(void *header, const void *data) {
    (void)header, (void)data;
    return OWN_ANSWER;
}

CASE(the_programs_own_definitions_win) {
    REQUIRE_EQUAL(capset(NULL, NULL), OWN_ANSWER);
    run_on_thread(use_every_path);
}

CASE(a_heap_that_would_not_hear_of_a_sandbox_starts_no_thread_unasked) {
    crew_start(1, crew_idle);
    chain_free(invite_reclaimer());
    REQUIRE_EQUAL(task_count(), 2);
    REQUIRE(ebb_configure("background=on"));
    await_reclaimer();
    crew_stop();
}
