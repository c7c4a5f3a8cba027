/* A host with many cores needs no more memory or address space than one with few. */
#include <semaphore.h>
#include <stdatomic.h>

#include "crew.h"
#include "gauges.h"

#define THREADS 64
#define SHARD_COUNTS 4

static void start_with_shards(const char *more_options) {
    char options[64];
    snprintf(options, sizeof options, "shards=%d%s",
             (const int[SHARD_COUNTS]){9, 17, 64, 128}[variant % SHARD_COUNTS], more_options);
    skip_unless_pages_are_small();
    skip_if_emulated("the emulator's own memory would count");
    start_with_options(options);
}

static pthread_barrier_t all_there;

static _Thread_local void *kept[100];

static void serve_for(size_t steps) {
    for (size_t i = 0; !kept[COUNT_OF(kept) - 1]; i++)
        kept[i] = filled(random_size(16 * KIB));
    for (size_t step = 1; step <= steps; step++) {
        void **const slot = &kept[random_below(COUNT_OF(kept))];
        free(*slot);
        *slot = filled(random_size(16 * KIB));
        if (step % 64 == 0)
            free(filled((16 * KIB + random_below(16 * KIB)) << random_below(5)));
    }
}

static void serve(size_t member) {
    (void)member;
    serve_for(0);
    pthread_barrier_wait(&all_there);
    serve_for(4000);
    pthread_barrier_wait(&all_there);
}

static void run_server(void) {
    REQUIRE(pthread_barrier_init(&all_there, NULL, THREADS) == 0);
    crew_start(THREADS, serve);
    crew_stop();
}

/* The threads hold 16 MiB, and each has a buffer of up to 512 KiB. The bound leaves room for all of
 * those at once, for full caches and for what is risked on huge pages, however threads take turns.
 */
CASE_WITH(the_peak_of_many_busy_threads_does_not_grow_with_the_shards, .variants = SHARD_COUNTS) {
    start_with_shards("");
    run_server();
    REQUIRE_AT_MOST(peak_bytes(), allowed_for(16 * MIB + THREADS * MIB) + RISKED_BYTES);
}

static sem_t turns[THREADS], turn_over;
static void (*errand)(void);

static void run_errands(size_t member) {
    for (;;) {
        while (sem_wait(&turns[member]) != 0)
            continue;
        errand();
        sem_post(&turn_over);
    }
}

/* Threads of a pool, chosen at random, run `task` one at a time. They outlive the case. */
static void relay(void (*task)(void), size_t count) {
    if (!errand) {
        sem_init(&turn_over, 0, 0);
        for (size_t member = 0; member < THREADS; member++)
            sem_init(&turns[member], 0, 0);
        crew_start(THREADS, run_errands);
    }
    errand = task;
    while (count-- > 0) {
        sem_post(&turns[random_below(THREADS)]);
        while (sem_wait(&turn_over) != 0)
            continue;
    }
}

static void serve_briefly(void) {
    serve_for(256);
}

/* They take turns, so that what is live at once does not depend on the scheduler. */
CASE_WITH(many_busy_threads_stay_near_a_soft_limit, .variants = SHARD_COUNTS) {
    start_with_shards(",soft_limit=32M");
    relay(serve_briefly, 1000);
    REQUIRE_AT_MOST(peak_bytes(), 40 * MIB);
}

#define REQUEST_BYTES (16 * MIB)

static void serve_a_large_request(void) {
    chain_free(chain_take(REQUEST_BYTES, variant / SHARD_COUNTS ? 20 * KIB : MIB));
}

CASE_WITH(a_pool_that_serves_one_request_at_a_time_needs_memory_for_few,
          .variants = 2 * SHARD_COUNTS) {
    start_with_shards("");
    relay(serve_a_large_request, 150);
    REQUIRE_AT_MOST(peak_bytes(), 4 * REQUEST_BYTES + 32 * MIB);
}

static void replace_untouched_buffers(void) {
    static void *buffers[32];
    for (size_t i = 0; i < 4; i++) {
        void **const slot = &buffers[random_below(COUNT_OF(buffers))];
        free(*slot);
        *slot = take((256 * KIB + random_below(256 * KIB)) << random_below(7));
    }
}

CASE_WITH(address_space_levels_off_when_threads_replace_each_others_buffers,
          .variants = SHARD_COUNTS) {
    start_with_shards("");
    relay(replace_untouched_buffers, 20000);
    /* The buffers can come to 1 GiB at once, and 500 GiB have passed through. */
    REQUIRE_AT_MOST(address_space_bytes(), GIB + GIB / 2);
}

static void hold_two_blocks(size_t member) {
    pthread_barrier_wait(&all_there);
    take(100);
    take(40 * KIB);
    crew_idle(member);
}

CASE_WITH(an_address_limit_refuses_only_what_does_not_fit, .variants = SHARD_COUNTS) {
    const size_t limit = 256 * MIB;
    size_t rest = 0;
    start_with_shards("");
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    REQUIRE(pthread_barrier_init(&all_there, NULL, THREADS) == 0);
    crew_start(THREADS, hold_two_blocks);
    crew_await_sleepers();
    chain_free(chain_take_all(64 * KIB, false, &rest));
    REQUIRE_AT_MOST(limit / 100 * 65, rest);
    crew_stop();
}

/* Relaxed: only a tally. */
static atomic_size_t requests;

static void keep_asking(size_t member) {
    for (; member > 0 && crew_is_working(); usleep(100)) {
        free(take(300 * KIB));
        atomic_fetch_add_explicit(&requests, 1, memory_order_relaxed);
    }
    crew_sleep();
}

static void do_nothing(void) {}

CASE_WITH(a_limit_refuses_nothing_that_fits_while_another_thread_forks, .variants = SHARD_COUNTS) {
    start_with_shards(",limit=200M");
    crew_start(1, keep_asking);
    chain_free(chain_take(180 * MIB, 64 * KIB));
    crew_start(1, keep_asking);
    for (size_t forks = 0;
         forks < 10 || atomic_load_explicit(&requests, memory_order_relaxed) < 100; forks++)
        require_success_of(start_child(do_nothing));
    crew_stop();
}
