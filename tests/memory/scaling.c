/* Ten times as much costs about ten times as much, in memory and in calls to the kernel. */
#include <semaphore.h>

#include "crew.h"
#include "gauges.h"
#include "held_clock.h"
#include "intercept.h"

#define MOST_THREADS 5000

/* Relaxed: only a tally. */
static atomic_size_t calls;

long intercept(const struct memory_call *call) {
    atomic_fetch_add_explicit(&calls, 1, memory_order_relaxed);
    return pass_on(call);
}

static size_t calls_so_far(void) {
    return atomic_load_explicit(&calls, memory_order_relaxed);
}

struct cost {
    size_t bytes, calls;
};

/* `load` returns the process's memory at its height. */
static struct cost cost_of(size_t (*load)(size_t count), size_t count) {
    ebb_trim();
    const struct cost before = {own_bytes(), calls_so_far()};
    const size_t height = load(count);
    ebb_trim();
    const struct cost cost = {height - before.bytes, calls_so_far() - before.calls};
    note("%zu cost %zu KiB and %zu calls", count, cost.bytes / KIB, cost.calls);
    return cost;
}

/* Returns the greater cost. */
static struct cost require_tenfold(size_t (*load)(size_t count), size_t count) {
    skip_unless_pages_are_small();
    hold_clock();
    const struct cost few = cost_of(load, count / 10), many = cost_of(load, count);
    REQUIRE_AT_MOST(many.bytes, 12 * few.bytes);
    REQUIRE_AT_MOST(many.calls, 15 * few.calls);
    return many;
}

static size_t block_size;

static size_t build_and_tear_down(size_t count) {
    void **const blocks = table_of_filled(count, block_size);
    const size_t height = own_bytes();
    free_at_random(blocks, count);
    pass_milliseconds(3000);
    return height;
}

/* The odd variants have a reclaimer. A purge for each block would be 15 to 2,000 for a MiB. */
CASE_WITH(blocks_that_are_freed_in_any_order, .variants = 6) {
    const size_t bytes = 200 * MIB;
    block_size = (const size_t[]){500, 4500, 70000}[variant / 2];
    crew_start(variant % 2, crew_idle);
    REQUIRE_AT_MOST(require_tenfold(build_and_tear_down, bytes / block_size).calls,
                    8 * bytes / MIB);
}

static size_t map_and_unmap(size_t count) {
    void **const blocks = table_for(count);
    size_t mappings = 0;
    for (size_t i = 0; i < count; i++)
        if (!(blocks[i] = malloc(variant / 2 ? 64 * MIB : 33 * MIB)))
            skip_because("this kernel does not overcommit");
    list_mappings(&mappings);
    /* The kernel allows 65,530, so neighbours have to merge. */
    REQUIRE_AT_MOST(mappings, 100 + count / 10);
    const size_t height = own_bytes();
    for (size_t i = 0; i < count; i++)
        free(blocks[i]);
    return height;
}

CASE_WITH(large_blocks, .variants = 4) {
    const size_t count = 10000;
    crew_start(variant % 2, crew_idle);
    const struct cost cost = require_tenfold(map_and_unmap, count);
    REQUIRE_AT_MOST(cost.bytes, count * page_bytes() + RISKED_BYTES);
    REQUIRE_AT_MOST(cost.calls, 5 * count);
}

#define SESSION_BYTES (16 * KIB)

static sem_t served, closing;

static void *serve_and_sleep(void *unused) {
    void *const session = chain_take(SESSION_BYTES, KIB);
    for (size_t request = 0; request < 4; request++) {
        void *scratch = NULL;
        for (size_t i = 0; i < 100; i++)
            scratch = chain_link(scratch, filled(random_size(8 * KIB)));
        chain_free(scratch);
    }
    sem_post(&served);
    REQUIRE_EQUAL(sem_wait(&closing), 0);
    chain_free(session);
    return unused;
}

/* A thread for each connection, of which five thousand come in a second. */
static size_t accept_connections(size_t count) {
    static pthread_t threads[MOST_THREADS];
    pthread_attr_t small;
    REQUIRE(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 256 * KIB) == 0);
    for (size_t i = 0; i < count; i++) {
        if (pthread_create(&threads[i], &small, serve_and_sleep, NULL) != 0)
            skip_because("this user may not have so many threads");
        REQUIRE_EQUAL(sem_wait(&served), 0);
        if (i % 50 == 49)
            pass_milliseconds(10);
    }
    const size_t height = own_bytes();
    for (size_t i = 0; i < count; i++)
        sem_post(&closing);
    for (size_t i = 0; i < count; i++)
        join_thread(threads[i]);
    return height;
}

CASE(threads_that_have_served_and_sleep) {
    /* Its stack, its cache and the chunks that this keeps. A request has about 130 KiB. */
    const size_t bytes_of_a_thread = 40 * KIB;
    sem_init(&served, 0, 0);
    sem_init(&closing, 0, 0);
    REQUIRE_AT_MOST(require_tenfold(accept_connections, MOST_THREADS).bytes,
                    allowed_for(MOST_THREADS * (SESSION_BYTES + bytes_of_a_thread)) + RISKED_BYTES);
}
