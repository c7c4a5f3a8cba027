/* What lib/os/musl.c takes for granted. Linked with the archive, so that it can look inside. */
#include <aio.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <threads.h>
#include <time.h>

#include "base/lone.h"
#include "blocks.h"
#include "crew.h"
#include "filter.h"
#include "process.h"

static int do_nothing(void *unused) {
    (void)unused;
    return 0;
}

static void ignore(union sigval unused) {
    (void)unused;
}

static void start_some_thread(void) {
    static char byte;
    static struct aiocb request = {.aio_fildes = 1, .aio_buf = &byte};
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = ignore};
    thrd_t thread;
    timer_t timer;
    switch (variant % 4) {
    case 0:
        run_on_thread(use_every_path);
        break;
    case 1:
        REQUIRE_EQUAL(thrd_create(&thread, do_nothing, NULL), thrd_success);
        break;
    case 2:
        REQUIRE_EQUAL(timer_create(CLOCK_MONOTONIC, &event, &timer), 0);
        break;
    default:
        REQUIRE_EQUAL(aio_write(&request), 0);
    }
}

static void require_threads(void) {
    REQUIRE(!never_had_threads());
}

CASE_WITH(every_kind_of_thread_is_noticed_whatever_became_of_standard_input, .variants = 12) {
    if (variant / 4 == 1)
        REQUIRE(freopen("/dev/null", "r", stdin) && getchar() == EOF);
    use_every_path();
    REQUIRE(never_had_threads());
    if (variant / 4 == 2)
        fclose(stdin);
    start_some_thread();
    require_threads();
    if (variant / 4 != 2)
        REQUIRE(freopen("/dev/null", "r", stdin) && getchar() == EOF);
    require_threads();
    require_success_of(start_child(require_threads));
}

CASE_WITH(a_thread_from_before_the_heap_is_noticed, .early = start_some_thread) {
    require_threads();
}

CASE(a_lone_program_gets_no_reclaimer_where_its_threads_cannot_be_counted) {
    refuse_calls((const int[]){SYS_newfstatat}, 1, ENOENT);
    burst(32 * MIB);
    REQUIRE_EQUAL(task_count(), 1);
}

/* With glibc, allocations from the loader's image start none. Here that image is all of libc. */
CASE(an_allocation_inside_libc_starts_the_reclaimer) {
    static char text[64 * KIB];
    memset(text, 'x', sizeof text - 1);
    crew_start(1, crew_idle);
    AWAIT_AT_MOST((REQUIRE(strdup(text) && strdup(text) && strdup(text)), 3 - task_count()), 0);
    crew_stop();
}
