#include "os/thread.h"

#include <errno.h>
#include <linux/futex.h>
#include <signal.h>
#include <sys/syscall.h>
#include <time.h>

#include "base/bits.h"
#include "base/lock.h"
#include "base/options.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "os/system.h"
#include "os/task.h"

/* Exit handlers run on this stack if a thread of ours is the last to end. */
#define STACK_BYTES MIB

/* A stack that is too small gives EINVAL, but so does a thread that has left its pid namespace. */
#define MAX_STACK_BYTES (128 * MIB)

/* Threads that never used the heap end without a word, so ours look up this often. Once main has
 * left, the end of the process waits for that. */
#define IDLE_MILLISECONDS 10000
#define ORPHANED_MILLISECONDS 100

#define START_MILLISECONDS 1000

/* Following a change of ids takes about 15 microseconds, so this many in this time cost the program
 * more than a hundredth of a core. */
#define PESTERING_CHANGES 64
#define PESTERING_MICROSECONDS 64000

/* How long a thread gets to end: enough to give back many gigabytes, but less at exit. */
#define PATIENCE_MILLISECONDS 10000
#define EXIT_PATIENCE_MILLISECONDS 2000

/* Nothing wakes a waiter when the kernel releases a task, which takes about this long. */
#define RELEASE_NANOSECONDS 20000

/* Ids are handed out in turn, so threads that end together seldom share a slot. */
#define LEAVER_SLOTS 1024

/* Acquire and release on a thread's phase pass its `id` on. */
enum phase { PHASE_NONE, PHASE_STARTING, PHASE_RUNNING, PHASE_ENDED /* and yet to be joined */ };

static struct {
    _Atomic uint32_t lock; /* taken and looked at in one order with `leavers` */
    /* Written under the lock. The list only grows, and `first` publishes a thread's `next`. */
    struct own_thread *_Atomic first;
    size_t calls_aside;

    /* Relaxed: they publish nothing. Whoever acts on one takes the lock, or was started after it
     * was set. */
    _Atomic bool main_is_hooked, main_has_left, any_aside, stopped;
    _Atomic size_t tls_bytes;
    _Atomic long process; /* 0 until a thread has been started in it */

    /* Sequentially consistent, so that of two threads which end together one sees the other. */
    _Atomic uint32_t running;
    _Atomic uint32_t changes_begun, changes_ended; /* of ids, which ours follow */
    _Atomic uint32_t leavers[LEAVER_SLOTS];        /* ids that the kernel may still count, or 0 */
} threads;

static THREAD_LOCAL enum __attribute__((packed)) { THEIRS, OURS, OURS_WITH_DESCRIPTORS } caller;

bool ebb_thread_is_ours(void) {
    return caller != THEIRS;
}

bool ebb_thread_has_own_descriptors(void) {
    return caller == OURS_WITH_DESCRIPTORS;
}

static bool flag(const _Atomic bool *which) {
    return atomic_load_explicit(which, memory_order_relaxed);
}

static void set_flag(_Atomic bool *which, bool on) {
    atomic_store_explicit(which, on, memory_order_relaxed);
}

bool ebb_main_has_left(void) {
    return flag(&threads.main_has_left);
}

static uint32_t phase_of(const struct own_thread *thread) {
    return atomic_load_explicit(&thread->phase, memory_order_acquire);
}

static void set_phase(struct own_thread *thread, enum phase phase) {
    atomic_store_explicit(&thread->phase, phase, memory_order_release);
}

bool ebb_thread_is_running(const struct own_thread *thread) {
    const uint32_t phase = phase_of(thread);
    return phase == PHASE_STARTING || phase == PHASE_RUNNING;
}

/* What a thread had before it took the lock. */
struct turn {
    sigset_t mask;
    int cancel_state, error;
};

static bool take_turn(struct turn *turn, bool wait) {
    sigset_t all;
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
    atomic_store_explicit(&threads.lock, 0, memory_order_release);
    ebb_futex_wake(&threads.lock);
    pthread_setcancelstate(turn->cancel_state, NULL);
    pthread_sigmask(SIG_SETMASK, &turn->mask, NULL);
    errno = turn->error;
}

static void note_leaver(long id) {
    atomic_store(&threads.leavers[id % LEAVER_SLOTS], (uint32_t)id);
}

/* Tasks that the kernel counts and the program would not. */
static size_t count_others(void) {
    const long process = ebb_task_process_id();
    size_t count = ebb_main_has_left();
    for (size_t i = 0; i < LEAVER_SLOTS; i++) {
        uint32_t id = atomic_load(&threads.leavers[i]);
        if (id && ebb_task_exists(process, id))
            count++;
        else if (id)
            atomic_compare_exchange_strong(&threads.leavers[i], &id, 0);
    }
    return count + atomic_load(&threads.running);
}

size_t ebb_program_threads(size_t known_threads) {
    /* The two counts must be of one moment. Where threads come and go so fast that they never
     * are, the program has several. */
    size_t tasks = ebb_os_thread_count();
    for (size_t tries = 0; tasks > 0 && tries < 64; tries++) {
        const size_t before = tasks;
        const size_t others = count_others();
        tasks = ebb_os_thread_count();
        if (tasks == before)
            return tasks - min_size(others, tasks);
    }
    return tasks ? tasks : known_threads;
}

/* By the thread or its starter, whichever is first: only then is it sure to be a task. */
static void count_in(struct own_thread *thread) {
    if (!atomic_exchange(&thread->is_counted, true))
        atomic_fetch_add(&threads.running, 1);
}

static void *enter(void *context) {
    struct own_thread *const thread = context;
    count_in(thread);
    const long id = ebb_task_id();
    atomic_store_explicit(&thread->id, id, memory_order_relaxed);
    uint32_t standing[STANDING_WORDS] = {0};
    ebb_task_read_standing(standing);
    for (size_t i = 0; i < STANDING_WORDS; i++)
        atomic_store_explicit(&thread->standing[i], standing[i], memory_order_relaxed);
    /* Exit handlers need the program's files. They cannot run here while main lives, and main's
     * hook has this thread started anew. */
    caller = flag(&threads.main_is_hooked) && !ebb_main_has_left() &&
                     ebb_task_leave_descriptors(flag(&thread->program_waits))
                 ? OURS_WITH_DESCRIPTORS
                 : OURS;
    ebb_task_settle_in(thread->name);
    if (thread->set_up)
        thread->set_up();
    set_phase(thread, PHASE_RUNNING);
    ebb_futex_wake(&thread->phase);
    thread->run();
    atomic_fetch_sub(&threads.running, 1);
    note_leaver(id);
    set_phase(thread, PHASE_ENDED);
    ebb_futex_wake(&thread->phase);
    return NULL;
}

/* Ids differ from main's in the middle of a change that libc makes thread by thread. */
static bool follows_main(void) {
    const uint32_t ended = atomic_load(&threads.changes_ended);
    return ebb_task_follow_main() || atomic_load(&threads.changes_begun) != ended;
}

bool ebb_thread_carries_on(struct own_thread *thread, size_t known_threads) {
    /* Acquire pairs with ask_to_end. */
    return !atomic_load_explicit(&thread->must_end, memory_order_acquire) &&
           (ebb_main_has_left() ? ebb_program_threads(known_threads) > 0 : follows_main());
}

uint32_t ebb_thread_longest_wait(void) {
    return ebb_main_has_left() ? ORPHANED_MILLISECONDS : IDLE_MILLISECONDS;
}

static bool is_pestered(struct own_thread *thread, uint64_t now) {
    if (++thread->interruptions % PESTERING_CHANGES != 0)
        return false;
    const uint64_t took = now - thread->counted_since;
    thread->counted_since = now;
    return took < PESTERING_MICROSECONDS;
}

bool ebb_thread_wait(struct own_thread *thread, _Atomic uint32_t *word, uint32_t expected,
                     uint64_t milliseconds) {
    uint64_t now = ebb_os_microseconds();
    for (const uint64_t until = now + milliseconds * 1000; now < until;
         now = ebb_os_microseconds()) {
        const struct timespec left = {(time_t)((until - now) / 1000000),
                                      (long)((until - now) % 1000000 * 1000)};
        if (ebb_kernel_call(SYS_futex, (long)word, FUTEX_WAIT_PRIVATE, expected, (long)&left, 0,
                            0) != -EINTR)
            break;
        if (is_pestered(thread, now))
            return false;
    }
    return true;
}

/* glibc takes static TLS out of the stack, with a reserve that a tunable can enlarge, and refuses
 * if they do not fit. The thread inherits the mask of the lock's holder, so no signal reaches it.
 */
static bool create(struct own_thread *thread) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    const size_t tls_bytes = atomic_load_explicit(&threads.tls_bytes, memory_order_relaxed);
    int error = EINVAL;
    for (size_t bytes = STACK_BYTES + 64 * KIB; error == EINVAL && bytes <= MAX_STACK_BYTES;
         bytes *= 4) {
        pthread_attr_setstacksize(&attributes, bytes + align_up(tls_bytes, 64 * KIB));
        error = pthread_create(&thread->handle, &attributes, enter, thread);
    }
    pthread_attr_destroy(&attributes);
    return error == 0;
}

/* Only tried: the thread may be running exit handlers. */
static void reap(struct own_thread *thread) {
    if (phase_of(thread) == PHASE_ENDED && pthread_tryjoin_np(thread->handle, NULL) == 0)
        set_phase(thread, PHASE_NONE);
}

static enum launch launch(struct own_thread *thread, bool wait) {
    if (ebb_thread_is_running(thread))
        return flag(&thread->must_end) ? LAUNCH_NOT_NOW : LAUNCH_DONE;
    reap(thread);
    if (flag(&threads.stopped) || threads.calls_aside > 0 || phase_of(thread) != PHASE_NONE)
        return LAUNCH_NOT_NOW;
    thread->is_aside = false;
    if (!thread->is_wanted())
        return LAUNCH_NOT_NOW;
    if (!thread->is_listed) {
        thread->next = threads.first;
        threads.first = thread;
        thread->is_listed = true;
    }
    atomic_store_explicit(&threads.process, ebb_task_process_id(), memory_order_relaxed);
    set_flag(&thread->must_end, false);
    atomic_store(&thread->is_counted, false);
    set_flag(&thread->program_waits, ebb_program_threads(2) == 1);
    set_phase(thread, PHASE_STARTING);
    if (!create(thread)) {
        set_phase(thread, PHASE_NONE);
        return LAUNCH_REFUSED;
    }
    count_in(thread);
    /* It starts on a pinned caller's core, which a real-time thread might never yield. */
    if (wait || flag(&thread->program_waits) || ebb_task_is_pinned())
        for (size_t left = START_MILLISECONDS; left > 0 && phase_of(thread) == PHASE_STARTING;
             left--)
            ebb_futex_wait(&thread->phase, PHASE_STARTING, 1);
    set_flag(&thread->program_waits, false);
    return LAUNCH_DONE;
}

enum launch ebb_thread_launch(struct own_thread *thread) {
    struct turn turn;
    if (ebb_thread_is_ours() || ebb_holding_all_locks || !take_turn(&turn, false))
        return LAUNCH_NOT_NOW;
    const enum launch result = launch(thread, false);
    end_turn(&turn);
    return result;
}

static void ask_to_end(struct own_thread *thread) {
    if (!ebb_thread_is_running(thread))
        return;
    /* Release: the body sees what led to this. */
    atomic_store_explicit(&thread->must_end, true, memory_order_release);
    thread->wake();
}

static long id_of(const struct own_thread *thread) {
    return atomic_load_explicit(&thread->id, memory_order_relaxed);
}

/* Counts its waits, since a stand-in for the clock could allocate. */
static void await_release(struct own_thread *thread, size_t milliseconds) {
    for (uint32_t phase = 0; (phase = phase_of(thread)) != PHASE_ENDED; milliseconds--) {
        if (phase == PHASE_NONE || milliseconds == 0)
            return;
        ebb_futex_wait(&thread->phase, phase, 1);
    }
    const long process = ebb_task_process_id();
    for (size_t left = milliseconds * 10; left > 0 && ebb_task_exists(process, id_of(thread));
         left--)
        ebb_kernel_call(SYS_futex, (long)&thread->phase, FUTEX_WAIT_PRIVATE, PHASE_ENDED,
                        (long)&(struct timespec){.tv_nsec = RELEASE_NANOSECONDS}, 0, 0);
}

void ebb_thread_dismiss(struct own_thread *thread, bool (*is_needless)(void)) {
    struct turn turn;
    /* Whoever takes the lock after this look knows that the caller is ending. */
    if (!atomic_load(&threads.lock) && phase_of(thread) == PHASE_NONE)
        return;
    take_turn(&turn, true);
    if (phase_of(thread) != PHASE_NONE && is_needless()) {
        ask_to_end(thread);
        await_release(thread, PATIENCE_MILLISECONDS);
        reap(thread);
    }
    end_turn(&turn);
}

static void end_all(size_t milliseconds) {
    for (struct own_thread *thread = threads.first; thread; thread = thread->next) {
        thread->is_aside |= ebb_thread_is_running(thread);
        ask_to_end(thread);
    }
    for (struct own_thread *thread = threads.first; thread; thread = thread->next)
        await_release(thread, milliseconds);
}

bool ebb_threads_have_run(void) {
    const long process = atomic_load_explicit(&threads.process, memory_order_relaxed);
    return process != 0 && process == ebb_task_process_id();
}

static bool is_like_caller(const struct own_thread *thread) {
    uint32_t standing[STANDING_WORDS] = {0};
    ebb_task_read_standing(standing);
    for (size_t i = 0; i < STANDING_WORDS; i++)
        if (atomic_load_explicit(&thread->standing[i], memory_order_relaxed) != standing[i])
            return false;
    return ebb_task_has_capabilities_of(id_of(thread));
}

/* A thread that starts after this look is a copy of one of the program's, which libc changes too.
 */
bool ebb_threads_can_follow(void) {
    for (const struct own_thread *thread = threads.first; thread; thread = thread->next) {
        const uint32_t phase = phase_of(thread);
        if (phase != PHASE_NONE && (phase != PHASE_RUNNING || !is_like_caller(thread)))
            return false;
    }
    atomic_fetch_add(&threads.changes_begun, 1);
    return true;
}

void ebb_threads_have_followed(void) {
    atomic_fetch_add(&threads.changes_ended, 1);
}

bool ebb_threads_step_aside(void) {
    struct turn turn;
    if (ebb_thread_is_ours() || ebb_holding_all_locks || !ebb_threads_have_run())
        return false;
    take_turn(&turn, true);
    threads.calls_aside++;
    end_all(PATIENCE_MILLISECONDS);
    set_flag(&threads.any_aside, true);
    end_turn(&turn);
    return true;
}

static void launch_those_aside(void) {
    bool any_left = false;
    for (struct own_thread *thread = threads.first; thread; thread = thread->next) {
        reap(thread);
        /* Waited for, or it would be too young to follow the next change. */
        if (thread->is_aside)
            launch(thread, true);
        any_left |= thread->is_aside;
    }
    set_flag(&threads.any_aside, any_left);
}

void ebb_threads_come_back(void) {
    struct turn turn;
    /* pthread_create is not for signal handlers. */
    const bool may_launch = !ebb_task_may_be_in_handler();
    take_turn(&turn, true);
    threads.calls_aside -= threads.calls_aside > 0;
    if (may_launch)
        launch_those_aside();
    end_turn(&turn);
}

bool ebb_threads_are_aside(void) {
    return flag(&threads.any_aside);
}

void ebb_threads_catch_up(void) {
    struct turn turn;
    if (!ebb_threads_are_aside() || ebb_thread_is_ours() || ebb_holding_all_locks ||
        !take_turn(&turn, false))
        return;
    launch_those_aside();
    end_turn(&turn);
}

void ebb_threads_prepare(void) {
    atomic_store_explicit(&threads.tls_bytes, ebb_loader_tls_bytes(), memory_order_relaxed);
    if (!option_is_on(OPTION_SANDBOX))
        ebb_task_note_first_cpus();
}

void ebb_threads_note_main_is_hooked(void) {
    set_flag(&threads.main_is_hooked, true);
}

void ebb_threads_note_exit(bool is_main) {
    struct turn turn;
    if (!is_main) {
        note_leaver(ebb_task_id());
        return;
    }
    take_turn(&turn, true);
    set_flag(&threads.main_has_left, true);
    end_all(PATIENCE_MILLISECONDS);
    launch_those_aside();
    end_turn(&turn);
}

void ebb_threads_reset_in_child(void) {
    for (struct own_thread *thread = threads.first; thread; thread = thread->next) {
        set_phase(thread, PHASE_NONE);
        thread->is_aside = thread->is_listed = false;
    }
    threads.first = NULL;
    threads.calls_aside = 0;
    set_flag(&threads.main_has_left, false);
    atomic_store_explicit(&threads.process, 0, memory_order_relaxed);
    atomic_store(&threads.running, 0);
    atomic_store(&threads.changes_ended, atomic_load(&threads.changes_begun));
    atomic_store_explicit(&threads.lock, 0, memory_order_release);
    /* The leavers stay, and are found to be no threads of this process. */
}

void ebb_threads_stop(void) {
    struct turn turn;
    set_flag(&threads.stopped, true);
    if (ebb_thread_is_ours() || !ebb_threads_have_run())
        return;
    take_turn(&turn, true);
    end_all(EXIT_PATIENCE_MILLISECONDS);
    for (struct own_thread *thread = threads.first; thread; thread = thread->next)
        reap(thread);
    end_turn(&turn);
}
