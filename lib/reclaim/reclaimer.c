/* The thread that gives memory back while the program makes no calls.
 *
 * It ticks while there is work and otherwise sleeps. With background=auto it lasts only as long as
 * the program has several threads, so that one which is alone again can do all that needs that.
 */
#include "reclaim/reclaimer.h"
#include "base/options.h"
#include "cache/registry.h"
#include "os/confinement.h"
#include "os/libc.h"
#include "os/system.h"
#include "os/thread.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "reclaim/retention.h"

/* With background=auto, a smaller heap is not worth a thread. */
#define MIN_HEAP_BYTES (4 * MIB)

/* With background=auto, once it has ended or been refused it stays away so long, so that a program
 * which keeps joining teams seldom pays for it. Nor does any thread take longer to end. */
#define REST_MILLISECONDS 1000

/* Before a tick the reclaimer turns drowsy, and it sleeps only if it is still so afterwards. A
 * call that frees memory takes a lock which the tick takes too. If the tick came first, the call
 * sees it drowsy through that lock and rouses it. So relaxed accesses are enough. */
enum alertness { ALERT, DROWSY, ASLEEP };

static void run(void);
static void hurry(void);
static bool is_wanted(void);

static struct {
    _Atomic uint32_t alertness;
    _Atomic uint32_t alarm; /* a futex word that counts reasons to cut a pause short */
    /* Relaxed: they only shift when it starts. The times are 0 for never. */
    _Atomic uint32_t ended_at, last_exit_at;
    _Atomic bool waits_to_be_asked;
    /* Of the program's threads: all, and those before the present run of them. Sequentially
     * consistent, so whoever sees an exit counted sees its time and the registry without it. */
    _Atomic uint32_t exits, old_exits;
    /* Set before its last pass. Relaxed, as for the alertness: a free that the pass has missed sees
     * this through a lock, and gives its memory back itself. */
    _Atomic bool is_leaving;
} reclaimer;

static struct own_thread thread = {
    .name = "ebb-reclaimer", .run = run, .wake = hurry, .is_wanted = is_wanted};

static bool is_allowed(void) {
    return option_is_on(OPTION_BACKGROUND) && !ebb_is_confined() &&
           (option(OPTION_BACKGROUND) != OPTION_AUTO ||
            !atomic_load_explicit(&reclaimer.waits_to_be_asked, memory_order_relaxed));
}

void ebb_reclaimer_wait_to_be_asked(void) {
    atomic_store_explicit(&reclaimer.waits_to_be_asked, true, memory_order_relaxed);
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

static void hurry(void) {
    ebb_reclaim_interrupt();
    sound_alarm();
}

void ebb_reclaimer_nudge(void) {
    if (LIKELY(atomic_load_explicit(&reclaimer.alertness, memory_order_relaxed) == ALERT))
        return;
    tally(COUNT_ATOMIC);
    if (atomic_exchange_explicit(&reclaimer.alertness, ALERT, memory_order_relaxed) == ASLEEP)
        sound_alarm();
}

/* Only the kernel knows of threads that have not used the heap. But it also counts those that are
 * ending, so all that began to end lately are taken off. */
static bool has_company(void) {
    const bool is_auto = option(OPTION_BACKGROUND) == OPTION_AUTO;
    if (!is_auto && !ebb_main_has_left())
        return true;
    const uint32_t exits = reclaimer.exits - reclaimer.old_exits;
    const size_t ending = is_recent(&reclaimer.last_exit_at, REST_MILLISECONDS) ? exits : 0;
    /* A process whose main thread has left is never alone again: the kernel still counts it. */
    const size_t fewest = ebb_main_has_left() ? 1 : 2;
    return !never_had_threads() &&
           (ebb_registry_threads() >= fewest || ebb_program_threads(0) >= fewest + ending);
}

static bool is_wanted(void) {
    const bool rests = option(OPTION_BACKGROUND) == OPTION_AUTO &&
                       is_recent(&reclaimer.ended_at, REST_MILLISECONDS);
    return is_allowed() && option_is_on(OPTION_DECAY) && !rests && has_company();
}

/* libc's signal for a change of ids must not bring a tick forward. */
static void pause_for(uint64_t milliseconds, uint32_t alarm) {
    uint64_t now = ebb_os_microseconds() / 1000;
    for (const uint64_t until = now + milliseconds;
         now < until && atomic_load_explicit(&reclaimer.alarm, memory_order_relaxed) == alarm;
         now = ebb_os_microseconds() / 1000)
        ebb_futex_wait(&reclaimer.alarm, alarm, until - now);
}

static void run(void) {
    const bool had_main = !ebb_main_has_left();
    bool pending = true;
    atomic_store_explicit(&reclaimer.is_leaving, false, memory_order_relaxed);
    for (bool waited = false;; waited = true) {
        const uint32_t alarm = atomic_load_explicit(&reclaimer.alarm, memory_order_acquire);
        /* When main leaves, it is started anew at once. */
        if (!is_allowed() || ebb_threads_are_barred() || (had_main && ebb_main_has_left()))
            return;
        if (!ebb_thread_carries_on(&thread, ebb_registry_threads()) || !has_company())
            break;
        if (waited) {
            atomic_store_explicit(&reclaimer.alertness, DROWSY, memory_order_relaxed);
            pending = ebb_reclaim_tick();
        }
        /* Threads that die without their hook, main among them, are found by the tick. And the
         * kernel may count threads that never end, such as an emulator's. */
        if ((!pending || ebb_main_has_left()) && ebb_registry_threads() == 0)
            return;
        uint32_t drowsy = DROWSY;
        const bool sleeps = !pending && atomic_compare_exchange_strong_explicit(
                                            &reclaimer.alertness, &drowsy, ASLEEP,
                                            memory_order_relaxed, memory_order_relaxed);
        pause_for(
            min_size(sleeps ? SIZE_MAX : ebb_reclaim_tick_interval(), ebb_thread_longest_wait()),
            alarm);
    }
    atomic_store_explicit(&reclaimer.is_leaving, true, memory_order_relaxed);
    ebb_clock_advance();
    set_stamp(&reclaimer.ended_at);
    /* What is free now would otherwise wait for the next call of a program that may make none. */
    if (ebb_retention_is_prompt())
        ebb_reclaim_settle();
}

void ebb_reclaimer_note_exit(void) {
    const uint32_t exits = reclaimer.exits;
    if (!is_recent(&reclaimer.last_exit_at, REST_MILLISECONDS))
        reclaimer.old_exits = exits;
    set_stamp(&reclaimer.last_exit_at);
    reclaimer.exits++;
    ebb_reclaimer_nudge();
    if (ebb_registry_threads() >= 2)
        return;
    /* A team that has worked without it leaves caches that pin what it has freed. */
    if (!ebb_thread_is_running(&thread) && ebb_retention_is_prompt() &&
        ebb_pages_idle_bytes() > ebb_retention_keep(true, false) +
                                     ebb_retention_margin(gauge(GAUGE_RESIDENT)) + MIN_HEAP_BYTES)
        ebb_reclaim_settle();
    /* Even if it does not run yet: another thread may be starting it. */
    ebb_thread_dismiss(&thread, has_company);
}

void ebb_reclaimer_step_aside(void) {
    ebb_thread_dismiss(&thread, NULL);
}

void ebb_reclaimer_consider(void) {
    /* Such a thread is ending, or ours. */
    if (!ebb_own_cache || ebb_loader_is_walked())
        return;
    ebb_threads_catch_up();
    if (ebb_thread_is_running(&thread) ||
        (option(OPTION_BACKGROUND) == OPTION_AUTO && gauge(GAUGE_RESIDENT) < MIN_HEAP_BYTES))
        return;
    if (is_wanted() && !ebb_thread_launch(&thread))
        set_stamp(&reclaimer.ended_at);
}

void ebb_reclaimer_reset_in_child(void) {
    atomic_store_explicit(&reclaimer.alertness, ALERT, memory_order_relaxed);
    atomic_store_explicit(&reclaimer.ended_at, 0, memory_order_relaxed);
    reclaimer.old_exits = reclaimer.exits;
}
