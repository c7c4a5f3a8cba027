#include "os/thread.h"

#include <errno.h>
#include <linux/futex.h>
#include <signal.h>
#include <sys/syscall.h>
#include <time.h>

#include "base/bits.h"
#include "base/lock.h"
#include "os/confinement.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "os/system.h"
#include "os/task.h"

/* Exit handlers run on this stack if a thread of ours is the last to end. */
#define STACK_BYTES MIB

/* Threads that never used the heap end without a word, so ours look up this often. Once main has
 * left, the end of the process waits for that. */
#define IDLE_MILLISECONDS 10000
#define ORPHANED_MILLISECONDS 100

/* How long a thread gets to start or to end. */
#define PATIENCE_MILLISECONDS 5000

/* Nothing wakes a waiter when the kernel releases a task, which takes about this long. */
#define RELEASE_NANOSECONDS 20000

enum phase { PHASE_NONE, PHASE_STARTING, PHASE_RUNNING, PHASE_ENDED /* but not yet released */ };

/* All atomics here are sequentially consistent. One who changes a flag and then finds the lock open
 * and no thread may skip the lock, since whoever takes it later sees the flag. */
static struct {
    _Atomic uint32_t lock;
    struct own_thread *_Atomic first; /* the list only grows, under the lock */
    size_t calls_aside;               /* guarded by the lock */
    _Atomic bool main_is_hooked, main_has_left, any_aside, are_barred;
    _Atomic long process;
} threads;

static THREAD_LOCAL enum __attribute__((packed)) { THEIRS, OURS, OURS_WITH_DESCRIPTORS } caller;

bool ebb_thread_is_ours(void) {
    return caller != THEIRS;
}

bool ebb_thread_has_own_descriptors(void) {
    return caller == OURS_WITH_DESCRIPTORS;
}

bool ebb_main_has_left(void) {
    return threads.main_has_left;
}

bool ebb_thread_is_running(const struct own_thread *thread) {
    const uint32_t phase = thread->phase;
    return phase == PHASE_STARTING || phase == PHASE_RUNNING;
}

bool ebb_threads_are_here(void) {
    return threads.process == ebb_task_process_id();
}

/* What a thread had before it took the lock. */
struct turn {
    sigset_t mask;
    int cancel_state, error;
};

static bool take_turn(struct turn *turn, bool wait) {
    sigset_t all;
    if (ebb_thread_is_ours() || ebb_holding_all_locks)
        return false;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &turn->mask);
    while (atomic_exchange(&threads.lock, 1)) {
        if (!wait) {
            pthread_sigmask(SIG_SETMASK, &turn->mask, NULL);
            return false;
        }
        ebb_futex_wait(&threads.lock, 1, 0);
    }
    turn->error = errno;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &turn->cancel_state);
    return true;
}

static void end_turn(const struct turn *turn) {
    threads.lock = 0;
    ebb_futex_wake(&threads.lock);
    pthread_setcancelstate(turn->cancel_state, NULL);
    pthread_sigmask(SIG_SETMASK, &turn->mask, NULL);
    errno = turn->error;
}

static size_t count_in(enum phase phase) {
    size_t count = 0;
    for (const struct own_thread *thread = threads.first; thread; thread = thread->next)
        count += thread->phase == phase;
    return count;
}

/* Only a thread that ran both before and after is sure to be among the kernel's. */
size_t ebb_program_threads(size_t known_threads) {
    const size_t before = count_in(PHASE_RUNNING);
    const size_t tasks = ebb_os_thread_count();
    return tasks ? excess(tasks, min_size(before, count_in(PHASE_RUNNING)) + ebb_main_has_left())
                 : known_threads;
}

static void *enter(void *context) {
    struct own_thread *const thread = context;
    thread->id = ebb_task_id();
    caller = OURS;
    /* Exit handlers need the program's files. They cannot run here while main lives, and main's
     * hook has this thread started anew. */
    if (threads.main_is_hooked && !ebb_main_has_left() && ebb_task_leave_descriptors())
        caller = OURS_WITH_DESCRIPTORS;
    ebb_task_settle_in(thread->name);
    if (thread->set_up)
        thread->set_up();
    thread->phase = PHASE_RUNNING;
    ebb_futex_wake(&thread->phase);
    thread->run();
    thread->phase = PHASE_ENDED;
    ebb_futex_wake(&thread->phase);
    return NULL;
}

bool ebb_thread_carries_on(struct own_thread *thread, size_t known_threads) {
    return !thread->must_end && (!ebb_main_has_left() || ebb_program_threads(known_threads) > 0);
}

uint32_t ebb_thread_longest_wait(void) {
    return ebb_main_has_left() ? ORPHANED_MILLISECONDS : IDLE_MILLISECONDS;
}

/* The thread inherits the mask of the lock's holder, so no signal reaches it. It is detached, since
 * a signal handler could not join it. */
static bool create(struct own_thread *thread) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES + ebb_libc_share_of_stack(&attributes));
    const int error = pthread_create(&(pthread_t){0}, &attributes, enter, thread);
    pthread_attr_destroy(&attributes);
    return error == 0;
}

/* Counts its waits, since a stand-in for the clock could allocate. */
static void await_end_of(struct own_thread *thread, enum phase phase) {
    for (size_t left = PATIENCE_MILLISECONDS; left > 0 && thread->phase == phase; left--)
        ebb_futex_wait(&thread->phase, phase, 1);
}

static bool is_gone(struct own_thread *thread) {
    if (thread->phase == PHASE_ENDED && !ebb_task_exists(threads.process, thread->id))
        thread->phase = PHASE_NONE;
    return thread->phase == PHASE_NONE;
}

static bool launch(struct own_thread *thread) {
    if (!is_gone(thread) || threads.calls_aside > 0)
        return true;
    thread->is_aside = false;
    if (threads.are_barred || !thread->is_wanted())
        return true;
    const struct own_thread *listed = threads.first;
    while (listed && listed != thread)
        listed = listed->next;
    if (!listed) {
        thread->next = threads.first;
        threads.first = thread;
    }
    threads.process = ebb_task_process_id();
    thread->must_end = false;
    thread->phase = PHASE_STARTING;
    if (!create(thread)) {
        thread->phase = PHASE_NONE;
        return false;
    }
    /* It starts on a pinned caller's core, which a real-time thread might never yield. */
    if (thread->set_up || ebb_task_is_pinned())
        await_end_of(thread, PHASE_STARTING);
    return true;
}

bool ebb_thread_launch(struct own_thread *thread) {
    struct turn turn;
    if (threads.are_barred || !take_turn(&turn, false))
        return true;
    const bool is_accepted = launch(thread);
    end_turn(&turn);
    return is_accepted;
}

static void end(struct own_thread *thread) {
    thread->must_end = true;
    if (ebb_thread_is_running(thread))
        thread->wake();
    await_end_of(thread, PHASE_STARTING);
    await_end_of(thread, PHASE_RUNNING);
    for (size_t left = (size_t)PATIENCE_MILLISECONDS * 10;
         left > 0 && !is_gone(thread) && thread->phase == PHASE_ENDED; left--)
        ebb_kernel_call(SYS_futex, (long)&thread->phase, FUTEX_WAIT_PRIVATE, PHASE_ENDED,
                        (long)&(struct timespec){.tv_nsec = RELEASE_NANOSECONDS}, 0, 0);
}

void ebb_thread_dismiss(struct own_thread *thread, bool (*is_needed)(void)) {
    struct turn turn;
    if ((!threads.lock && thread->phase == PHASE_NONE) || !ebb_threads_are_here() ||
        !take_turn(&turn, true))
        return;
    if (!ebb_thread_is_running(thread) || !is_needed || !is_needed())
        end(thread);
    end_turn(&turn);
}

bool ebb_threads_step_aside(void) {
    struct turn turn;
    bool any = threads.lock;
    for (const struct own_thread *thread = threads.first; thread; thread = thread->next)
        any |= thread->phase != PHASE_NONE;
    if (!any || !ebb_threads_are_here() || !take_turn(&turn, true))
        return false;
    threads.calls_aside++;
    threads.any_aside = true;
    for (struct own_thread *thread = threads.first; thread; thread = thread->next) {
        thread->is_aside |= ebb_thread_is_running(thread);
        end(thread);
    }
    end_turn(&turn);
    return true;
}

static void launch_those_aside(void) {
    bool any_left = false;
    for (struct own_thread *thread = threads.first; thread; thread = thread->next) {
        if (thread->is_aside)
            launch(thread);
        any_left |= thread->is_aside;
    }
    threads.any_aside = any_left;
}

void ebb_threads_come_back(void) {
    struct turn turn;
    /* pthread_create is not for signal handlers. */
    const bool may_launch = !ebb_task_may_be_in_handler();
    if (!take_turn(&turn, true))
        return;
    threads.calls_aside -= threads.calls_aside > 0;
    if (may_launch)
        launch_those_aside();
    end_turn(&turn);
}

bool ebb_threads_are_aside(void) {
    return threads.any_aside && !threads.are_barred;
}

void ebb_threads_catch_up(void) {
    struct turn turn;
    if (!threads.any_aside || threads.are_barred || !take_turn(&turn, false))
        return;
    launch_those_aside();
    end_turn(&turn);
}

void ebb_threads_bar(void) {
    threads.are_barred = true;
    if (ebb_threads_step_aside())
        ebb_threads_come_back();
}

void ebb_threads_lift_bar(void) {
    threads.are_barred = false;
}

bool ebb_threads_are_barred(void) {
    return threads.are_barred;
}

void ebb_threads_prepare(void) {
    /* An older dlsym allocates, which must start no thread before its stack's size is known. */
    const bool were_barred = atomic_exchange(&threads.are_barred, true);
    ebb_libc_prepare_for_threads();
    threads.are_barred = were_barred;
    if (!ebb_is_confined())
        threads.process = ebb_task_process_id();
    ebb_task_note_first_cpus();
}

void ebb_threads_note_main_is_hooked(void) {
    threads.main_is_hooked = true;
}

void ebb_threads_note_main_has_left(void) {
    threads.main_has_left = true;
    if (ebb_threads_step_aside())
        ebb_threads_come_back();
}

void ebb_threads_reset_in_child(void) {
    for (struct own_thread *thread = threads.first; thread; thread = thread->next) {
        thread->phase = PHASE_NONE;
        thread->is_aside = false;
    }
    threads.calls_aside = 0;
    threads.main_has_left = threads.any_aside = false;
    threads.process = ebb_is_confined() ? 0 : ebb_task_process_id();
    threads.lock = 0;
}
