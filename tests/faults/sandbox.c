/* Seccomp filters that refuse system calls, or kill for them. */
#include <errno.h>
#include <unistd.h>

#include "blocks.h"
#include "crew.h"
#include "filter.h"
#include "process.h"

static pthread_barrier_t barrier;

/* Makes its first call once the filter is in force, and keeps a cache until the end. */
static void trade_under_the_filter(size_t member) {
    (void)member;
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    trade(5000);
    pthread_barrier_wait(&barrier);
    crew_sleep();
    churn(500, 4 * KIB);
}

static void start_traders(void) {
    pthread_barrier_init(&barrier, NULL, 4);
    crew_start(3, trade_under_the_filter);
    pthread_barrier_wait(&barrier);
}

static void work_with_traders(void) {
    pthread_barrier_wait(&barrier);
    use_every_path();
    pthread_barrier_wait(&barrier);
    end_trade();
    burst(32 * MIB);
    use_every_path();
    crew_stop();
}

static void keep_calling(void) {
    churn(200, 64 * KIB);
}

CASE_WITH(memory_goes_back_when_no_thread_can_be_started, .variants = 2) {
    start_with_options(variant ? "decay=50ms,background=on" : "decay=50ms");
    start_traders();
    refuse_calls((const int[]){SYS_clone, SYS_clone3}, 2, variant ? EPERM : EAGAIN);
    work_with_traders();
    burst(48 * MIB);
    AWAIT_AT_MOST((keep_calling(), anonymous_bytes()), 16 * MIB);
}

CASE_WITH(memory_goes_back_without_membarrier, .variants = 2) {
    /* Refused from the start, or only after the heap has seen it work. */
    if (variant == 0)
        refuse_calls((const int[]){SYS_membarrier}, 1, ENOSYS);
    start_with_options("decay=50ms");
    start_traders();
    use_every_path();
    refuse_calls((const int[]){SYS_membarrier}, 1, EPERM);
    work_with_traders();
    crew_start(1, crew_idle);
    burst(48 * MIB);
    AWAIT_AT_MOST(anonymous_bytes(), 16 * MIB);
    crew_stop();
}

CASE(the_heap_starts_when_every_optional_call_is_refused) {
    const int optional[] = {SYS_getrandom,  SYS_sched_getaffinity, SYS_sysinfo, SYS_mincore,
                            SYS_membarrier, SYS_madvise,           SYS_mremap};
    refuse_calls(optional, COUNT_OF(optional), ENOSYS);
    start_with_options("");
    start_traders();
    work_with_traders();
}

CASE_WITH(sandbox_mode_makes_only_the_calls_of_glibcs_malloc, .variants = 3) {
    const int allowed[] = {SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_futex,
                           SYS_getrandom, SYS_write,
                           /* Where the kernel has no vDSO for its clock. */
                           SYS_clock_gettime,
                           /* For the end of the test's own threads. */
                           SYS_rt_sigprocmask, SYS_exit, SYS_exit_group};
    const char *const options[] = {"sandbox=on", "sandbox=on,decay=1ms,soft_limit=4M", ""};
    start_with_options(options[variant]);
    if (variant == 2)
        REQUIRE(ebb_configure("sandbox=on"));
    start_traders();
    allow_only_calls(allowed, COUNT_OF(allowed));
    work_with_traders();
    _exit(EXIT_SUCCESS);
}

CASE(sandbox_mode_starts_under_a_filter_that_was_inherited) {
    /* All that the heap otherwise uses, less what the loader and the test's threads need. */
    const int forbidden[] = {SYS_membarrier, SYS_mincore,     SYS_sched_getaffinity,
                             SYS_sysinfo,    SYS_sched_yield, SYS_tgkill};
    /* musl makes the first of them when it starts a thread. */
    forbid_calls(forbidden + ON_MUSL, COUNT_OF(forbidden) - ON_MUSL);
    start_with_options("sandbox=on");
    start_traders();
    work_with_traders();
    require_success_of(start_child(use_every_path));
}

CASE(blocks_stay_whole_when_the_kernel_gives_no_more_memory) {
    void *const kept = take(MIB);
    mark(kept, MIB, 1);
    void *const spare = chain_take(4 * MIB, 1000);
    refuse_calls((const int[]){SYS_mmap, SYS_mremap, SYS_mprotect}, 3, ENOMEM);
    size_t total = 0;
    void *const rest = chain_take_all(1000, false, &total);
    REQUIRE(!realloc(kept, 64 * MIB) && errno == ENOMEM);
    chain_free(spare);
    chain_free(chain_take_all(1000, true, &total));
    chain_free(rest);
    REQUIRE(is_marked(kept, MIB, 1) && ebb_check());
    /* What has gone back to the kernel cannot be had again, so any later call may fail. */
    _exit(EXIT_SUCCESS);
}
