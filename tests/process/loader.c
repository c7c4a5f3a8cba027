/* The locks of the loader, and of libraries that start before the heap. Built for each way of
 * linking. A fault here is a hang. */
#include <dlfcn.h>
#include <link.h>
#include <semaphore.h>

#include "crew.h"
#include "locker.h"
#include "tasks.h"

static sem_t has_begun, may_end;

static void announce(void) {
    sem_post(&has_begun);
}

static void trim_under_the_lock(size_t member) {
    (void)member;
    trim_during_fork(announce);
}

CASE(a_library_trims_under_a_lock_that_its_fork_handler_takes) {
    if (ON_MUSL)
        skip_because("with musl, the order of linking decides whose handlers come first");
    start_for_forking("");
    sem_init(&has_begun, 0, 0);
    crew_start(1, trim_under_the_lock);
    sem_wait(&has_begun);
    require_success_of(start_child(use_every_path));
    crew_stop();
}

static int visit(struct dl_phdr_info *image, size_t size, void *unused) {
    (void)image, (void)size, (void)unused;
    announce();
    variant ? (void)sem_wait(&may_end) : chain_free(invite_reclaimer());
    return 1;
}

static void walk(size_t member) {
    (void)member;
    dl_iterate_phdr(visit, NULL);
}

/* With dlopen under way, starting a thread would wait for the walk: the caller's own, or one that
 * waits for the caller. */
CASE_WITH(no_thread_is_started_while_the_images_are_walked, .variants = 2) {
    if (ON_MUSL)
        skip_because("musl holds no lock during a walk");
    sem_init(&has_begun, 0, 0);
    sem_init(&may_end, 0, 0);
    crew_start(1, variant ? walk : crew_idle);
    if (variant) {
        sem_wait(&has_begun);
        chain_free(invite_reclaimer());
    } else {
        walk(0);
    }
    REQUIRE_EQUAL(task_count(), 2);
    crew_start(1, crew_idle);
    sem_post(&may_end);
    await_reclaimer();
    crew_stop();
}

/* operator new(size_t, const std::nothrow_t &) by another name, which C can call. */
void *tc_new_nothrow(size_t size);
void tc_free_aligned_sized(void *block, size_t alignment, size_t size);

static void ask_for_too_much(void) {
    REQUIRE(!tc_new_nothrow(PTRDIFF_MAX));
    REQUIRE(!ON_MUSL || !dlerror());
}

CASE(a_thread_is_refused_by_new_and_the_program_forks) {
    start_for_forking("");
    run_on_thread(ask_for_too_much);
    require_success_of(start_child(use_every_path));
}

CASE(the_heap_leaves_no_error_of_the_loaders) {
    REQUIRE(!dlerror());
}

CASE(tcmallocs_newest_free_is_ours) {
    void *const block = require_block(aligned_alloc(256, MIB), MIB, 256);
    const size_t before = current_stats().live_bytes;
    tc_free_aligned_sized(block, 256, MIB);
    REQUIRE_AT_MOST(current_stats().live_bytes + MIB, before);
}
