#include "allocators.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../ebb-run/environment.h"
#include "job.h"
#include "progress.h"

#define OURS "ebbmalloc"
#define PROBE_SECONDS 30
#define PROBE_MARK "malloc is in "
#define NAME_LETTERS 40

/* The C library is preloaded like the others, since a program may be linked to another malloc. */
#ifdef __GLIBC__
#define LIBC_NAME "glibc"
#define LIBC_FILE "libc.so.6"
#else
#define LIBC_NAME "musl"
#define LIBC_FILE "libc.so"
#endif

/* The loader looks for these. Of two with one name, the first that it finds counts. */
static const struct {
    const char *name, *file;
} known[] = {
    {LIBC_NAME, LIBC_FILE},           {OURS, NULL},
    {"jemalloc", "libjemalloc.so.2"}, {"tcmalloc", "libtcmalloc_minimal.so.4"},
    {"tcmalloc", "libtcmalloc.so.4"}, {"mimalloc", "libmimalloc.so.3"},
    {"mimalloc", "libmimalloc.so.2"}, {"snmalloc", "libsnmallocshim.so"},
};
#define KNOWN_COUNT (sizeof known / sizeof *known)

void answer_probe(void) {
    Dl_info found;
    /* Not by exit, where an allocator may print statistics that would bury the answer. */
    _exit(dladdr(dlsym(RTLD_DEFAULT, "malloc"), &found) == 0 ||
          dprintf(STDOUT_FILENO, PROBE_MARK "%s\n", found.dli_fname) < 0);
}

/* Sets the allocator's file and returns NULL, or returns a new string that says why not. */
static char *probe(struct allocator *allocator) {
    char self[] = "/proc/self/exe", flag[] = PROBE_FLAG;
    struct job job;
    job_start(&job, &(struct launch){.words = (char *[]){self, flag, NULL},
                                     .preload = allocator->preload});
    job_await_exit(&job, now() + PROBE_SECONDS);
    job_end(&job);
    char *const failure = job_failure(&job, "a program on it");
    char *const answer = strstr(job.account.tail, PROBE_MARK);
    if (failure || !answer)
        return failure ? failure : format_string("a program on it did not answer");
    const bool was_refused = strstr(job.account.tail, "cannot be preloaded");
    answer[strcspn(answer, "\n")] = '\0';
    const char *const file = answer + strlen(PROBE_MARK);
    Dl_info libc;
    if (dladdr(dlsym(RTLD_DEFAULT, "getpid"), &libc) && strcmp(libc.dli_fname, file) == 0 &&
        !strstr(allocator->preload, LIBC_FILE))
        return format_string("%s", was_refused ? "the loader cannot find or load it"
                                               : "it does not replace malloc");
    allocator->file = realpath(file, NULL);
    return allocator->file ? NULL : format_string("%s: %s", file, strerror(errno));
}

/* Ours is preloaded just as ebb-run does it. */
static const char *our_preload(void) {
    if (EBB_HAS_BRIDGE)
        preload(EBB_BRIDGE);
    preload(EBB_LIBRARY);
    const char *const list = format_string("%s", getenv("LD_PRELOAD"));
    unsetenv("LD_PRELOAD");
    return list;
}

static void require(struct allocator *allocator) {
    const char *const failure = probe(allocator);
    if (failure)
        give_up("cannot use %s: %s", printable(allocator->preload), printable(failure));
}

static bool is_known(const char *name) {
    for (size_t i = 0; i < KNOWN_COUNT; i++)
        if (strcmp(known[i].name, name) == 0)
            return true;
    return false;
}

static bool find_installed(const char *name, struct allocator *allocator) {
    if (strcmp(name, OURS) == 0) {
        allocator->preload = our_preload();
        require(allocator);
        return true;
    }
    for (size_t i = 0; i < KNOWN_COUNT; i++) {
        if (strcmp(known[i].name, name) != 0)
            continue;
        allocator->preload = known[i].file;
        char *const failure = probe(allocator);
        if (!failure)
            return true;
        free(failure);
    }
    return false;
}

static struct allocator *named(struct plan *plan, const char *name) {
    for (size_t i = 0; i < plan->count; i++)
        if (strcmp(plan->allocators[i].name, name) == 0)
            return &plan->allocators[i];
    return NULL;
}

static void add(struct plan *plan, struct allocator allocator) {
    if (named(plan, allocator.name))
        give_up("two allocators are called '%s'; name one with --with NAME=LIBRARY",
                allocator.name);
    if (plan->count == MOST_ALLOCATORS)
        give_up("at most %d allocators can be compared", MOST_ALLOCATORS);
    plan->allocators[plan->count++] = allocator;
}

/* /opt/libfoo.so.2 is foo. A file must not pass for an installed allocator, nor for another file.
 */
static const char *name_for(struct plan *given, const char *library) {
    const char *const slash = strrchr(library, '/');
    const char *stem = slash ? slash + 1 : library;
    stem += strncmp(stem, "lib", strlen("lib")) == 0 ? strlen("lib") : 0;
    char *const whole = printable(stem);
    const int length = (int)strcspn(whole, ".,:");
    char *name = format_string("%.*s", length, whole);
    struct allocator other = {.name = NULL};
    for (int number = 2; !*name || named(given, name) || find_installed(name, &other); number++) {
        free(name);
        name = format_string("%.*s#%d", length, whole, number);
    }
    free(whole);
    return name;
}

static void add_given(struct plan *given, const char *text) {
    const size_t length = strcspn(text, "=/");
    const bool has_name = text[length] == '=';
    const char *const library = has_name ? text + length + 1 : text;
    if (!*library ||
        (has_name && (length == 0 || length > NAME_LETTERS || strcspn(text, ",:") < length)))
        give_up("--with takes LIBRARY or NAME=LIBRARY, with a name of up to %d letters and no ',' "
                "or ':'; not '%s'",
                NAME_LETTERS, printable(text));
    char *const name = format_string("%.*s", (int)length, text);
    struct allocator allocator = {.name = has_name || is_known(library) ? printable(name)
                                                                        : name_for(given, library)};
    free(name);
    if (is_known(library)) {
        if (!find_installed(library, &allocator))
            give_up("%s is not installed; give the path of its library", library);
    } else {
        /* The command may change its directory. */
        const bool is_file = strchr(library, '/') || access(library, F_OK) == 0;
        allocator.preload = is_file ? realpath(library, NULL) : library;
        if (!allocator.preload)
            give_up("cannot use %s: %s", printable(library), strerror(errno));
        if (strpbrk(allocator.preload, " :$"))
            give_up("cannot use %s: the loader takes no path with a space, ':' or '$'",
                    printable(allocator.preload));
        require(&allocator);
    }
    add(given, allocator);
}

/* Returns whether there is such an allocator. */
static bool add_by_name(struct plan *plan, struct plan *given, const char *name) {
    const struct allocator *const found = named(given, name);
    struct allocator allocator = found ? *found : (struct allocator){.name = name};
    if (!found && !find_installed(name, &allocator))
        return false;
    add(plan, allocator);
    return true;
}

static void add_variable(struct plan *plan, const char *text) {
    const size_t length = strcspn(text, ":");
    const char *const setting = text + length + (text[length] != '\0');
    if (!strchr(setting, '=') || setting[0] == '=')
        give_up("--env takes NAME:VARIABLE=VALUE, not '%s'", printable(text));
    if (strncmp(setting, "LD_PRELOAD=", strlen("LD_PRELOAD=")) == 0)
        give_up("--env cannot set LD_PRELOAD; use --with");
    char *const name = format_string("%.*s", (int)length, text);
    struct allocator *const allocator = named(plan, name);
    if (!allocator)
        give_up("--env: no allocator in this comparison is called '%s'", printable(name));
    free(name);
    size_t count = 0;
    while (allocator->variables[count])
        count++;
    if (count == MOST_VARIABLES)
        give_up("--env can give an allocator at most %d variables", MOST_VARIABLES);
    allocator->variables[count] = format_string("%s", setting);
}

void choose_allocators(struct plan *plan, const struct choices *choices) {
    static struct plan given;
    static char *names;
    unsetenv("LD_PRELOAD");
    for (size_t i = 0; i < choices->with_count; i++)
        add_given(&given, choices->with[i]);
    if (choices->only) {
        names = printable(choices->only);
        for (char *rest = names, *name; (name = strsep(&rest, ","));)
            if (!add_by_name(plan, &given, name))
                give_up("--only: '%s' is neither installed nor given by --with", name);
    } else {
        for (size_t i = 0; i < KNOWN_COUNT; i++)
            if (i == 0 || strcmp(known[i].name, known[i - 1].name) != 0)
                add_by_name(plan, &given, known[i].name);
        for (size_t i = 0; i < given.count; i++)
            if (!is_known(given.allocators[i].name))
                add(plan, given.allocators[i]);
    }
    for (size_t i = 0; i < choices->variable_count; i++)
        add_variable(plan, choices->variables[i]);
}
