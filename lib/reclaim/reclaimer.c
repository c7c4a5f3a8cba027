/* The thread that gives memory back while the program makes no calls.
 *
 * It ticks while there is work and otherwise sleeps. With background=auto it lasts only as long as
 * the program has several threads, so that one which is alone again can do all that needs that.
 */
#include "base/options.h"
#include "cache/registry.h"
#include "os/thread.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "reclaim/retention.h"

/* With background=auto, a smaller heap is not worth a thread. */
#define MIN_HEAP_BYTES (4 * MIB)

#define RETRY_MILLISECONDS 5000

/* A program that keeps starting and joining teams of threads would lose its memory at every join.
 * So a reclaimer that has had to come back outlasts each team by this long. */
#define LINGER_MILLISECONDS 1000

/* Before a tick the reclaimer turns drowsy, and it sleeps only if it is still so afterwards. A
 * call that frees memory takes a lock which the tick takes too. If the tick came first, the call
 * sees it drowsy through that lock and rouses it. So relaxed accesses are enough. */
enum alertness { ALERT, DROWSY, ASLEEP };

static void run(void);
static void sound_alarm(void);
static bool is_wanted(void);

static struct {
    _Atomic uint32_t alertness;
    _Atomic uint32_t alarm; /* a futex word that counts reasons to cut a pause short */
    /* Relaxed: they only shift when it starts or ends. The times are 0 for never. */
    _Atomic uint32_t refused_at, left_at, team_ended_at;
    /* Set before its last pass. Relaxed, as for the alertness: a free that the pass has missed sees
     * this through a lock, and gives its memory back itself. */
    _Atomic bool is_leaving;
} reclaimer;

static struct own_thread thread = {
    .name = "ebb-reclaimer", .run = run, .wake = sound_alarm, .is_wanted = is_wanted};

static bool is_allowed(void) {
    return option_is_on(OPTION_BACKGROUND) && !option_is_on(OPTION_SANDBOX);
}

bool ebb_reclaimer_is_running(void) {
    return ebb_thread_is_running(&thread) &&
           !atomic_load_explicit(&reclaimer.is_leaving, memory_order_relaxed);
}

/* Release pairs with the acquire in run: it sees why it was woken. */
static void sound_alarm(void) {
    atomic_fetch_add_explicit(&reclaimer.alarm, 1, memory_order_release);
    ebb_futex_wake(&reclaimer.alarm);
}

void ebb_reclaimer_nudge(void) {
    if (LIKELY(atomic_load_explicit(&reclaimer.alertness, memory_order_relaxed) == ALERT))
        return;
    tally(COUNT_ATOMIC);
    if (atomic_exchange_explicit(&reclaimer.alertness, ALERT, memory_order_relaxed) == ASLEEP)
        sound_alarm();
}

/* A process whose main thread has left is never alone again: the kernel still counts that one. */
static size_t fewest_threads(void) {
    return option(OPTION_BACKGROUND) == OPTION_AUTO && !ebb_main_has_left() ? 2 : 1;
}

/* `presumed` is how many there are if the kernel will not say. */
static bool lacks_threads(size_t presumed) {
    if (fewest_threads() == 1 && !ebb_main_has_left())
        return false;
    return never_had_threads() || ebb_program_threads(presumed) < fewest_threads();
}

/* Threads that have not used the heap yet may exist, and only the end of one speaks against it. */
static size_t presumed_threads(void) {
    return max_size(ebb_registry_threads(), ebb_main_has_left() ? 0 : 2);
}

static void set(_Atomic uint32_t *word, uint32_t value) {
    atomic_store_explicit(word, value, memory_order_relaxed);
}

static bool lingers(void) {
    return atomic_load_explicit(&reclaimer.left_at, memory_order_relaxed) != 0 &&
           ebb_retention_is_prompt() && is_recent(&reclaimer.team_ended_at, LINGER_MILLISECONDS);
}

/* A fresh team for each wave of load would otherwise find nothing kept. */
static bool is_needless(size_t presumed) {
    if (ebb_main_has_left())
        return lacks_threads(presumed);
    return !lingers() && lacks_threads(presumed) && !ebb_reclaim_expects_waves();
}

static bool is_needless_after_exit(void) {
    return is_needless(ebb_registry_threads());
}

static bool is_wanted(void) {
    return is_allowed() && option_is_on(OPTION_DECAY) && !lacks_threads(presumed_threads());
}

static void run(void) {
    bool pending = true;
    bool is_burden = false; /* to a program that keeps changing its ids */
    atomic_store_explicit(&reclaimer.is_leaving, false, memory_order_relaxed);
    for (bool waited = false; !is_burden; waited = true) {
        const uint32_t alarm = atomic_load_explicit(&reclaimer.alarm, memory_order_acquire);
        if (!is_allowed())
            return;
        if (!ebb_thread_carries_on(&thread, ebb_registry_threads()) ||
            is_needless(presumed_threads()))
            break;
        if (waited) {
            atomic_store_explicit(&reclaimer.alertness, DROWSY, memory_order_relaxed);
            pending = ebb_reclaim_tick();
        }
        /* Threads that die without their hook, main among them, are found by the tick. And the
         * kernel may count threads that never end, such as an emulator's. */
        if ((!pending || ebb_main_has_left()) && ebb_registry_threads() == 0)
            return;
        pending |= lingers();
        uint32_t drowsy = DROWSY;
        const bool sleeps = !pending && atomic_compare_exchange_strong_explicit(
                                            &reclaimer.alertness, &drowsy, ASLEEP,
                                            memory_order_relaxed, memory_order_relaxed);
        const size_t pause =
            min_size(sleeps ? SIZE_MAX : ebb_reclaim_tick_interval(), ebb_thread_longest_wait());
        is_burden =
            !ebb_thread_wait(&thread, &reclaimer.alarm, alarm, pause) && fewest_threads() > 1;
    }
    if (is_burden)
        set_stamp(&reclaimer.refused_at);
    else if (ebb_main_has_left() || !lacks_threads(ebb_registry_threads()))
        return;
    atomic_store_explicit(&reclaimer.is_leaving, true, memory_order_relaxed);
    ebb_reclaim_read_clock();
    /* What is free now would otherwise wait for the next call of a program that may make none. */
    if (ebb_retention_is_prompt())
        ebb_reclaim_settle();
    set_stamp(&reclaimer.left_at);
}

void ebb_reclaimer_note_exit(void) {
    ebb_reclaimer_nudge();
    if (ebb_registry_threads() >= fewest_threads())
        return;
    set_stamp(&reclaimer.team_ended_at);
    /* Even if it does not run yet: another thread may be starting it. */
    if (is_allowed() || ebb_thread_is_running(&thread))
        ebb_thread_dismiss(&thread, is_needless_after_exit);
}

void ebb_reclaimer_consider(void) {
    /* Such a thread is ending, or ours. */
    if (ebb_thread_cache == &ebb_no_cache)
        return;
    ebb_threads_catch_up();
    if (ebb_thread_is_running(&thread) ||
        (option(OPTION_BACKGROUND) == OPTION_AUTO && gauge(GAUGE_RESIDENT) < MIN_HEAP_BYTES) ||
        is_recent(&reclaimer.refused_at, RETRY_MILLISECONDS))
        return;
    if (is_wanted() && ebb_thread_launch(&thread) == LAUNCH_REFUSED)
        set_stamp(&reclaimer.refused_at);
}

void ebb_reclaimer_reset_in_child(void) {
    atomic_store_explicit(&reclaimer.alertness, ALERT, memory_order_relaxed);
    set(&reclaimer.refused_at, 0);
    set(&reclaimer.left_at, 0);
}
