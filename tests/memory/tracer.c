#include "tracer.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/wait.h>
#include <unistd.h>

#include "process.h"

#define COUNTER_FD 100
#define CALL_STOP (SIGTRAP | 0x80)

/* One on the way into each call and one on the way out. It changes only while the case is stopped.
 */
static volatile size_t *stops;

static void map_counter(void) {
    stops = mmap(NULL, sizeof *stops, PROT_READ | PROT_WRITE, MAP_SHARED, COUNTER_FD, 0);
    REQUIRE(stops != MAP_FAILED);
}

static void restart_traced(void) {
    if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) != 0)
        skip_because("this process may not be traced");
    restart_under(NULL);
}

/* Ends as the case does. Its first stop is for the new image. */
static void follow(pid_t child) {
    int status = 0;
    for (bool is_first = true; waitpid(child, &status, 0) == child && WIFSTOPPED(status);
         is_first = false) {
        if (is_first)
            ptrace(PTRACE_SETOPTIONS, child, NULL, (long)PTRACE_O_TRACESYSGOOD);
        const bool is_call = WSTOPSIG(status) == CALL_STOP;
        *stops += is_call;
        ptrace(PTRACE_SYSCALL, child, NULL, is_call || is_first ? 0L : (long)WSTOPSIG(status));
    }
    if (!WIFEXITED(status))
        FAIL("the traced case ended with wait status %#x", (unsigned)status);
    _exit(WEXITSTATUS(status));
}

void start_traced(void) {
    skip_if_emulated("the emulator's own calls would count");
    if (!has_restarted()) {
        REQUIRE(dup2(memfd_create("stops", 0), COUNTER_FD) == COUNTER_FD);
        REQUIRE(ftruncate(COUNTER_FD, sizeof *stops) == 0);
        map_counter();
        follow(start_child(restart_traced));
    }
    map_counter();
    const size_t before = system_calls();
    close(COUNTER_FD);
    REQUIRE_EQUAL(system_calls(), before + 1);
}

size_t system_calls(void) {
    return *stops / 2;
}
