#include "commands.h"

#include <errno.h>
#include <locale.h>
#include <stdlib.h>
#include <unistd.h>

#include "excuses.h"
#include "figures.h"
#include "output.h"
#include "save.h"

/* A process has no socket for a moment while it starts or changes its user. */
#define SEARCHES 4
#define SEARCH_PAUSE_MICROSECONDS 100000

struct reply ask_quietly(const struct invocation *invocation, const char *request) {
    const pid_t pid = pid_in_id(invocation->id);
    struct connection connection = connect_by_id(&invocation->places, invocation->id);
    for (int tries = 1; tries < SEARCHES && connection.error == ENOENT && state_of_process(pid);
         tries++) {
        join_network_of(pid);
        usleep(tries > 1 ? SEARCH_PAUSE_MICROSECONDS : 0);
        connection = connect_by_id(&invocation->places, invocation->id);
    }
    const char state = state_of_process(connection.pid);
    /* A stopped process would carry the request out when it is continued. */
    if (state == 'T') {
        close(connection.fd);
        connection = (struct connection){.fd = -1, .error = EAGAIN};
    }
    return ask(connection, request, PATIENCE_MILLISECONDS);
}

struct reply ask_process(const struct invocation *invocation, const char *request) {
    const struct reply reply = ask_quietly(invocation, request);
    if (reply.outcome != ANSWERED && reply.error != EINTR)
        explain(stderr, "ebb-ctl: ", invocation->id, &reply);
    return reply;
}

bool ask_for_figures(const struct invocation *invocation, struct snapshot *figures) {
    struct reply reply = ask_quietly(invocation, FIGURES_REQUEST);
    const bool good = read_figures(&reply, figures);
    if (!good)
        explain(stderr, "ebb-ctl: ", invocation->id, &reply);
    free(reply.body);
    return good;
}

static int finish(struct reply *reply) {
    free(reply->body);
    return reply->outcome == ANSWERED ? EXIT_SUCCESS : EXIT_FAILURE;
}

int run_list(const struct invocation *invocation) {
    struct replies replies = ask_all(&invocation->places, FIGURES_REQUEST);
    size_t denied = 0;
    printf("%8s %11s %11s %11s  %s\n", "PID", "LIVE", "HEAP", "RESIDENT", "NAME");
    for (struct reply *reply = replies.items; reply < replies.items + replies.count; reply++) {
        denied += reply->outcome == DENIED;
        if (reply->outcome == DENIED)
            continue;
        struct snapshot figures;
        const bool has_figures = read_figures(reply, &figures);
        printf("%8s %11s %11s %11s  ", reply->id,
               size_text(has_figures ? figure(figures.heap.totals.live_bytes) : -1).text,
               size_text(has_figures ? figure(figures.heap.totals.resident_bytes) : -1).text,
               size_text(has_figures ? figure(figures.process.process_resident_bytes) : -1).text);
        if (has_figures)
            put_safely(stdout, reply->name, strlen(reply->name), IN_A_LINE);
        puts(has_figures                     ? ""
             : reply->error == OTHER_RELEASE ? "(another release)"
                                             : "(no answer)");
    }
    fflush(stdout);
    if (denied > 0)
        warn_user("not shown: %zu of other users; root sees all", denied);
    else if (replies.count == 0)
        warn_user("no process has a control socket here; start one under 'ebb-run --control'");
    replies_free(&replies);
    return EXIT_SUCCESS;
}

int run_stats(const struct invocation *invocation) {
    char request[32];
    snprintf(request, sizeof request, "stats %s", invocation->format);
    struct reply reply = ask_process(invocation, request);
    const bool is_metrics = strcmp(invocation->format, "prometheus") == 0;
    /* That format is in UTF-8 whatever the locale. */
    if (is_metrics)
        setlocale(LC_CTYPE, "C.UTF-8");
    if (reply.outcome == ANSWERED)
        put_safely(stdout, reply.body, reply.length, is_metrics ? AS_METRICS : AS_LINES);
    return finish(&reply);
}

int run_trim(const struct invocation *invocation) {
    struct reply reply = ask_process(invocation, "trim");
    if (reply.outcome == ANSWERED) {
        const unsigned long long bytes = strtoull(reply.body, NULL, 10);
        printf("%llu bytes given back (%s)\n", bytes, size_text((double)bytes).text);
    }
    return finish(&reply);
}

int run_set(const struct invocation *invocation) {
    char request[MAX_REQUEST_BYTES - (sizeof RELEASE_MARK - 1)];
    const char *const verb = invocation->forces ? "force" : "set";
    size_t used = (size_t)snprintf(request, sizeof request, "%s", verb);
    /* Words are joined as the shell parted them, so `limit = 1 G` needs no quotes. */
    for (char *const *word = invocation->words; *word && used < sizeof request; word++)
        used += (size_t)snprintf(request + used, sizeof request - used, " %s", *word);
    if (used >= sizeof request) {
        warn_user("the settings may have %zu bytes at most",
                  sizeof request - strlen(verb) - sizeof " ");
        return EXIT_USAGE;
    }
    struct reply reply = ask_process(invocation, request);
    if (reply.outcome == ANSWERED)
        explain(stderr, "ebb-ctl: ", invocation->id, &reply);
    return finish(&reply);
}

int run_profile(const struct invocation *invocation) {
    const char *const path = invocation->words[0];
    if (strcmp(path, "-") == 0 && isatty(STDOUT_FILENO)) {
        warn_user("a profile is not for a terminal; name a file or use a pipe");
        return EXIT_USAGE;
    }
    struct reply reply = ask_process(invocation, "profile");
    if (reply.outcome == ANSWERED && !save(path, &ebb_profile_kind, reply.body, reply.length))
        reply.outcome = FAILED;
    return finish(&reply);
}
