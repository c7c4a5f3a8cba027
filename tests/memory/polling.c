/* A thread that never sleeps pays nothing for what other threads do to the heap. */
#include "crew.h"
#include "gauges.h"
#include "tracer.h"

#define WARM_UP_SECONDS 1
#define THREAD_CACHE_PAGES (8 * MIB / (4 * KIB))

static void have_a_burst(size_t member) {
    const size_t count = 128 * KIB;
    sleep_milliseconds(WARM_UP_SECONDS * 1000);
    void **const blocks = table_of_filled(count, KIB);
    for (size_t i = 0; i < count; i++)
        if (i % 16)
            free(blocks[i]);
    crew_idle(member);
}

/* The heap goes by the clock, so this has to as well. */
static void pass_messages(double seconds) {
    static void *in_flight[256];
    for (const double end = seconds_now() + seconds; seconds_now() < end;) {
        void **const slot = &in_flight[random_below(COUNT_OF(in_flight))];
        free(*slot);
        *slot = filled(32 + random_below(17000));
    }
}

CASE(a_polling_thread_stays_out_of_the_kernel_while_another_has_a_burst) {
    start_traced();
    const size_t unclocked = system_calls();
    seconds_now();
    if (system_calls() != unclocked)
        skip_because("reading the clock is a system call here");
    keep_small_blocks(16 * MIB);
    crew_start(1, have_a_burst);
    pass_messages(WARM_UP_SECONDS);
    const size_t faults = faults_of(RUSAGE_THREAD), calls = system_calls();
    pass_messages(2);
    REQUIRE_AT_MOST(system_calls() - calls, 100);
    /* Whenever it is descheduled, it may lose its cache and have to fetch that again. */
    REQUIRE_AT_MOST(faults_of(RUSAGE_THREAD) - faults, THREAD_CACHE_PAGES);
    crew_stop();
}
