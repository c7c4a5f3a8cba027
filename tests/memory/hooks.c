/* Code that the heap runs by way of libc's memory calls. */
#include <signal.h>
#include <stdatomic.h>

#include "crew.h"
#include "gauges.h"
#include "intercept.h"
#include "pins.h"

/* Both are sequentially consistent. */
static atomic_bool is_listening;
static atomic_size_t calls_until_signal;

static bool takes_pages_away(const struct memory_call *call) {
    return call->number == SYS_mmap      ? (call->rest[1] & MAP_FIXED) != 0
           : call->number == SYS_madvise ? call->rest[0] == MADV_DONTNEED
                                         : true;
}

long intercept(const struct memory_call *call) {
    if (is_listening)
        unpin(call->start, takes_pages_away(call) ? call->size : 0);
    if (calls_until_signal > 0 && --calls_until_signal == 0)
        raise(SIGALRM);
    return pass_on(call);
}

static void start_listening(void) {
    is_listening = true;
}

CASE_WITH(a_hook_hears_of_every_page_that_leaves, .variants = PIN_VARIANTS) {
    require_every_page_heard_of(start_listening);
}

static void trade_and_burst(size_t member) {
    trade(3000);
    burst(8 * MIB);
    if (member % 2)
        use_every_path();
}

CASE(hooks_may_allocate_on_many_threads_at_once) {
    start_with_options("decay=10ms");
    start_listening();
    crew_start(4, trade_and_burst);
    crew_stop();
    end_trade();
}

static void *for_the_exit_handler[300];

static void free_at_exit(void) {
    for (size_t i = 0; i < COUNT_OF(for_the_exit_handler); i++)
        free(for_the_exit_handler[i]);
    free(take(100));
}

/* POSIX forbids it, but many programs do it, and on glibc they end. */
static void leave(int signal_number) {
    (void)signal_number;
    exit(EXIT_SUCCESS); /* NOLINT(bugprone-signal-handler,cert-sig30-c) */
}

static unsigned moment;

static void work_until_the_signal(void) {
    for (size_t i = 0; i < COUNT_OF(for_the_exit_handler); i++)
        for_the_exit_handler[i] = take(random_size(256 * KIB));
    atexit(free_at_exit);
    signal(SIGALRM, leave);
    if (variant == 0)
        calls_until_signal = moment;
    else
        ualarm(37 * moment, 0);
    for (;;) {
        void *chain = NULL;
        for (size_t i = 0; i < 20000; i++)
            chain = chain_link(chain, take(random_size(i % 64 ? 2 * KIB : MIB)));
        chain_free(chain);
        ebb_trim();
    }
}

/* The signal comes in each of the first system calls, or wherever a timer finds the program. */
CASE_WITH(a_lone_program_may_exit_in_a_signal_handler, .variants = 2) {
    for (moment = 1; moment <= 60; moment++)
        require_success_of(start_child(work_until_the_signal));
}
