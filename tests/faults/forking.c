/* Forks of a process whose other threads are inside the heap. */
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"
#include "protocol.h"

static void trade_briefly(void) {
    trade(50);
}

static void disturb(size_t member) {
    while (crew_is_working()) {
        if (member == 0) {
            trade_briefly();
            chain_free(chain_take(64 * KIB, 64));
        } else if (member == 1) {
            run_on_thread(trade_briefly);
        } else {
            free(take(40 * MIB));
            REQUIRE(current_stats().mapped_bytes > 0);
            ebb_trim();
            sleep_milliseconds(1);
        }
    }
}

static void live_on_as_the_child(void) {
    end_trade();
    trade_briefly();
    /* qemu-user cannot start a thread in the child of a threaded process. */
    if (!is_emulated())
        run_on_thread(trade_briefly);
    free(take(40 * MIB));
    ebb_trim();
    REQUIRE(ebb_check());
}

static size_t forks_each;

static void *fork_repeatedly(void *unused) {
    for (size_t i = 0; i < forks_each; i++)
        require_success_of(start_child(live_on_as_the_child));
    return unused;
}

static void fork_amid_other_threads(size_t forks) {
    start_for_forking(variant ? "background=on,decay=1ms" : "");
    forks_each = is_emulated() ? 10 : forks / 2;
    crew_start(3, disturb);
    const pthread_t other = start_thread(fork_repeatedly, NULL, 0);
    fork_repeatedly(NULL);
    join_thread(other);
    crew_stop();
    end_trade();
}

CASE_WITH(children_inherit_a_sound_heap_from_busy_threads, .variants = 2) {
    fork_amid_other_threads(60);
}

CASE_WITH(a_thousand_children_inherit_a_sound_heap, .variants = 2, .heavy = true) {
    fork_amid_other_threads(1000);
}

static void fill_cache_and_sleep(size_t member) {
    (void)member;
    churn(2000, 16 * KIB);
    crew_sleep();
}

static uint64_t live_in_parent;

static void take_over_caches(void) {
    ebb_trim();
    const struct ebb_stats stats = current_stats();
    REQUIRE_AT_MOST(stats.thread_caches, 1);
    REQUIRE_EQUAL(stats.cached_bytes, 0);
    REQUIRE_AT_MOST(stats.live_bytes, live_in_parent);
    REQUIRE(ebb_check());
}

CASE(the_child_takes_over_the_caches_of_vanished_threads) {
    start_with_options("decay=off,background=off");
    crew_start(8, fill_cache_and_sleep);
    crew_await_sleepers();
    const struct ebb_stats stats = current_stats();
    REQUIRE(stats.thread_caches >= 8 && stats.cached_bytes > 0);
    live_in_parent = stats.live_bytes;
    require_success_of(start_child(take_over_caches));
    crew_stop();
}

static void *wait_for_ever(void *unused) {
    for (;;)
        sleep_milliseconds(1000);
    return unused;
}

static void need_a_reclaimer_of_its_own(void) {
    REQUIRE_EQUAL(task_count(), 1);
    start_thread(wait_for_ever, NULL, 0);
    burst(48 * MIB);
    AWAIT_AT_MOST(anonymous_bytes(), 8 * MIB);
}

CASE(a_threaded_child_gives_memory_back_like_its_parent) {
    start_with_options("decay=100ms");
    crew_start(1, crew_idle);
    burst(24 * MIB);
    AWAIT_AT_MOST(3 - task_count(), 0);
    require_success_of(start_child(need_a_reclaimer_of_its_own));
    crew_stop();
}

/* The usual way to make a library safe for fork. If the heap took its locks before this handler
 * ran, the thread that holds the mutex could never finish. */
static pthread_mutex_t library_mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_bool fork_is_waiting;

static void lock_library(void) {
    fork_is_waiting = true;
    pthread_mutex_lock(&library_mutex);
}

static void unlock_library(void) {
    fork_is_waiting = false;
    pthread_mutex_unlock(&library_mutex);
}

__attribute__((constructor(101))) static void start_library(void) {
    pthread_atfork(lock_library, unlock_library, unlock_library);
}

static atomic_bool lock_is_held;

static void *allocate_under_the_mutex(void *unused) {
    pthread_mutex_lock(&library_mutex);
    lock_is_held = true;
    AWAIT_AT_MOST(!fork_is_waiting, 0);
    use_every_path();
    pthread_mutex_unlock(&library_mutex);
    return unused;
}

CASE(a_fork_handler_may_wait_for_a_thread_that_allocates) {
    start_for_forking("");
    const pthread_t holder = start_thread(allocate_under_the_mutex, NULL, 0);
    AWAIT_AT_MOST(!lock_is_held, 0);
    require_success_of(start_child(trade_briefly));
    join_thread(holder);
}

static atomic_bool is_about_to_fork;

static ssize_t allocate_in_flush(void *cookie, const char *data, size_t size) {
    (void)cookie, (void)data;
    lock_is_held = true;
    /* No handler of ours can tell when the fork has begun, but it is the next thing to block. */
    AWAIT_AT_MOST(!is_about_to_fork, 0);
    if (is_emulated())
        sleep_milliseconds(100);
    else
        await_futex_wait(getpid());
    use_every_path();
    return (ssize_t)size;
}

static void *flush_all_streams(void *unused) {
    fflush(NULL);
    return unused;
}

/* fork itself takes the lock on the list of streams, which fflush(NULL) holds throughout. */
CASE(fork_may_wait_for_a_flush_that_allocates) {
    start_for_forking("");
    FILE *const stream =
        fopencookie(NULL, "w", (cookie_io_functions_t){.write = allocate_in_flush});
    REQUIRE(stream && fputc('x', stream) == 'x');
    const pthread_t flusher = start_thread(flush_all_streams, NULL, 0);
    AWAIT_AT_MOST(!lock_is_held, 0);
    is_about_to_fork = true;
    require_success_of(start_child(trade_briefly));
    join_thread(flusher);
}

static void fork_generations(void) {
    static int generation;
    trade_briefly();
    if (++generation < 6)
        require_success_of(start_child(fork_generations));
    end_trade();
    REQUIRE(ebb_check());
}

CASE(children_may_fork_in_their_turn) {
    skip_if_emulated("the emulator cannot start threads in a child of a threaded process");
    run_on_thread(trade_briefly);
    fork_generations();
}
