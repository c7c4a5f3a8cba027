#include "control/service.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>

#include "base/fault.h"
#include "cache/registry.h"
#include "control/answer.h"
#include "control/clients.h"
#include "control/listener.h"
#include "control/plan.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "os/system.h"
#include "os/task.h"
#include "os/thread.h"
#include "report/profile.h"

/* No descriptor in the program's table can reach into the thread's own. So it is woken by a signal
 * that is sent to it alone, stays blocked and is never taken: a signalfd only shows that it is
 * pending. The kernel has no use for this one. In a table that the two share, a signalfd could not
 * be told from the program's own, so there the alarm is a socket that is shut down. */
#define WAKE_SIGNAL SIGSTKFLT

/* How often the thread looks up where nothing can wake it, and rests after a shortage. */
#define GLANCE_MILLISECONDS 100

/* How long a change of settings waits to hear whether the socket could be made. */
#define START_MILLISECONDS 2000
#define NO_OUTCOME UINT32_MAX

#define BEING_WOKEN (-1)

enum { LISTENER_EVENT = MAX_CLIENTS, WAKE_EVENT, EVENT_COUNT };

/* The thread's, passed from one to the next by the lock that starts them. */
static struct {
    struct plan plan;
    struct listener listener;
    struct descriptor alarm;
    bool shares_table;
    uint64_t profile_due; /* it outlasts the thread, which may have to step aside often */
    uint64_t rests_until;
} state;

/* The thread's id while it can be woken, or 0, or BEING_WOKEN. The thread does not end during that,
 * so the id is never another's. Sequentially consistent: a thread that arrives after a wake sees
 * the reason for it. */
static _Atomic long sleeper;

/* Relaxed: each stands alone, and the thread's lock orders all that matters. */
static _Atomic uint32_t outcome; /* the first attempt's error number, 0, or NO_OUTCOME */
static _Atomic bool is_loaded, has_fork_handler;

static void set_up(void);
static void run(void);
static void wake(void);

static struct own_thread thread = {.name = "ebb-control",
                                   .set_up = set_up,
                                   .run = run,
                                   .wake = wake,
                                   .is_wanted = ebb_plan_needs_thread};

/* Only ever to end the thread, and by one caller at a time. */
static void wake(void) {
    const long id = atomic_exchange(&sleeper, BEING_WOKEN);
    if (id > 0 && state.shares_table && ebb_descriptor_is_ours(&state.alarm))
        ebb_kernel_call(SYS_shutdown, state.alarm.fd, SHUT_RD, 0, 0, 0, 0);
    else if (id > 0 && !state.shares_table)
        ebb_kernel_call(SYS_tgkill, ebb_task_process_id(), id, WAKE_SIGNAL, 0, 0, 0);
    atomic_store(&sleeper, 0);
}

static void set_sleeper(long id) {
    for (long seen = 0; !atomic_compare_exchange_strong(&sleeper, &seen, id);) {
        if (seen == BEING_WOKEN) {
            ebb_kernel_call(SYS_sched_yield, 0, 0, 0, 0, 0, 0);
            seen = 0;
        }
    }
}

static void open_alarm(void) {
    const uint64_t signals = bit(WAKE_SIGNAL - 1);
    state.shares_table = !ebb_thread_has_own_descriptors();
    const long opened =
        state.shares_table
            ? ebb_kernel_call(SYS_socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0, 0, 0, 0)
            : ebb_kernel_call(SYS_signalfd4, -1, (long)&signals, sizeof signals, SFD_CLOEXEC, 0, 0);
    if (ebb_descriptor_adopt(&state.alarm, opened) == 0)
        set_sleeper(ebb_task_id());
}

/* Returns an error number if a socket is wanted and there is none. */
static int follow_plan(uint64_t now) {
    const struct plan plan = ebb_plan();
    if (!plan.listens || strcmp(plan.directory, state.plan.directory) != 0)
        ebb_listener_close(&state.listener);
    if (plan.interval != state.plan.interval)
        state.profile_due = now + plan.interval;
    state.plan = plan;
    return plan.listens ? ebb_listener_keep(&state.listener, plan.directory) : 0;
}

/* Returns false if there is nothing left to wait for. */
static bool await_events(struct pollfd events[EVENT_COUNT], uint64_t now) {
    uint64_t until = ebb_clients_prepare(events);
    if (until == UINT64_MAX && !state.plan.listens && state.plan.interval == 0)
        return false;
    const bool rests = now < state.rests_until;
    const int fds[] = {state.listener.socket.fd, state.alarm.fd};
    for (size_t i = 0; i < COUNT_OF(fds); i++)
        events[LISTENER_EVENT + i] =
            (struct pollfd){.fd = fds[i] && !rests ? fds[i] : -1, .events = POLLIN};
    until = min_size(until, now + ebb_thread_longest_wait());
    if (events[WAKE_EVENT].fd < 0 || state.shares_table)
        until = min_size(until, now + GLANCE_MILLISECONDS);
    if (state.plan.interval > 0)
        until = min_size(until, state.profile_due);
    const uint64_t pause = until - min_size(until, now);
    struct timespec timeout = {(time_t)(pause / 1000), (long)(pause % 1000 * 1000000)};
    const long result =
        ebb_kernel_call(SYS_ppoll, (long)events, EVENT_COUNT, (long)&timeout, 0, 0, 0);
    /* A low limit on descriptors, or a filter, must not make the thread spin. */
    if (result < 0 && result != -EINTR)
        ebb_futex_wait(&outcome, atomic_load_explicit(&outcome, memory_order_relaxed),
                       GLANCE_MILLISECONDS);
    return true;
}

static uint64_t milliseconds(void) {
    return ebb_os_microseconds() / 1000;
}

static void handle_events(const struct pollfd events[EVENT_COUNT]) {
    const uint64_t now = milliseconds();
    ebb_clients_serve(events, now);
    /* The signal may also be one that waits for the program. */
    if (events[WAKE_EVENT].revents != 0 ||
        (events[LISTENER_EVENT].revents != 0 && ebb_descriptor_is_ours(&state.listener.socket) &&
         !ebb_clients_accept(state.listener.socket.fd, now)))
        state.rests_until = now + GLANCE_MILLISECONDS;
    if (state.plan.interval > 0 && now >= state.profile_due) {
        ebb_profiler_at_interval();
        state.profile_due = milliseconds() + state.plan.interval;
    }
}

static void set_up(void) {
    state.rests_until = 0;
    open_alarm();
    atomic_store_explicit(&outcome, (uint32_t)follow_plan(milliseconds()), memory_order_relaxed);
    ebb_futex_wake(&outcome);
}

static void run(void) {
    struct pollfd events[EVENT_COUNT];
    while (ebb_thread_carries_on(&thread, ebb_registry_threads()) &&
           await_events(events, milliseconds())) {
        handle_events(events);
        follow_plan(milliseconds());
    }
    set_sleeper(0);
    ebb_clients_drop_all();
    ebb_listener_close(&state.listener);
    ebb_descriptor_close(&state.alarm);
}

/* After the heap's own handler, which was registered first. The socket's file is the parent's. */
static void start_in_child(void) {
    ebb_complaints_divert(NULL);
    ebb_clients_reset_in_child();
    ebb_descriptor_close(&state.listener.socket);
    if (state.shares_table)
        ebb_descriptor_close(&state.alarm);
    memset(&state, 0, sizeof state);
    atomic_store(&sleeper, 0);
    ebb_thread_launch(&thread);
}

/* Returns an error number or 0. */
static int start(void) {
    if (!atomic_exchange_explicit(&has_fork_handler, true, memory_order_relaxed))
        pthread_atfork(NULL, NULL, start_in_child);
    /* A program that asks after it has confined itself knows what its sandbox allows. */
    ebb_threads_lift_bar();
    atomic_store_explicit(&outcome, NO_OUTCOME, memory_order_relaxed);
    for (size_t waited = 0; waited < START_MILLISECONDS; waited++) {
        /* It does not wait for its turn, so it may have to be asked again. */
        if (!ebb_thread_launch(&thread))
            return EAGAIN;
        ebb_futex_wait(&outcome, NO_OUTCOME, 1);
        const uint32_t error = atomic_load_explicit(&outcome, memory_order_relaxed);
        if (error != NO_OUTCOME)
            return (int)error;
    }
    return ebb_thread_is_running(&thread) ? 0 : EBUSY;
}

bool ebb_control_apply_options(void) {
    if (!atomic_load_explicit(&is_loaded, memory_order_relaxed) || ebb_holding_all_locks)
        return true;
    const uint64_t edition = ebb_plan().edition;
    const bool good = ebb_plan_update();
    if (ebb_plan().edition == edition)
        return good;
    ebb_thread_dismiss(&thread, NULL);
    const int error = ebb_plan_needs_thread() ? start() : 0;
    if (error != 0)
        ebb_complain("cannot start the control thread or its socket: %s", ebb_error_words(error));
    return good && error == 0;
}

void ebb_control_open(bool (*apply)(const char *options)) {
    ebb_answer_apply_with(apply);
    atomic_store_explicit(&is_loaded, true, memory_order_relaxed);
    if (option_is_on(OPTION_CONTROL) || option_is_on(OPTION_PROFILE_INTERVAL))
        ebb_control_apply_options();
}
