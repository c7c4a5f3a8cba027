/* The fork handlers. */
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <time.h>

#include "../process/ahead.h"
#include "cache/registry.h"
#include "central/shard.h"
#include "os/kernel.h"
#include "os/thread.h"
#include "pages/large.h"
#include "pages/region.h"
#include "process/gate.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"

#define SIZE 64

static struct block blocks[100];

struct guard {
    const char *name;
    void (*lock)(void);
    void (*unlock)(void);
    struct lock *plain; /* where there are no such calls */
    enum rank rank;
};

static sem_t holding, forked;
static _Atomic bool halfway;

static void *hold_for_a_while(void *context) {
    const struct guard *const guard = context;
    guard->plain ? lock_acquire(guard->plain, guard->rank) : guard->lock();
    halfway = true;
    sem_post(&holding);
    nanosleep(&(struct timespec){.tv_nsec = 20000000}, NULL);
    halfway = false;
    guard->plain ? lock_release(guard->plain, guard->rank) : guard->unlock();
    /* TSan would miss the join in the child, if this thread had ended before the fork. */
    sem_wait(&forked);
    return NULL;
}

static void use_every_layer(void *unused) {
    (void)unused;
    REQUIRE(!halfway);
    configure("huge_pages=off");
    blocks_fill(blocks, COUNT_OF(blocks), SIZE);
    blocks_free(blocks, COUNT_OF(blocks));
    assert_heap_drains();
}

TEST(fork_waits_for_the_holder_of_each_lock) {
    actors_take_stage();
    act_as(1);
    ebb_free(ebb_malloc(SIZE));
    struct cache *const cache = ebb_own_cache;
    act_as(0);
    ebb_heap *const heap = ebb_heap_create("held", "dump=off");
    struct guard guards[] = {
        {"options", .lock = ebb_options_lock, .unlock = ebb_options_unlock},
        {"pass", .lock = ebb_passes_lock, .unlock = ebb_passes_unlock},
        {"reclaim", .lock = ebb_reclaim_lock, .unlock = ebb_reclaim_unlock},
        {"room", .lock = ebb_limits_claim_room, .unlock = ebb_limits_yield_room},
        {"heaps", .lock = ebb_heaps_lock, .unlock = ebb_heaps_unlock},
        {"heap", .plain = &heap->lock, .rank = RANK_HEAP},
        {"named class", .plain = &heap->shard.mixed.lock, .rank = RANK_CLASS},
        {"own page", .plain = &heap->shard.pages.lock, .rank = RANK_PAGES},
        {"registry", .lock = ebb_registry_lock, .unlock = ebb_registry_unlock},
        {"cache", .plain = &cache->lock, .rank = RANK_CACHE},
        {"class", .plain = lock_of(ebb_shards[cache->home], CLASSES - 1), .rank = RANK_CLASS},
        {"mixed", .plain = lock_of(ebb_shards[cache->home], MIXED), .rank = RANK_CLASS},
        {"regions", .lock = ebb_regions_lock, .unlock = ebb_regions_unlock},
        {"large", .lock = ebb_large_lock, .unlock = ebb_large_unlock},
        {"page", .lock = ebb_pages_lock, .unlock = ebb_pages_unlock},
    };
    sem_init(&holding, 0, 0);
    sem_init(&forked, 0, 0);
    for (struct guard *guard = guards; guard < guards + COUNT_OF(guards); guard++) {
        pthread_t holder;
        REQUIRE_EQUAL(pthread_create(&holder, NULL, hold_for_a_while, guard), 0);
        sem_wait(&holding);
        if (status_of_child(use_every_layer, NULL) != 0)
            FAIL("after a fork while the %s lock was held", guard->name);
        sem_post(&forked);
        pthread_join(holder, NULL);
    }
}

static void *cache_blocks_and_wait(void *unused) {
    blocks_fill(blocks, COUNT_OF(blocks), SIZE);
    blocks_free(blocks, COUNT_OF(blocks) / 2);
    sem_post(&holding);
    sem_wait(&forked);
    return unused;
}

static void inherit(void *unused) {
    (void)unused;
    REQUIRE_EQUAL(heap_stats().thread_caches, 1);
    REQUIRE(!ebb_reclaimer_is_running());
    assert_heap_holds(blocks, COUNT_OF(blocks));
    blocks_free(blocks, COUNT_OF(blocks));
    assert_heap_drains();
}

static pthread_t start_sleeper(void) {
    pthread_t sleeper;
    sem_init(&holding, 0, 0);
    sem_init(&forked, 0, 0);
    REQUIRE_EQUAL(pthread_create(&sleeper, NULL, cache_blocks_and_wait, NULL), 0);
    sem_wait(&holding);
    return sleeper;
}

static void end_sleeper(pthread_t sleeper) {
    sem_post(&forked);
    pthread_join(sleeper, NULL);
}

TEST(a_child_takes_over_the_caches_of_the_threads_that_vanished) {
    actors_take_stage();
    const pthread_t sleeper = start_sleeper();
    REQUIRE_EQUAL(status_of_child(inherit, NULL), 0);
    REQUIRE_EQUAL(heap_stats().thread_caches, 2);
    end_sleeper(sleeper);
}

static bool handlers_allocate;
static size_t handlers_run;

static void allocate_in_handler(void) {
    if (!handlers_allocate)
        return;
    REQUIRE(ebb_holding_all_locks);
    handlers_run++;
    for (size_t size = 16; size <= 2 * MAX_RUN_BYTES; size *= 4) {
        struct block block = block_new(size);
        block_free(&block);
    }
}

#define TRADERS 3

static _Atomic bool trading;
static _Atomic size_t trades[TRADERS]; /* relaxed, so that they hide no race */

static void await_progress(void) {
    for (size_t i = 0; trading && i < TRADERS; i++) {
        const size_t goal = atomic_load_explicit(&trades[i], memory_order_relaxed) + 100;
        while (atomic_load_explicit(&trades[i], memory_order_relaxed) < goal)
            nanosleep(&(struct timespec){.tv_nsec = 100000}, NULL);
    }
}

static bool handler_takes_turns;

static void let_other_thread_run(void) {
    if (!handler_takes_turns)
        return;
    sem_post(&forked);
    sem_wait(&holding);
}

/* Before any constructor, so these run inside the heap's handlers, while it holds every lock. */
static void register_handlers(void) {
    at_fork_ahead_of_heap(await_progress, NULL, NULL);
    at_fork_ahead_of_heap(let_other_thread_run, NULL, NULL);
    at_fork_ahead_of_heap(allocate_in_handler, allocate_in_handler, allocate_in_handler);
}
/* musl ignores .preinit_array. This file is linked ahead of the heap's. */
#ifdef __GLIBC__
#define EARLIEST ".preinit_array"
#else
#define EARLIEST ".init_array.00000"
#endif
__attribute__((section(EARLIEST), used)) static void (*early)(void) = register_handlers;

static void finish_after_handlers(void *unused) {
    REQUIRE_EQUAL(handlers_run, 2);
    inherit(unused);
}

TEST(handlers_may_make_a_threads_first_call_while_all_locks_are_held) {
    configure("background=off,huge_pages=off");
    /* A lone thread would need no locks. */
    const pthread_t sleeper = start_sleeper();
    actor_exit();
    handlers_allocate = true;
    REQUIRE_EQUAL(status_of_child(finish_after_handlers, NULL), 0);
    end_sleeper(sleeper);
    finish_after_handlers(NULL);
}

static _Atomic(size_t *) stalls[64];

static void free_stamped(size_t *block) {
    if (block)
        REQUIRE_EQUAL(block[block[0] / sizeof *block - 1], (uintptr_t)block);
    ebb_free(block);
}

static void *trade_blocks(void *context) {
    _Atomic size_t *const count = context;
    for (uint64_t seed = (uint64_t)(count - trades); trading;) {
        const uint64_t draw = next_random(&seed);
        const size_t size = (size_t)16 << draw % 15;
        size_t *const block = ebb_realloc(ebb_malloc(size / 2), size);
        block[0] = size;
        block[size / sizeof *block - 1] = (uintptr_t)block;
        free_stamped(atomic_exchange(&stalls[(draw >> 32) % COUNT_OF(stalls)], block));
        if (atomic_fetch_add_explicit(count, 1, memory_order_relaxed) % 64 == 0)
            nanosleep(&(struct timespec){.tv_nsec = 100000}, NULL);
    }
    return NULL;
}

static void check_in_child(void *unused) {
    (void)unused;
    REQUIRE(ebb_check());
}

TEST(threads_trade_on_while_a_fork_holds_all_locks) {
    pthread_t traders[TRADERS];
    configure("background=off,huge_pages=off");
    trading = true;
    for (size_t i = 0; i < TRADERS; i++)
        REQUIRE_EQUAL(pthread_create(&traders[i], NULL, trade_blocks, &trades[i]), 0);
    for (size_t round = 0; round < 20; round++) {
        await_progress();
        /* So that some caches are closed and emptied when the fork begins. */
        ebb_trim();
        REQUIRE_EQUAL(status_of_child(check_in_child, NULL), 0);
    }
    trading = false;
    for (size_t i = 0; i < TRADERS; i++)
        pthread_join(traders[i], NULL);
    for (size_t i = 0; i < COUNT_OF(stalls); i++)
        free_stamped(stalls[i]);
    assert_heap_drains();
}

static void *free_beside_hole(void *unused) {
    sem_wait(&forked);
    block_free(&blocks[0]);
    sem_post(&holding);
    sem_wait(&forked);
    return unused;
}

static void *die_after_a_first_call_inside_fork(void *mutex) {
    pthread_mutex_lock(mutex);
    ebb_registry_hold_alive(false);
    ebb_registry_join();
    ebb_registry_hold_alive(true);
    return NULL;
}

TEST(a_first_call_inside_fork_leaves_the_programs_robust_mutexes_alone) {
    static pthread_mutex_t mutex;
    pthread_mutexattr_t robust;
    pthread_t thread;
    if (!machine_reports_dead_threads())
        skip_because("robust mutexes do not work here");
    actors_take_stage();
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&mutex, &robust);
    REQUIRE_EQUAL(pthread_create(&thread, NULL, die_after_a_first_call_inside_fork, &mutex), 0);
    pthread_join(thread, NULL);
    REQUIRE_EQUAL(pthread_mutex_trylock(&mutex), EOWNERDEAD);
}

/* Were that free to wait for its class's lock, this would hang. */
TEST(a_block_beside_a_hole_can_be_freed_while_a_fork_holds_all_locks) {
    if (ebb_kernel_page_size() >= UNIT_BYTES)
        skip_because("a short chunk is within one page here");
    pthread_t freer;
    actors_take_stage();
    blocks_fill(blocks, COUNT_OF(blocks), KIB);
    blocks_free(blocks + 1, COUNT_OF(blocks) - 1);
    ebb_trim();
    REQUIRE_EQUAL(unit_bin(map_unit(blocks[0].start)), 0);
    sem_init(&holding, 0, 0);
    sem_init(&forked, 0, 0);
    REQUIRE_EQUAL(pthread_create(&freer, NULL, free_beside_hole, NULL), 0);
    handler_takes_turns = true;
    REQUIRE_EQUAL(status_of_child(check_in_child, NULL), 0);
    end_sleeper(freer);
    assert_heap_drains();
}

static void *allocate_and_end(void *unused) {
    blocks_fill(blocks, COUNT_OF(blocks), 64 * KIB);
    blocks_free(blocks, COUNT_OF(blocks));
    return unused;
}

TEST(the_reclaimer_steps_aside_and_comes_back_among_busy_threads) {
    for (size_t round = 0; round < 2; round++) {
        pthread_t worker;
        while (!ebb_reclaimer_is_running()) {
            configure("background=on,decay=1ms,huge_pages=off");
            nanosleep(&(struct timespec){.tv_nsec = 10000000}, NULL);
        }
        REQUIRE_EQUAL(pthread_create(&worker, NULL, allocate_and_end, NULL), 0);
        REQUIRE(ebb_threads_step_aside());
        REQUIRE(!ebb_reclaimer_is_running());
        ebb_threads_come_back();
        pthread_join(worker, NULL);
    }
}
