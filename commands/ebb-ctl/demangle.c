#include "demangle.h"

#include <libiberty/demangle.h>
#include <setjmp.h>
#include <signal.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>

#include "base/bits.h"
#include "output.h"

/* A real name takes some microseconds of the processor. These are for one, and for all together. */
#define MAX_MICROSECONDS 100000
#define MAX_CLOCKS (3 * CLOCKS_PER_SEC)

static char result[64 * KIB];
static size_t used;
static sigjmp_buf escape;

/* The demanglers that take a callback keep their state on the stack, so they can be left at any
 * point. Some of their walks print nothing, which is why a bound on the length is not enough. */
static void give_up(int unused) {
    (void)unused;
    siglongjmp(escape, 1);
}

static void append(const char *piece, size_t length, void *unused) {
    (void)unused;
    if (length >= sizeof result - used)
        give_up(0);
    if (length > 0)
        memcpy(result + used, piece, length);
    used += length;
}

static void set_timer(long microseconds) {
    setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value.tv_usec = microseconds}, NULL);
}

/* Rust's first, since its older symbols are also valid for C++. */
static enum language try_each(const char *symbol) {
    used = 0;
    if (rust_demangle_callback(symbol, DMGL_NO_OPTS, append, NULL))
        return LANGUAGE_RUST;
    used = 0;
    return cplus_demangle_v3_callback(symbol, DMGL_NO_OPTS, append, NULL) ? LANGUAGE_CXX
                                                                          : LANGUAGE_NONE;
}

/* Older releases of libiberty follow a circular name until the stack overflows. */
static void set_bounds(bool on) {
    static char spare_stack[64 * KIB];
    const struct sigaction action = {.sa_handler = on ? give_up : SIG_DFL, .sa_flags = SA_ONSTACK};
    set_timer(on ? MAX_MICROSECONDS : 0);
    sigaltstack(&(stack_t){.ss_sp = spare_stack, .ss_size = sizeof spare_stack}, NULL);
    sigaction(SIGVTALRM, &action, NULL);
    sigaction(SIGSEGV, &action, NULL);
}

static enum language try_in_time(const char *symbol) {
    if (sigsetjmp(escape, true) != 0) {
        set_bounds(false);
        return LANGUAGE_NONE;
    }
    set_bounds(true);
    const enum language language = try_each(symbol);
    set_bounds(false);
    return language;
}

enum language demangle(const char *symbol, const char **name) {
    static clock_t spent;
    if (symbol[0] != '_' || spent > MAX_CLOCKS)
        return LANGUAGE_NONE;
    const clock_t start = clock();
    const enum language language = try_in_time(symbol);
    spent += clock() - start;
    if (spent > MAX_CLOCKS)
        warn_user("demangling has taken 3 s, so further names stay mangled");
    result[used] = '\0';
    *name = result;
    return language;
}
