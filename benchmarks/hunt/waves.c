#include "hunt/waves.h"

#include <semaphore.h>
#include <stdbool.h>

#include "harness/harness.h"
#include "hunt/load.h"
#include "hunt/source.h"

/* Small enough for thousands of threads, and no less than aarch64 demands. */
#define STACK_BYTES (256 * KIB)

struct worker {
    pthread_t thread;
    sem_t go;
};

/* The main thread writes these while every worker waits, and the semaphores order the rest. */
static struct share *shares;
static size_t share_count;
static struct worker *workers;
static sem_t done;
static void (*task)(size_t worker); /* NULL ends the workers */
static uint64_t wave;
static size_t steps_done;

static void wait_for(sem_t *semaphore) {
    while (sem_wait(semaphore) != 0) {
    }
}

static void *work(void *argument) {
    struct worker *const self = argument;
    for (wait_for(&self->go); task != NULL; wait_for(&self->go)) {
        task((size_t)(self - workers));
        sem_post(&done);
    }
    return NULL;
}

static void start_workers(void) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    for (size_t index = 0; index < load.threads; index++) {
        sem_init(&workers[index].go, 0, 0);
        if (pthread_create(&workers[index].thread, &attributes, work, &workers[index]) != 0)
            fail("cannot start a thread");
    }
    pthread_attr_destroy(&attributes);
}

static void end_workers(void) {
    task = NULL;
    for (size_t index = 0; index < load.threads; index++) {
        sem_post(&workers[index].go);
        thread_join(workers[index].thread);
    }
}

static void run_step(void (*step)(size_t worker)) {
    task = step;
    if (load.threads == 0)
        step(0);
    for (size_t index = 0; index < load.threads; index++) {
        sem_post(&workers[index].go);
        if (load.pace == PACE_TURNS)
            wait_for(&done);
    }
    for (size_t index = 0; load.pace == PACE_TOGETHER && index < load.threads; index++)
        wait_for(&done);
    steps_done++;
}

static bool holds(void) {
    return load.end == END_HOLD && wave + 1 == load.waves;
}

static bool workers_drain(void) {
    return !holds() && load.frees != FREES_MAIN;
}

static struct share *share_of(size_t worker) {
    return &shares[(worker + (load.frees == FREES_NEXT ? steps_done : 0)) % share_count];
}

static void build(size_t worker) {
    share_build(share_of(worker), wave);
}

static void churn(size_t worker) {
    share_churn(share_of(worker));
}

static void drain(size_t worker) {
    share_drain(share_of(worker));
}

static void take_turn(size_t worker) {
    share_build(&shares[worker], wave);
    for (size_t step = 0; step < CHURN_STEPS; step++)
        share_churn(&shares[worker]);
    if (!workers_drain())
        return;
    if (load.frees == FREES_NEXT && worker > 0)
        share_drain(&shares[worker - 1]);
    if (load.frees == FREES_OWN || worker + 1 == share_count)
        share_drain(&shares[worker]);
}

static void run_wave(void) {
    source_open_heaps();
    if (load.pace == PACE_TURNS) {
        run_step(take_turn);
    } else {
        run_step(build);
        for (size_t step = 0; load.churn != 0 && step < CHURN_STEPS; step++)
            run_step(churn);
        if (workers_drain())
            run_step(drain);
    }
    for (size_t index = 0; !holds() && load.frees == FREES_MAIN && index < share_count; index++)
        share_drain(&shares[index]);
    source_end_heaps(holds());
}

void waves_run(struct share *all_shares, size_t count) {
    shares = all_shares;
    share_count = count;
    workers = table_map(count, sizeof *workers);
    sem_init(&done, 0, 0);
    for (wave = 0; wave < load.waves; wave++) {
        if (wave > 0)
            sleep_until(now_ns() + load.pause * NS_PER_MS);
        if (wave == 0 || load.life == LIFE_WAVE)
            start_workers();
        run_wave();
        if (load.life == LIFE_WAVE)
            end_workers();
    }
}
