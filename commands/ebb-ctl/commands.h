/* The commands. Each returns the exit status. */
#ifndef EBB_CTL_COMMANDS_H
#define EBB_CTL_COMMANDS_H

#include "stacks.h"
#include "talk.h"

/* Trimming many gigabytes takes seconds. */
#define PATIENCE_MILLISECONDS 30000

#define DEFAULT_ADDRESS "127.0.0.1:9737"

struct snapshot;

struct invocation {
    struct places places;
    const char *id;     /* for top, flame and explain, a file's name unless it is an id */
    char *const *words; /* those after the id, up to a NULL */
    const char *format;
    const char *address;
    int64_t interval; /* milliseconds */
    int64_t duration; /* milliseconds */
    long count;       /* of samples or functions; 0 if none was given */
    const char *base; /* or NULL */
    struct outlook outlook;
    bool folds, forces;
};

/* Asks the invocation's process, and says nothing. */
struct reply ask_quietly(const struct invocation *invocation, const char *request);

/* As that, but unless it answers, this says why on standard error. */
struct reply ask_process(const struct invocation *invocation, const char *request);

/* The same, for its statistics. */
bool ask_for_figures(const struct invocation *invocation, struct snapshot *figures);

int run_list(const struct invocation *invocation);
int run_stats(const struct invocation *invocation);
int run_trim(const struct invocation *invocation);
int run_set(const struct invocation *invocation);
int run_profile(const struct invocation *invocation);
int run_watch(const struct invocation *invocation);
int run_top(const struct invocation *invocation);
int run_leaks(const struct invocation *invocation);
int run_flame(const struct invocation *invocation);
int run_explain(const struct invocation *invocation);
int run_export(const struct invocation *invocation);

#endif
