/* ebb-ctl leaks: samples a process for a while, and leaves its settings as they were. */
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "base/bits.h"
#include "growth.h"
#include "load.h"
#include "output.h"

/* The rate follows the process's pace, so that a quiet one gives enough samples and a busy one
 * spends little time on them. */
#define SAMPLES_PER_SECOND 8000
#define FIRST_RATE (64.0 * KIB)
#define FINEST_RATE (4.0 * KIB)
#define COARSEST_RATE (4.0 * MIB)

#define RATE_OPTION ",profile_rate="

struct session {
    const struct invocation *invocation;
    char undo[64];   /* the request that puts the settings back, or empty if they are untouched */
    double rate;     /* in force */
    double coarsest; /* a profiler that was on gets no fewer samples than it did */
    sigset_t endings;
    struct record record;
};

static bool tell(const struct session *session, const char *request) {
    struct reply reply = ask_process(session->invocation, request);
    free(reply.body);
    return reply.outcome == ANSWERED;
}

static bool set_rate(struct session *session, double rate, const char *more) {
    char request[64];
    snprintf(request, sizeof request, "set profile_rate=%.0f%s", rate, more);
    session->rate = rate;
    if (session->record.rate == 0 || rate < session->record.rate)
        session->record.rate = rate;
    return tell(session, request);
}

/* The profiler's usual rate is too coarse for a slow leak, so this is for one that is on, too. */
static bool start_sampling(struct session *session) {
    static const char off[] = ",profile=off";
    struct snapshot figures;
    if (!ask_for_figures(session->invocation, &figures))
        return false;
    const uint64_t running = figures.process.sampling_rate_bytes;
    if (running > 0) {
        snprintf(session->undo, sizeof session->undo, "set profile_rate=%" PRIu64, running);
        session->coarsest = (double)running;
        return set_rate(session, session->coarsest < FIRST_RATE ? session->coarsest : FIRST_RATE,
                        "");
    }
    /* The last, since a path before it may hold any text. */
    const char *setting = NULL;
    for (const char *at = figures.options; (at = strstr(at, RATE_OPTION)); at++)
        setting = at;
    if (!setting || (size_t)(setting - figures.options) < strlen(off) ||
        strncmp(setting - strlen(off), off, strlen(off)) != 0) {
        warn_user("the program has stopped its profiler, so no new stack can be named");
        session->record.rate = COARSEST_RATE;
        return true;
    }
    const char *const rate = setting + strlen(RATE_OPTION);
    snprintf(session->undo, sizeof session->undo, "set profile=off" RATE_OPTION "%.*s",
             (int)min_size(strspn(rate, "0123456789KMGT"), 20), rate);
    session->coarsest = COARSEST_RATE;
    return set_rate(session, FIRST_RATE, ",profile=on");
}

/* A block gives one sample at most, however large it is. */
static double samples_at(double rate, const struct amount now[BANDS],
                         const struct amount before[BANDS]) {
    double samples = 0;
    for (size_t band = 0; band < BANDS; band++) {
        const double blocks = now[band].blocks - before[band].blocks;
        const double hits = (now[band].bytes - before[band].bytes) / rate;
        samples += hits < blocks ? hits : blocks;
    }
    return samples;
}

static bool follow_pace(struct session *session, const struct amount before[BANDS],
                        double seconds) {
    double rate = FINEST_RATE;
    while (rate < session->coarsest && samples_at(rate, session->record.stacks.allocated, before) >
                                           SAMPLES_PER_SECOND * seconds)
        rate *= 2;
    rate = rate < session->coarsest ? rate : session->coarsest;
    return !session->undo[0] || rate == session->rate || set_rate(session, rate, "");
}

static bool look(struct session *session) {
    struct record *const record = &session->record;
    struct stacks *const stacks = &record->stacks;
    struct look *const now = &record->looks[record->count];
    struct snapshot figures;
    if (!ask_for_figures(session->invocation, &figures))
        return false;
    now->seconds = (double)milliseconds() / 1000;
    struct amount before[BANDS];
    memcpy(before, stacks->allocated, sizeof before);
    for (size_t i = 0; i < stacks->count; i++)
        stacks->items[i].amount.bytes = stacks->items[i].amount.blocks = stacks->items[i].heaviest =
            0;
    if (!load_process(stacks, session->invocation))
        return false;
    double parts[PART_COUNT];
    read_parts(&figures, parts);
    for (enum part part = 0; part < PART_COUNT; part++)
        record->parts[part].values[record->parts[part].count++] = parts[part];
    read_classes(&figures, &now->classes);
    now->stack_count = stacks->count;
    now->stack_bytes = needed(calloc(stacks->count + 1, sizeof(double)));
    for (size_t i = 0; i < stacks->count; i++)
        now->stack_bytes[i] = stacks->items[i].amount.bytes;
    return record->count++ == 0 || follow_pace(session, before, now->seconds - now[-1].seconds);
}

/* A terminal gets one line that changes, and a log only the first. */
static void show_progress(const struct session *session) {
    const struct record *const record = &session->record;
    const struct look *const now = &record->looks[record->count - 1];
    const double *const live = record->parts[LIVE].values;
    const double seconds = (double)session->invocation->duration / 1000;
    if (isatty(STDERR_FILENO))
        fprintf(stderr, "\rWatching for %.0f of %.0f s: %s live %s. Ctrl-C ends early.\033[K",
                now->seconds - record->looks->seconds, seconds,
                size_text(live[record->count - 1]).text,
                change_text(live[record->count - 1] - live[0]).text);
    else if (record->count == 1)
        warn_user("watching process %s for %.0f s", session->invocation->id, seconds);
}

/* Returns false if the process was lost. */
static bool watch(struct session *session) {
    const int64_t start = milliseconds();
    for (int64_t turn = 1; look(session); turn++) {
        show_progress(session);
        const int64_t left =
            start + session->invocation->duration * turn / (MAX_LOOKS - 1) - milliseconds();
        const int64_t pause = left > 1 ? left : 1;
        const bool ends =
            turn == MAX_LOOKS ||
            sigtimedwait(&session->endings, NULL,
                         &(struct timespec){pause / 1000, pause % 1000 * 1000000}) > 0;
        if (isatty(STDERR_FILENO))
            fputs("\r\033[K", stderr);
        if (ends)
            return true;
    }
    return false;
}

int run_leaks(const struct invocation *invocation) {
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGPIPE};
    static struct session session;
    session.invocation = invocation;
    session.record.stacks.outlook =
        (struct outlook){.parting = BY_SIZE, .keeps_wrappers = invocation->outlook.keeps_wrappers};
    /* They are taken between looks, so that none keeps the settings from being put back. */
    sigemptyset(&session.endings);
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaddset(&session.endings, signals[i]);
    sigprocmask(SIG_BLOCK, &session.endings, NULL);
    bool good = start_sampling(&session) && watch(&session);
    if (session.undo[0] && !tell(&session, session.undo)) {
        warn_user("if its settings are still changed, put them back with: ebb-ctl set %s %s",
                  invocation->id, session.undo + strlen("set "));
        good = false;
    }
    if (session.record.count >= MIN_LOOKS)
        report_growth(&session.record);
    else if (good)
        warn_user("that was too short to tell anything");
    for (size_t i = 0; i < session.record.count; i++)
        free(session.record.looks[i].stack_bytes);
    stacks_free(&session.record.stacks);
    return good && session.record.count >= MIN_LOOKS ? EXIT_SUCCESS : EXIT_FAILURE;
}
