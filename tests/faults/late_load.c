/* A program on glibc's malloc that loads the heap with dlopen, as the host of a plugin does. */
#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>

#include "crew.h"
#include "process.h"

static struct {
    void *handle;
    void *(*allocate)(size_t);
    void (*release)(void *);
    bool (*owns)(const void *);
} heap;

static const char *path = HEAP_PATH;

static void load(void) {
    heap.handle = dlopen(path, RTLD_NOW);
    if (!heap.handle)
        FAIL("%s", dlerror());
    *(void **)&heap.allocate = dlsym(heap.handle, "ebb_malloc");
    *(void **)&heap.release = dlsym(heap.handle, "ebb_free");
    *(void **)&heap.owns = dlsym(heap.handle, "ebb_owns");
}

static void use(size_t size) {
    char *const block = heap.allocate(size);
    REQUIRE(block && heap.owns(block));
    block[0] = block[size - 1] = 1;
    heap.release(block);
}

static pthread_barrier_t barrier;

/* The thread is older than the load and outlives the unload. */
static void *use_between_load_and_unload(void *unused) {
    pthread_barrier_wait(&barrier);
    use(100);
    use(100 * KIB);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return unused;
}

static void load_use_and_unload(void) {
    const pthread_t user = start_thread(use_between_load_and_unload, NULL, 0);
    load();
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    REQUIRE_EQUAL(dlclose(heap.handle), 0);
    pthread_barrier_wait(&barrier);
    join_thread(user);
}

CASE_WITH(threads_may_exit_after_dlclose_two_thousand_times, .loads_late = true) {
    pthread_barrier_init(&barrier, NULL, 2);
    for (int i = 0; i < 2000; i++)
        load_use_and_unload();
    /* Each load that kept a key would have used up all 1,024 by now. */
    pthread_key_t key;
    REQUIRE_EQUAL(pthread_key_create(&key, NULL), 0);
    require_success_of(start_child(load));
}

CASE_WITH(no_hook_or_thread_outlives_a_plugin_with_the_static_library, .loads_late = true,
          .variants = 2) {
    start_with_options(variant ? "background=on,decay=1ms" : "");
    path = EMBEDDER_PATH;
    pthread_barrier_init(&barrier, NULL, 2);
    for (int i = 0; i < 100; i++)
        load_use_and_unload();
    REQUIRE(!dlopen(path, RTLD_NOW | RTLD_NOLOAD));
    AWAIT_AT_MOST(task_count(), 1);
    require_success_of(start_child(load));
}

CASE_WITH(no_signal_handler_outlives_a_plugin_with_the_static_library, .loads_late = true) {
    struct sigaction action;
    start_with_options("profile_signal=USR2");
    path = EMBEDDER_PATH;
    load();
    REQUIRE(sigaction(SIGUSR2, NULL, &action) == 0 && action.sa_handler != SIG_DFL);
    REQUIRE_EQUAL(dlclose(heap.handle), 0);
    REQUIRE(sigaction(SIGUSR2, NULL, &action) == 0 && action.sa_handler == SIG_DFL);
}

CASE_WITH(the_reclaimer_survives_dlclose, .loads_late = true) {
    start_with_options("background=on,decay=200ms");
    load();
    const size_t before = anonymous_bytes();
    char *const block = heap.allocate(24 * MIB);
    for (size_t offset = 0; offset < 24 * MIB; offset += 4 * KIB)
        block[offset] = 1;
    use(MIB);
    heap.release(block);
    REQUIRE_EQUAL(dlclose(heap.handle), 0);
    AWAIT_AT_MOST(anonymous_bytes(), before + 4 * MIB);
}

CASE_WITH(a_late_load_leaves_malloc_to_glibc, .loads_late = true) {
    void *const before = malloc(100);
    load();
    use(100);
    void *const after = malloc(100);
    REQUIRE(!heap.owns(before) && !heap.owns(after));
    free(before);
    free(after);
}
