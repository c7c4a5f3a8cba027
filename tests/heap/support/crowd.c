#include "crowd.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

#include "blocks.h"
#include "central/classes.h"
#include "reclaim/reclaim.h"

#include "checks.h"

#define TRAY_BLOCKS 192
#define SHELF_TRAYS 4

/* Most requests are for a few sizes, so that threads meet in the same lists and queues. */
static const size_t common_sizes[] = {16, 48, 200, 1000, 5000};

static struct block trays[SHELF_TRAYS + MAX_WORKERS][TRAY_BLOCKS];
static _Atomic(struct block *) shelf[SHELF_TRAYS];
static struct crowd plan;

/* Workers enter only the first two. */
enum { ENTERED_HEAPS = 2, LIMITED_HEAP = 3, SHARED_HEAPS };
static ebb_heap *shared[SHARED_HEAPS];

static pthread_barrier_t all_started;
static _Atomic bool finished;

struct worker {
    pthread_t thread;
    struct block *tray;
};

static size_t draw_size(void) {
    const size_t kind = random_below(64);
    if (kind < 44)
        return common_sizes[kind % COUNT_OF(common_sizes)];
    return random_magnitude(kind < 62 ? MAX_SMALL_BYTES : plan.largest);
}

static void change_one(struct worker *worker) {

    struct block *const block = &worker->tray[random_below(TRAY_BLOCKS)];
    const size_t choice = random_below(32);
    const size_t size = draw_size();
    if (block->start && choice < 4) {
        REQUIRE(block_resize(block, size) || (block->heap && block->heap == shared[LIMITED_HEAP]));
    } else if (block->start && choice == 4) {
        block_defrag(block);
    } else {
        block_free(block);
        const enum call call = choice >= 32 - CALL_KINDS ? (enum call)(31 - choice) : CALL_MALLOC;
        REQUIRE(block_allocate(block, call, size, (size_t)1 << random_below(10)));
    }
}

static void use_shared_heaps(struct worker *worker) {
    const size_t which = random_below(SHARED_HEAPS);
    for (struct block *block = worker->tray; block < worker->tray + TRAY_BLOCKS / 2; block++) {
        block_free(block);
        REQUIRE(block_allocate_in(block, shared[which],
                                  (enum call)random_below(CALL_POSIX_MEMALIGN), draw_size(), 64) ||
                which == LIMITED_HEAP);
    }
    REQUIRE(which >= ENTERED_HEAPS || (!ebb_heap_reset(shared[which]) && errno == EBUSY));
    ebb_heap_enter(random_below(2) ? shared[random_below(ENTERED_HEAPS)] : NULL);
}

/* A heap that is closed leaves its blocks on the tray, so some other thread ends it. */
static void serve_request(struct worker *worker) {
    ebb_heap *const heap = ebb_heap_create("request", random_below(8) ? NULL : "dump=off");
    const size_t count = 1 + random_magnitude(TRAY_BLOCKS);
    REQUIRE(heap);
    blocks_free(worker->tray, count);
    for (;;) {
        for (size_t i = 0; i < count; i++)
            REQUIRE(block_allocate_in(&worker->tray[i], heap, (enum call)(i % 2), draw_size(), 1));
        blocks_free(worker->tray, count / 4);
        const size_t ending = random_below(3);
        if (ending == 0) {
            ebb_heap_close(heap);
            return;
        }
        for (size_t i = 0; i < count; i++) {
            block_check(&worker->tray[i]);
            worker->tray[i] = (struct block){0};
        }
        REQUIRE((ending == 1 ? ebb_heap_destroy : ebb_heap_reset)(heap));
        if (ending == 1)
            return;
    }
}

/* Returns about how many calls it made. */
static size_t work_a_while(struct worker *worker) {

    const size_t size = common_sizes[random_below(COUNT_OF(common_sizes))];
    if (plan.habit)
        plan.habit();
    switch (random_below(plan.uses_heaps ? 7 : 4)) {
    case 4:
        use_shared_heaps(worker);
        break;
    case 5:
    case 6:
        serve_request(worker);
        break;
    case 0:
        blocks_free(worker->tray, TRAY_BLOCKS);
        blocks_fill(worker->tray, TRAY_BLOCKS / (1 + size / KIB), size);
        break;
    case 1:
        /* Stays on the fast paths, where a hand-over has to catch it. */
        for (size_t i = 0; i < TRAY_BLOCKS; i++) {
            block_free(&worker->tray[i % 3]);
            worker->tray[i % 3] = block_new(common_sizes[i % 2]);
        }
        break;
    default:
        for (size_t i = 0; i < TRAY_BLOCKS; i++)
            change_one(worker);
    }
    worker->tray = atomic_exchange_explicit(&shelf[random_below(SHELF_TRAYS)], worker->tray,
                                            memory_order_acq_rel);
    return 2 * TRAY_BLOCKS;
}

static void *live_once(void *worker) {
    for (size_t steps = 0; steps < plan.steps / max_size(plan.lives, 1);)
        steps += work_a_while(worker);
    return NULL;
}

static void *work(void *worker) {
    if (plan.lives <= 1) {
        /* All have a cache before any is done, however few the CPUs, and so their homes differ. */
        change_one(worker);
        pthread_barrier_wait(&all_started);
        return live_once(worker);
    }
    pthread_barrier_wait(&all_started);
    for (size_t life = 0; life < plan.lives; life++) {
        pthread_t thread;
        REQUIRE_EQUAL(pthread_create(&thread, NULL, live_once, worker), 0);
        pthread_join(thread, NULL);
    }
    return NULL;
}

bool crowd_is_done(void) {
    return atomic_load_explicit(&finished, memory_order_relaxed);
}

static void *meddle(void *meddler) {
    pthread_barrier_wait(&all_started);
    do
        (*(void (**)(void))meddler)();
    while (!crowd_is_done());
    return NULL;
}

struct ebb_stats crowd_run(struct crowd crowd) {
    struct worker workers[MAX_WORKERS];
    pthread_t meddlers[MAX_MEDDLERS];
    size_t meddling = 0;

    REQUIRE_BETWEEN(crowd.workers, 1, MAX_WORKERS);
    plan = crowd;
    while (meddling < MAX_MEDDLERS && crowd.meddlers[meddling])
        meddling++;
    for (size_t i = 0; i < SHELF_TRAYS; i++)
        shelf[i] = trays[i];
    for (size_t i = 0; crowd.uses_heaps && i < SHARED_HEAPS; i++) {
        shared[i] = ebb_heap_create("shared", i == LIMITED_HEAP ? "limit=1M" : NULL);
        REQUIRE(shared[i]);
        ebb_heap_enter(ebb_heap_enter(i < ENTERED_HEAPS ? shared[i] : NULL));
    }
    finished = false;
    pthread_barrier_init(&all_started, NULL, (unsigned)(crowd.workers + meddling));

    for (size_t i = 0; i < meddling; i++)
        REQUIRE_EQUAL(pthread_create(&meddlers[i], NULL, meddle, &plan.meddlers[i]), 0);
    for (size_t i = 0; i < crowd.workers; i++) {
        workers[i] = (struct worker){.tray = trays[SHELF_TRAYS + i]};
        REQUIRE_EQUAL(pthread_create(&workers[i].thread, NULL, work, &workers[i]), 0);
    }
    for (size_t i = 0; i < crowd.workers; i++)
        pthread_join(workers[i].thread, NULL);
    finished = true;
    for (size_t i = 0; i < meddling; i++)
        pthread_join(meddlers[i], NULL);
    pthread_barrier_destroy(&all_started);

    struct block *const blocks = (struct block *)trays;
    const struct ebb_stats stats = heap_stats();
    assert_heap_holds(blocks, sizeof trays / sizeof *blocks);
    blocks_free(blocks, sizeof trays / sizeof *blocks);
    for (size_t i = 0; crowd.uses_heaps && i < SHARED_HEAPS; i++)
        ebb_heap_close(shared[i]);
    assert_heap_drains();
    return stats;
}

void meddle_by_trimming(void) {
    ebb_trim();
}

void meddle_by_ticking(void) {
    ebb_reclaim_tick();
}

void meddle_by_inspecting(void) {
    REQUIRE(ebb_check());
    const struct ebb_stats stats = heap_stats();
    REQUIRE(stats.live_bytes < (uint64_t)1 << 40);
    REQUIRE(!ebb_owns(&stats));
    /* A check holds every lock, so the workers need their turn. */
    sched_yield();
}

static void carry_on_in_child(void *unused) {
    (void)unused;
    REQUIRE(ebb_check());
    REQUIRE_BETWEEN(heap_stats().thread_caches, 0, 1);
    for (size_t i = 0; i < SHELF_TRAYS; i++) {
        blocks_free(shelf[i], TRAY_BLOCKS);
        ebb_heap_enter(shared[i % ENTERED_HEAPS]);
        blocks_fill(shelf[i], TRAY_BLOCKS / 4, common_sizes[i]);
    }
    if (plan.uses_heaps)
        serve_request(&(struct worker){.tray = shelf[0]});
    ebb_trim();
    for (size_t i = 0; i < SHELF_TRAYS; i++)
        blocks_free(shelf[i], TRAY_BLOCKS);
    REQUIRE(ebb_check());
}

void meddle_by_forking(void) {
    REQUIRE_EQUAL(status_of_child(carry_on_in_child, NULL), 0);
}
