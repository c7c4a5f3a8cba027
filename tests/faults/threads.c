/* The life of threads: how they start, what they run on, and how they end. */
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdatomic.h>
#include <unistd.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"

static pthread_key_t key;

static void allocate_in_the_last_round(void *value) {
    const uintptr_t round = (uintptr_t)value;
    if (round < PTHREAD_DESTRUCTOR_ITERATIONS) {
        pthread_setspecific(key, (void *)(round + 1));
        return;
    }
    free(take(64));
    free(take(5000));
    free(take(100 * KIB));
}

static void arm_the_destructor(void) {
    if (variant == 1)
        free(take(64));
    pthread_setspecific(key, (void *)1);
}

/* Requires that later threads cost no more than `bytes_each`, once the first have warmed up. */
static void require_flat_memory(void (*body)(void), size_t threads, size_t bytes_each) {
    /* Without the reclaimer, since a process may not have one. */
    start_with_options("background=off");
    for (size_t i = 0; i < 500; i++)
        run_on_thread(body);
    const size_t resident = resident_bytes(), metadata = current_stats().metadata_bytes;
    for (size_t i = 0; i < threads; i++)
        run_on_thread(body);
    REQUIRE_AT_MOST(resident_bytes(), resident + threads * bytes_each + 4 * MIB);
    REQUIRE_AT_MOST(current_stats().metadata_bytes, metadata + MIB);
}

static void allocate_late_in_threads(size_t threads) {
    /* After the heap's own key, so that its destructor has had its last turn. */
    free(take(1));
    REQUIRE_EQUAL(pthread_key_create(&key, allocate_in_the_last_round), 0);
    require_flat_memory(arm_the_destructor, threads, 0);
}

CASE_WITH(allocating_in_the_last_destructor_round_leaks_nothing, .variants = 2) {
    allocate_late_in_threads(3000);
}

CASE_WITH(twenty_thousand_last_destructor_rounds_leak_nothing, .variants = 2, .heavy = true) {
    allocate_late_in_threads(20000);
}

static void leave_one_block(void) {
    mark(take(64), 64, 1);
}

CASE(a_thread_that_leaves_one_block_costs_one_block) {
    require_flat_memory(leave_one_block, 5000, 80);
}

CASE_WITH(fifty_thousand_threads_that_leave_one_block_cost_one_each, .heavy = true) {
    require_flat_memory(leave_one_block, 50000, 80);
}

static atomic_bool last_thread_has_finished;

static void *outlive_main(void *main_thread) {
    join_thread(*(pthread_t *)main_thread);
    use_every_path();
    burst(24 * MIB);
    last_thread_has_finished = true;
    return NULL;
}

static void check_at_exit(void) {
    REQUIRE(last_thread_has_finished);
    churn(100, MIB);
}

CASE_WITH(the_process_ends_with_its_last_thread_after_main_has_left, .variants = 4) {
    const char *const options[] = {"", "background=on", "background=off",
                                   "background=on,decay=3600s"};
    static pthread_t main_thread;
    start_with_options(options[variant]);
    main_thread = pthread_self();
    atexit(check_at_exit);
    start_thread(outlive_main, &main_thread, 0);
    burst(24 * MIB);
    pthread_exit(NULL);
}

static void *never_allocate(void *main_thread) {
    join_thread(*(pthread_t *)main_thread);
    sleep_milliseconds(100);
    last_thread_has_finished = true;
    return NULL;
}

CASE(the_process_ends_although_its_last_thread_never_allocated) {
    static pthread_t main_thread;
    main_thread = pthread_self();
    atexit(check_at_exit);
    start_thread(never_allocate, &main_thread, 0);
    burst(24 * MIB);
    pthread_exit(NULL);
}

static void use_every_call(int report_fd) {
    use_every_path();
    REQUIRE(ebb_configure("soft_limit=90%"));
    REQUIRE(ebb_stats_write(EBB_STATS_PROMETHEUS, report_fd));
    REQUIRE(mallinfo2().arena > 0);
}

static int open_sink(void) {
    const int fd = open("/dev/null", O_WRONLY);
    REQUIRE(fd >= 0);
    return fd;
}

static void *work_on_a_small_stack(void *unused) {
    use_every_call(open_sink());
    return unused;
}

/* musl allows 2 KiB. The heap needs what glibc allows. */
CASE(the_smallest_stack_is_enough) {
    join_thread(
        start_thread(work_on_a_small_stack, NULL, ON_MUSL ? 16 * KIB : (size_t)PTHREAD_STACK_MIN));
}

static void *work_with_a_cancellation_pending(void *finished) {
    const int sink = open_sink();
    pthread_cancel(pthread_self());
    use_every_call(sink);
    *(bool *)finished = true;
    pthread_testcancel();
    return NULL;
}

CASE(no_call_is_a_cancellation_point) {
    bool finished = false;
    REQUIRE(join_thread(start_thread(work_with_a_cancellation_pending, &finished, 0)) ==
            PTHREAD_CANCELED);
    REQUIRE(finished);
    use_every_path();
}

static void trade_and_trim(size_t member) {
    trade(4000);
    if (member % 8 == 0)
        ebb_trim();
}

CASE(sixty_four_threads_progress_on_one_cpu) {
    pin_to_highest_cpu();
    start_with_options("");
    crew_start(64, trade_and_trim);
    crew_stop();
    end_trade();
}

static void trade_until_stopped(size_t member) {
    while (crew_is_working())
        trade_and_trim(member);
}

static pthread_barrier_t all_trading;

static void trade_without_pause(size_t member) {
    (void)member;
    trade(100);
    pthread_barrier_wait(&all_trading);
    while (crew_is_working())
        trade(100);
}

/* Owners that never pause would take their caches' locks again before any waiter woke. */
CASE(busy_threads_do_not_starve_one_that_trims_and_reads_statistics) {
    start_with_options("");
    pthread_barrier_init(&all_trading, NULL, 64 + 1);
    crew_start(64, trade_without_pause);
    pthread_barrier_wait(&all_trading);
    ebb_trim();
    REQUIRE(current_stats().live_bytes > 0);
    crew_stop();
    end_trade();
}

static double thread_cpu_seconds(void) {
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    return (double)used.tv_sec + (double)used.tv_nsec / 1e9;
}

/* A real-time thread that spins, even with sched_yield, keeps the thread that it waits for off
 * the CPU until the kernel throttles it, most of a second later. */
CASE(a_real_time_thread_sleeps_while_it_waits_for_an_ordinary_one) {
    skip_if_emulated("the emulator has locks of its own");
    pin_to_highest_cpu();
    crew_start(3, trade_until_stopped);
    if (pthread_setschedparam(pthread_self(), SCHED_FIFO,
                              &(struct sched_param){.sched_priority = 1}) != 0)
        skip_because("real-time priority needs a privilege");
    for (int round = 0; round < 200; round++) {
        sleep_milliseconds(1);
        const double start = thread_cpu_seconds();
        trade(20);
        ebb_trim();
        REQUIRE(thread_cpu_seconds() - start < 0.5);
    }
    crew_stop();
}
