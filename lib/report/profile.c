#include "report/profile.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>

#include "base/bits.h"
#include "base/fault.h"
#include "base/lock.h"
#include "base/options.h"
#include "os/confinement.h"
#include "os/kernel.h"
#include "os/libc.h"
#include "report/outfile.h"
#include "report/pprof.h"
#include "report/stacks.h"

#define KERNEL_SIGSET_BYTES 8
#define KERNEL_NAME_BYTES 16

/* A new peak is this much above the last, so that a heap writes about 40 on its way to 1 GiB. */
#define PEAK_STEP_SHARE 10
#define MIN_PEAK_STEP (8 * MIB)

/* Both relaxed: each stands alone, and a stale value only shifts a few samples. */
static _Atomic size_t current_rate;
static _Atomic size_t latest_rate; /* not 0; for samples that were under way at a stop */

/* Both relaxed: they only choose which thread writes a profile. */
static _Atomic uint64_t written_peak;
/* The heap's own thread failed to write one. A thread of the program tries again, and says why. */
static _Atomic bool has_untold_error;

/* What the settings were at the last look. Guarded by the RANK_OPTIONS lock. */
static struct {
    bool on;
    bool lacks_file;
    uint64_t rate;
    uint64_t generation;
    int signal;
    struct sigaction displaced;
} applied;

/* The turn to write: 0, or the id of the process in which a thread has it, so that a child sees
 * through a turn that it inherited. The signal handler waits for it like any thread. That is safe
 * because its holder has every signal blocked, and waits for no lock. */
static _Atomic uint32_t turn;

/* Guarded by the turn. */
static struct {
    char pattern[PATH_MAX];   /* empty while `profile` is off */
    char directory[PATH_MAX]; /* that a relative pattern was given in */
    int told;                 /* the last error reported for the pattern, or 0 */
    uint64_t written;         /* profiles so far */
    struct outfile file;
    char buffer[8 * KIB];
} writer COLD_DATA;

void ebb_profiler_set_rate(size_t rate) {
    if (rate > 0)
        atomic_store_explicit(&latest_rate, rate, memory_order_relaxed);
    atomic_store_explicit(&current_rate, rate, memory_order_relaxed);
}

size_t ebb_profiler_rate(void) {
    return atomic_load_explicit(&current_rate, memory_order_relaxed);
}

static size_t sampling_rate(void) {
    const size_t rate = atomic_load_explicit(&latest_rate, memory_order_relaxed);
    return rate > 0 ? rate : option(OPTION_PROFILE_RATE);
}

uint64_t ebb_profiler_next_gap(uint64_t *random_state) {
    return ebb_sampling_gap(random_state, sampling_rate());
}

/* Masks and handlers go through libc, which knows its own signals and the way back from a handler,
 * and where a sanitizer sees them. Neither call allocates or is a cancellation point. */
static void take_turn(sigset_t *old_mask) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, old_mask);
    const uint32_t pid = (uint32_t)ebb_kernel_call(SYS_getpid, 0, 0, 0, 0, 0, 0);
    /* Acquire pairs with the release in end_turn. */
    while (atomic_exchange_explicit(&turn, pid, memory_order_acquire) == pid)
        ebb_futex_wait(&turn, pid, 0);
}

static void end_turn(const sigset_t *old_mask) {
    /* Release publishes `writer` to the next holder. */
    atomic_store_explicit(&turn, 0, memory_order_release);
    ebb_futex_wake(&turn);
    pthread_sigmask(SIG_SETMASK, old_mask, NULL);
}

/* A failed write raises a signal that would end the program once it is unblocked. */
static void discard_signal(uint32_t number) {
    const uint64_t set = bit(number - 1);
    const struct timespec no_wait = {0};
    ebb_kernel_call(SYS_rt_sigtimedwait, (long)&set, 0, (long)&no_wait, KERNEL_SIGSET_BYTES, 0, 0);
}

static struct edition next_edition(void) {
    struct timespec now = {0};
    ebb_kernel_call(SYS_clock_gettime, CLOCK_REALTIME, (long)&now, 0, 0, 0, 0);
    return (struct edition){writer.written + 1,
                            (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec};
}

static int write_file(const char *directory, const char *pattern) {
    const struct edition edition = next_edition();
    int error = ebb_outfile_open(&writer.file, &ebb_profile_kind, directory, pattern, edition);
    if (error == 0) {
        struct text text = text_to_file(writer.file.fd, writer.buffer, sizeof writer.buffer);
        ebb_pprof_encode(&text, sampling_rate(), edition.unix_nanoseconds, TRUE_ADDRESSES);
        ebb_text_finish(&text);
        if (text.error == EPIPE || text.error == EFBIG)
            discard_signal(text.error == EPIPE ? SIGPIPE : SIGXFSZ);
        error = ebb_outfile_close(&writer.file, text.error);
    }
    writer.written += error == 0;
    return error;
}

static void complain(int error) {
    for (char *at = writer.file.path; (at = strpbrk(at, "\r\n"));)
        *at = '?';
    ebb_complain("cannot write the profile '%s': %s", writer.file.path,
                 ebb_outfile_words(&writer.file, error));
}

/* A profile that nobody has just asked for does not repeat an error. */
enum occasion { ON_REQUEST, UNASKED, WITHOUT_STANDARD_ERROR };

static int write_profile(const char *path, enum occasion occasion) {
    sigset_t mask;
    int error = EINVAL;
    take_turn(&mask);
    const char *const pattern = path ? path : writer.pattern;
    if (pattern[0] != '\0') {
        error = write_file(path ? "" : writer.directory, pattern);
        const bool is_news = error != 0 && error != writer.told;
        if (occasion == WITHOUT_STANDARD_ERROR)
            atomic_store_explicit(&has_untold_error, is_news, memory_order_relaxed);
        else if (is_news || (error != 0 && occasion == ON_REQUEST))
            complain(error);
        if (occasion == UNASKED)
            writer.told = error;
    } else if (occasion == ON_REQUEST) {
        ebb_complain("cannot write a profile: no file is named; set profile=FILE");
    }
    end_turn(&mask);
    return error;
}

int ebb_profiler_write(const char *path) {
    return write_profile(path, ON_REQUEST);
}

void ebb_profiler_at_interval(void) {
    write_profile(NULL, WITHOUT_STANDARD_ERROR);
}

void ebb_profiler_at_exit(void) {
    if (option_is_on(OPTION_PROFILE))
        write_profile(NULL, UNASKED);
}

void ebb_profiler_encode(struct text *output) {
    sigset_t mask;
    take_turn(&mask);
    ebb_pprof_encode(output, sampling_rate(), next_edition().unix_nanoseconds, MOVED_ADDRESSES);
    end_turn(&mask);
}

/* True for the one thread that finds the sampled blocks a step above their last peak. */
static bool claim_peak(void) {
    const uint64_t live = ebb_stacks_live_bytes();
    uint64_t peak = atomic_load_explicit(&written_peak, memory_order_relaxed);
    return live >= peak + max_size(peak / PEAK_STEP_SHARE, MIN_PEAK_STEP) &&
           atomic_compare_exchange_strong_explicit(&written_peak, &peak, live, memory_order_relaxed,
                                                   memory_order_relaxed);
}

static bool claim_untold_error(void) {
    return atomic_load_explicit(&has_untold_error, memory_order_relaxed) &&
           atomic_exchange_explicit(&has_untold_error, false, memory_order_relaxed);
}

struct sample *ebb_profiler_record(size_t size, const void *caller, const char *heap) {
    if (!ebb_image_list_is_ready())
        return NULL;
    const int saved_errno = errno;
    struct trace trace;
    ebb_backtrace(&trace, caller);
    /* Asked each time, since any thread can rename another. */
    char thread[KERNEL_NAME_BYTES] = "";
    if (!ebb_is_confined())
        ebb_kernel_call(SYS_prctl, PR_GET_NAME, (long)thread, 0, 0, 0, 0);
    const struct origin origin = {{[OWNER_THREAD] = thread, [OWNER_HEAP] = heap}, size};
    struct sample *const sample =
        ebb_stacks_add(&trace, &origin, ebb_sampling_weight(size, sampling_rate()));
    /* By this thread, so that the file is there before the block is touched, which may be what
     * gets the process killed. Not in the midst of a fork, whose child would inherit the draft. */
    if (option_is_on(OPTION_PROFILE) && !ebb_holding_all_locks &&
        ((option_is_on(OPTION_PROFILE_PEAK) && claim_peak()) || claim_untold_error()))
        write_profile(NULL, UNASKED);
    errno = saved_errno;
    return sample;
}

void ebb_profiler_forget(struct sample *sample) {
    if (sample)
        ebb_stacks_remove(sample);
}

/* Writing here, rather than leaving word for a later call, serves a process that is idle or
 * stuck. It takes none of the heap's locks. */
static void on_signal(int number) {
    (void)number;
    ebb_profiler_write(NULL);
}

static void remember_path(void) {
    sigset_t mask;
    take_turn(&mask);
    const char *const pattern = ebb_option_profile_path();
    memcpy(writer.pattern, pattern, strlen(pattern) + 1);
    if (pattern[0] == '/' || pattern[0] == '\0')
        writer.directory[0] = '\0';
    else
        ebb_working_directory(writer.directory);
    /* At exit, days may have been lost, and standard error is often closed. */
    writer.told = pattern[0] != '\0' ? ebb_outfile_check(&writer.file, &ebb_profile_kind,
                                                         writer.directory, pattern, next_edition())
                                     : 0;
    if (writer.told != 0)
        complain(writer.told);
    atomic_store_explicit(&written_peak, 0, memory_order_relaxed);
    end_turn(&mask);
}

static void move_handler(int number) {
    struct sigaction action = {0};
    /* If the program has taken the signal over since, it keeps it. */
    if (applied.signal != 0 && sigaction(applied.signal, NULL, &action) == 0 &&
        action.sa_handler == on_signal)
        sigaction(applied.signal, &applied.displaced, NULL);
    applied.signal = number;
    /* Runtimes with small stacks, such as Go's, insist on SA_ONSTACK. */
    action = (struct sigaction){.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_ONSTACK};
    if (number != 0 && sigaction(number, &action, &applied.displaced) != 0)
        ebb_complain("cannot catch signal %d for profile_signal: %s", number,
                     ebb_error_words(errno));
}

void ebb_profiler_apply_options(void) {
    const int saved_errno = errno;
    const bool on = option_is_on(OPTION_PROFILE);
    const uint64_t rate = option(OPTION_PROFILE_RATE);
    const uint64_t generation = ebb_option_profile_generation();
    const int number = option_is_on(OPTION_PROFILE_SIGNAL) ? (int)option(OPTION_PROFILE_SIGNAL) : 0;
    if (on != applied.on || generation != applied.generation)
        remember_path();
    if (on != applied.on)
        ebb_profiler_set_rate(on ? rate : 0);
    else if (rate != applied.rate && ebb_profiler_rate() > 0)
        ebb_profiler_set_rate(rate);
    if (number != applied.signal)
        move_handler(number);
    const bool lacks_file =
        ebb_option_profile_path()[0] == '\0' &&
        (option_is_on(OPTION_PROFILE_INTERVAL) || option_is_on(OPTION_PROFILE_PEAK));
    if (lacks_file && !applied.lacks_file)
        ebb_complain("profile_interval and profile_peak write nothing until profile=FILE is set");
    applied.lacks_file = lacks_file;
    applied.on = on;
    applied.rate = rate;
    applied.generation = generation;
    errno = saved_errno;
}

void ebb_profiler_lock(void) {
    ebb_stacks_lock();
}

void ebb_profiler_unlock(bool in_child) {
    /* In a new pid namespace, a child can have its parent's id. Relaxed: it has one thread. */
    if (in_child)
        atomic_store_explicit(&turn, 0, memory_order_relaxed);
    ebb_stacks_unlock();
}
