/* Calls that meet a fork in progress. The handlers here are registered before the heap's, so they
 * run while it holds its locks, as the steps of libc's own fork do. */
#include <errno.h>
#include <malloc.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "ahead.h"
#include "blocks.h"
#include "crew.h"
#include "process.h"

static void (*during_fork)(void), (*after_fork)(void);

static void prepare(void) {
    if (during_fork)
        during_fork();
}

static void resume(void) {
    if (after_fork)
        after_fork();
}

extern bool rival_has_started;

static void register_first(void) {
    /* That library has taken the heap's place at the head of the constructors. */
    REQUIRE(rival_has_started);
    at_fork_ahead_of_heap(prepare, resume, resume);
}
__attribute__((section(".preinit_array"), used)) static void (*const early)(void) = register_first;

static void check_heap(void) {
    use_every_path();
    REQUIRE(ebb_check());
}

static sem_t ready, go, done;
static void (*before_job)(void), (*job)(void);

static void await(sem_t *semaphore) {
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += PATIENCE_SECONDS;
    REQUIRE_EQUAL(sem_timedwait(semaphore, &deadline), 0);
}

static void work(size_t member) {
    (void)member;
    if (before_job)
        before_job();
    sem_post(&ready);
    await(&go);
    job();
    sem_post(&done);
    crew_sleep();
}

static void run_job(void) {
    sem_post(&go);
    await(&done);
}

/* Has another thread do `body` from start to end within one fork. `check` follows on both sides. */
static void within_a_fork(void (*before)(void), void (*body)(void), void (*check)(void)) {
    sem_init(&ready, 0, 0);
    sem_init(&go, 0, 0);
    sem_init(&done, 0, 0);
    before_job = before;
    job = body;
    crew_start(1, work);
    await(&ready);
    during_fork = run_job;
    require_success_of(start_child(check));
    during_fork = NULL;
    crew_stop();
    check();
}

static void *kept[3000];

static size_t size_of(size_t i) {
    return i % 100 ? i * 7 % 3000 : i * KIB;
}

static void fill(void) {
    for (size_t i = 0; i < COUNT_OF(kept); i++)
        mark(kept[i] = malloc(size_of(i)), size_of(i), 1);
}

static void release_all(void) {
    for (size_t i = 0; i < COUNT_OF(kept); i++) {
        REQUIRE(is_marked(kept[i], size_of(i), 1));
        REQUIRE_AT_MOST(size_of(i), malloc_usable_size(kept[i]));
        free(kept[i]);
    }
}

static void use_every_call(void) {
    for (size_t size = 1; size <= 64 * MIB; size *= 4) {
        const char *const zeros = calloc(1, size);
        REQUIRE(zeros && !zeros[0] && !zeros[size - 1]);
        char *const aligned = memalign(size, 100);
        REQUIRE(aligned && (uintptr_t)aligned % size == 0);
        mark(aligned, 100, 2);
        char *const grown = realloc(aligned, size + 100);
        REQUIRE(grown && is_marked(grown, 100, 2));
        grown[size + 99] = 1;
        free(grown);
        free((void *)zeros);
    }
    REQUIRE(!malloc((size_t)1 << 46) && errno == ENOMEM);
}

static void replace_all(void) {
    for (size_t i = 0; i < COUNT_OF(kept); i += 3)
        kept[i] = realloc(kept[i], 2 * size_of(i) + 1);
    release_all();
    use_every_call();
    fill();
}

static void check_that_nothing_is_lost(void) {
    release_all();
    check_heap();
    ebb_trim();
    REQUIRE_AT_MOST(current_stats().live_bytes, 16 * KIB);
    REQUIRE_AT_MOST(current_stats().resident_bytes, 2 * MIB);
}

static void fill_and_churn(void) {
    fill();
    churn(500, 64 * KIB);
}

/* Leaves the cache closed and emptied, with blocks still below the tops of its bins. */
static void fill_and_trim(void) {
    fill_and_churn();
    ebb_trim();
}

static void fill_and_sample(void) {
    REQUIRE(ebb_profile_start(4096));
    fill_and_churn();
}

CASE_WITH(every_call_finishes_while_a_fork_is_held_up, .variants = 4) {
    void (*const before[])(void) = {NULL, fill_and_churn, fill_and_trim, fill_and_sample};
    start_for_forking("");
    if (variant == 0)
        fill();
    within_a_fork(before[variant], replace_all, check_that_nothing_is_lost);
}

static void churn_much(void) {
    const size_t before = resident_bytes();
    for (size_t i = 0; i < 40000; i++)
        free(memset(malloc(i % 100 ? 2000 : MIB), 1, i % 100 ? 2000 : MIB));
    REQUIRE_AT_MOST(resident_bytes(), before + 2 * MIB);
    fill();
    release_all();
    REQUIRE_AT_MOST(resident_bytes(), before + 2 * MIB);
}

CASE(memory_is_reused_and_given_back_during_a_long_fork) {
    start_for_forking("");
    within_a_fork(NULL, churn_much, check_heap);
}

static void meet_the_limit(void) {
    size_t total = 0;
    void *const chain = chain_take_all(100 * KIB, false, &total);
    REQUIRE(total > 16 * MIB && total <= 32 * MIB);
    chain_free(chain);
}

static void do_nothing(void) {}

CASE(the_limit_holds_during_a_fork) {
    start_for_forking("limit=32M");
    within_a_fork(NULL, meet_the_limit, do_nothing);
}

static void leave_holes_at_the_limit(void) {
    size_t total = 0, count = 0;
    for (void **block = chain_take_all(1000, true, &total), **next; block; block = next) {
        next = *block;
        if (count++ % 4)
            free(block);
    }
}

static void need_a_little(void) {
    void *chain = NULL;
    for (size_t i = 0; i < 1000; i++) {
        void *const block = malloc(1000);
        REQUIRE(block);
        chain = chain_link(chain, block);
    }
    chain_free(chain);
}

/* All of the limit is resident, and a quarter of it live. */
CASE(what_fits_under_the_limit_is_not_refused_during_a_fork) {
    start_for_forking("limit=32M");
    within_a_fork(leave_holes_at_the_limit, need_a_little, need_a_little);
}

static void misuse(void) {
    char *const block = malloc(100);
    expect_report(variant ? "pointer inside a block" : "double free", block + 16 * variant);
    if (variant == 0)
        free(block);
    free(block + 16 * variant);
}

CASE_WITH(misuse_is_reported_during_a_fork, .variants = 2) {
    within_a_fork(NULL, misuse, do_nothing);
}

size_t nallocx(size_t size, int flags);

static void take_promised_sizes(void) {
    for (size_t size = 16; size <= 64 * KIB; size *= 2)
        REQUIRE_AT_MOST(nallocx(size, 0), malloc_usable_size(malloc(size)));
}

CASE(blocks_are_as_large_as_nallocx_says_during_a_fork) {
    within_a_fork(NULL, take_promised_sizes, do_nothing);
}

static void run_a_whole_thread(void) {
    run_on_thread(use_every_call);
}

/* Thread pools end their threads in a fork handler. */
CASE(threads_start_and_end_during_a_fork) {
    skip_if_emulated("the emulator has locks of its own around fork");
    within_a_fork(fill, run_a_whole_thread, check_that_nothing_is_lost);
}

static void churn_and_sleep(size_t member) {
    (void)member;
    churn(100, KIB);
    crew_sleep();
}

CASE(a_fork_handler_may_join_threads_that_have_caches) {
    skip_if_emulated("the emulator doesn't mark the robust mutexes of dead threads");
    start_for_forking("");
    crew_start(4, churn_and_sleep);
    crew_await_sleepers();
    during_fork = crew_stop;
    require_success_of(start_child(check_heap));
    ebb_trim();
    REQUIRE_EQUAL(current_stats().thread_caches, 1);
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_bool is_wanted;

static void lock(void) {
    is_wanted = true;
    pthread_mutex_lock(&mutex);
    is_wanted = false;
}

static void unlock(void) {
    pthread_mutex_unlock(&mutex);
}

static void work_under_the_mutex(size_t member) {
    while (crew_is_working()) {
        if (member == 0) {
            ebb_trim();
            sleep_milliseconds(1);
        } else if (member == 1) {
            trade(50);
        } else if (!is_wanted) {
            pthread_mutex_lock(&mutex);
            trade(50);
            fclose(fopen("/dev/null", "r"));
            unlock();
        }
    }
}

static void check_inheritance(void) {
    end_trade();
    ebb_trim();
    REQUIRE(ebb_check());
}

static void *fork_often(void *unused) {
    for (int i = 0; i < 40; i++)
        require_success_of(start_child(check_inheritance));
    return unused;
}

CASE(forks_take_a_lock_under_which_busy_threads_allocate) {
    start_for_forking("background=on,decay=1ms");
    during_fork = lock;
    after_fork = unlock;
    crew_start(4, work_under_the_mutex);
    const pthread_t other = start_thread(fork_often, NULL, 0);
    fork_often(NULL);
    join_thread(other);
    crew_stop();
    check_inheritance();
    REQUIRE_AT_MOST(current_stats().live_bytes, 16 * KIB);
}

static void register_many(void) {
    for (int i = 0; i < 2000; i++)
        REQUIRE_EQUAL(pthread_atfork(NULL, NULL, NULL), 0);
}

/* Beyond 48 handlers glibc allocates, under a lock that fork takes again after each of them. */
CASE(handlers_are_registered_during_a_fork) {
    if (!GLIBC_IS_AT_LEAST(36))
        skip_because("this C library holds that lock throughout a fork");
    start_for_forking("");
    within_a_fork(NULL, register_many, check_heap);
}
