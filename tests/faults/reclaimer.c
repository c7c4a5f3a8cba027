/* The rules that the reclaimer thread keeps, so that a program need not know of it. */
#include <dlfcn.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "blocks.h"
#include "calls.h"
#include "crew.h"
#include "held_clock.h"
#include "process.h"

static _Thread_local bool is_freeing;
static atomic_size_t threads_started;

void free(void *block) {
    const bool was_freeing = is_freeing;
    is_freeing = true;
    ebb_free(block);
    is_freeing = was_freeing;
}

/* Every case here thus checks that no thread starts from a free, glibc's own frees included. */
int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*body)(void *),
                   void *argument) {
    __typeof__(pthread_create) *next;
    REQUIRE(!is_freeing);
    threads_started++;
    *(void **)&next = dlsym(RTLD_NEXT, "pthread_create");
    return next(thread, attributes, body, argument);
}

/* Leaves three tasks: this one, a sleeper and the reclaimer. */
static void provoke_the_reclaimer(void) {
    crew_start(1, crew_idle);
    burst(24 * MIB);
    AWAIT_AT_MOST(3 - task_count(), 0);
}

CASE(a_single_threaded_program_stays_single_threaded) {
    start_with_options("decay=20ms");
    for (int wave = 0; wave < 3; wave++) {
        burst(32 * MIB);
        use_every_path();
        sleep_milliseconds(50);
    }
    REQUIRE_EQUAL(threads_started, 0);
    REQUIRE_EQUAL(task_count(), 1);
}

CASE(a_program_whose_threads_have_ended_gets_no_reclaimer) {
    crew_start(4, crew_idle);
    crew_stop();
    AWAIT_AT_MOST(task_count(), 1);
    burst(32 * MIB);
    REQUIRE_EQUAL(task_count(), 1);
}

static void churn_and_sleep(size_t member) {
    (void)member;
    churn(50, KIB);
    crew_sleep();
}

CASE(a_small_threaded_program_gets_no_reclaimer) {
    crew_start(4, churn_and_sleep);
    crew_await_sleepers();
    REQUIRE_EQUAL(threads_started, 4);
    crew_stop();
}

CASE(background_off_starts_no_thread) {
    start_with_options("background=off");
    crew_start(1, crew_idle);
    burst(32 * MIB);
    REQUIRE_EQUAL(threads_started, 1);
    crew_stop();
}

static void *allocate_once(void *unused) {
    free(take(100));
    return unused;
}

/* The heap grows while there is one thread, so the first chance to start comes in a free. */
CASE_WITH(no_form_of_free_starts_a_thread, .variants = RELEASER_COUNT) {
    static void *blocks[4000];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = take(i % 4 ? 500 : 40 * KIB);
    hold_clock();
    crew_start(1, crew_idle);
    pass_milliseconds(2000);
    is_freeing = true;
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        release(variant, blocks[i], i % 4 ? 500 : 40 * KIB);
    is_freeing = false;
    crew_stop();
}

/* When its cache of stacks overflows, glibc frees their TLS tables with the cache locked. */
CASE_WITH(glibc_may_free_with_its_stack_lock_held, .variants = 2) {
    start_with_options(variant ? "decay=1ms" : "");
    void *const ballast = chain_take(16 * MIB, 4000);
    for (size_t round = 0; round < 50; round++) {
        pthread_t threads[4];
        for (size_t i = 0; i < COUNT_OF(threads); i++)
            threads[i] = start_thread(allocate_once, NULL, (16 + round) * MIB);
        for (size_t i = 0; i < COUNT_OF(threads); i++)
            i % 2 ? (void)pthread_detach(threads[i]) : (void)join_thread(threads[i]);
    }
    chain_free(ballast);
}

CASE(signals_for_sigwait_never_reach_the_reclaimer) {
    /* The reclaimer starts from a thread that blocks nothing. Each signal would kill it. */
    start_with_options("background=on,decay=30s");
    burst(24 * MIB);
    REQUIRE_EQUAL(task_count(), 2);
    sigset_t mask;
    pthread_sigmask(SIG_SETMASK, NULL, &mask);
    REQUIRE(!sigismember(&mask, SIGTERM));
    sigfillset(&mask);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    const int signals[] = {SIGHUP,  SIGINT,  SIGQUIT, SIGUSR1,  SIGUSR2, SIGPIPE,
                           SIGALRM, SIGTERM, SIGPROF, SIGRTMIN, SIGRTMAX};
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        kill(getpid(), signals[i]);
    sleep_milliseconds(100);
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        REQUIRE(sigtimedwait(&mask, NULL, &(struct timespec){0}) > 0);
}

/* glibc has every thread change its ids from a signal handler, and waits for them all. */
CASE(setuid_is_not_held_up_by_the_reclaimer) {
    provoke_the_reclaimer();
    REQUIRE_EQUAL(setuid(getuid()), 0);
    crew_stop();
}

static size_t sleeps_of(pid_t thread) {
    static const char key[] = "\nvoluntary_ctxt_switches:";
    char path[64], status[8 * KIB];
    snprintf(path, sizeof path, "/proc/self/task/%d/status", thread);
    REQUIRE(read_text(path, status, sizeof status) && strstr(status, key));
    return strtoul(strstr(status, key) + strlen(key), NULL, 10);
}

CASE(an_idle_process_is_left_asleep) {
    /* The short delay would show a reclaimer that keeps its beat with nothing to do. */
    start_with_options("decay=50ms");
    hold_clock();
    void *const live = chain_take(8 * MIB, 1000);
    provoke_the_reclaimer();
    pass_milliseconds(2000);
    const pid_t reclaimer = thread_named("ebb-reclaimer");
    const size_t sleeps = sleeps_of(reclaimer);
    sleep_milliseconds(500);
    REQUIRE_AT_MOST(sleeps_of(reclaimer) - sleeps, 2);
    burst(24 * MIB);
    pass_milliseconds(2000);
    REQUIRE_AT_MOST(anonymous_bytes(), 14 * MIB);
    chain_free(live);
    crew_stop();
}
