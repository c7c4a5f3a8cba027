/* ebb-ctl leaks: samples a process for a while, and leaves its settings as they were. */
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
#define SAMPLES_PER_SECOND 4000
#define FIRST_RATE (64.0 * KIB)
#define FINEST_RATE (4.0 * KIB)
#define COARSEST_RATE (4.0 * MIB)

#define RATE_OPTION ",profile_rate="

struct session {
    const struct invocation *invocation;
    char undo[64]; /* the request that puts the settings back, or empty if they are untouched */
    double rate;   /* that it has set */
    sigset_t endings;
    struct record record;
};

static bool tell(const struct session *session, const char *request) {
    struct reply reply = ask_process(session->invocation, request);
    free(reply.body);
    return reply.outcome == ANSWERED;
}

static bool set_rate(struct session *session, double rate) {
    char request[64];
    snprintf(request, sizeof request, "set profile_rate=%.0f,profile=on", rate);
    session->rate = rate;
    if (session->record.finest_rate == 0 || rate < session->record.finest_rate)
        session->record.finest_rate = rate;
    return tell(session, request);
}

static bool start_sampling(struct session *session) {
    static const char off[] = ",profile=off";
    struct reply reply = ask_process(session->invocation, METRICS_REQUEST);
    /* The last, since a path before it may hold any text. */
    const char *setting = NULL;
    for (const char *at = reply.body; at && (at = strstr(at, RATE_OPTION)); at++)
        setting = at;
    /* The settings do not show ebb_profile_start, and the first libraries lack the metric. */
    const bool is_off = setting && (size_t)(setting - reply.body) >= strlen(off) &&
                        strncmp(setting - strlen(off), off, strlen(off)) == 0 &&
                        metric(&reply, "sampling_rate_bytes") <= 0;
    if (is_off) {
        const char *const rate = setting + strlen(RATE_OPTION);
        snprintf(session->undo, sizeof session->undo, "set profile=off" RATE_OPTION "%.*s",
                 (int)min_size(strspn(rate, "0123456789KMGT"), 20), rate);
    }
    free(reply.body);
    return reply.outcome == ANSWERED && (!is_off || set_rate(session, FIRST_RATE));
}

static bool follow_pace(struct session *session, double bytes_per_second) {
    double rate = bytes_per_second / SAMPLES_PER_SECOND;
    rate = rate < FINEST_RATE ? FINEST_RATE : rate > COARSEST_RATE ? COARSEST_RATE : rate;
    return !session->undo[0] || (rate < 2 * session->rate && 2 * rate > session->rate) ||
           set_rate(session, rate);
}

static bool look(struct session *session) {
    struct record *const record = &session->record;
    struct stacks *const stacks = &record->stacks;
    struct look *const now = &record->looks[record->count];
    struct reply reply = ask_process(session->invocation, METRICS_REQUEST);
    if (reply.outcome == ANSWERED) {
        read_parts(&reply, now->parts);
        read_classes(&reply, &now->classes);
    }
    free(reply.body);
    now->seconds = (double)milliseconds() / 1000;
    const double allocated = stacks->allocated_bytes;
    for (size_t i = 0; reply.outcome == ANSWERED && i < stacks->count; i++)
        stacks->items[i].bytes = stacks->items[i].blocks = stacks->items[i].heaviest = 0;
    if (reply.outcome != ANSWERED || !load_process(stacks, session->invocation))
        return false;
    now->stack_count = stacks->count;
    now->stack_bytes = needed(calloc(stacks->count + 1, sizeof(double)));
    for (size_t i = 0; i < stacks->count; i++)
        now->stack_bytes[i] = stacks->items[i].bytes;
    if (!session->undo[0])
        record->finest_rate = (double)stacks->rate;
    return record->count++ == 0 || follow_pace(session, (stacks->allocated_bytes - allocated) /
                                                            (now->seconds - now[-1].seconds));
}

/* A terminal gets one line that changes, and a log only the first. */
static void show_progress(const struct session *session) {
    const struct record *const record = &session->record;
    const struct look *const now = &record->looks[record->count - 1];
    const double seconds = (double)session->invocation->duration / 1000;
    if (isatty(STDERR_FILENO))
        fprintf(stderr, "\rWatching for %.0f of %.0f s: %s live %s. Ctrl-C ends early.\033[K",
                now->seconds - record->looks->seconds, seconds, size_text(now->parts[LIVE]).text,
                change_text(now->parts[LIVE] - record->looks->parts[LIVE]).text);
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
    session.record.stacks.keeps_wrappers = invocation->keeps_wrappers;
    /* They are taken between looks, so that none keeps the settings from being put back. */
    sigemptyset(&session.endings);
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaddset(&session.endings, signals[i]);
    sigprocmask(SIG_BLOCK, &session.endings, NULL);
    bool good = start_sampling(&session) && watch(&session);
    if (session.undo[0] && !tell(&session, session.undo)) {
        warn_user("if it is still sampling, stop that with: ebb-ctl set %s %s", invocation->id,
                  session.undo + strlen("set "));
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
