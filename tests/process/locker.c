/* A library that keeps its lock across fork, and trims under it. */
#include "locker.h"

#include <pthread.h>
#include <semaphore.h>

int malloc_trim(size_t pad);

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t fork_has_begun;

static void before_fork(void) {
    sem_post(&fork_has_begun);
    pthread_mutex_lock(&lock);
}

static void after_fork(void) {
    pthread_mutex_unlock(&lock);
}

__attribute__((constructor)) static void start(void) {
    sem_init(&fork_has_begun, 0, 0);
    pthread_atfork(before_fork, after_fork, after_fork);
}

void trim_during_fork(void (*when_locked)(void)) {
    pthread_mutex_lock(&lock);
    when_locked();
    sem_wait(&fork_has_begun);
    malloc_trim(0);
    pthread_mutex_unlock(&lock);
}
