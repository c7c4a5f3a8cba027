#include "arguments.h"

#include <errno.h>
#include <getopt.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "progress.h"
#include "release.h"

#define DEFAULT_SETTLING "5,15" /* before and after the ten seconds that jemalloc waits */
#define LONGEST_SECONDS 1e6

static const char help[] =
    "Usage: ebb-compare [OPTION]... [--] COMMAND [ARGUMENT]...\n"
    "Compare COMMAND's time and memory on the C library's malloc, on ebbmalloc, and on\n"
    "the other allocators that are installed. COMMAND is run many times.\n"
    "\n"
    "  --with [NAME=]LIBRARY  add an allocator, or replace the one of that name\n"
    "  --only NAME,...        compare only these; ratios are over the first\n"
    "  --env NAME:VAR=VALUE   set a variable for one allocator\n"
    "  --rounds N             runs on each allocator; by default, about 20 s in all\n"
    "  --turns                start a copy for each allocator, and let them take short\n"
    "                         turns; the default unless COMMAND sleeps or writes\n"
    "  --serial               run one copy after another\n"
    "  --no-warm-up           leave out the first run, which finds that out\n"
    "  --scratch              run each copy in an empty folder of its own\n"
    "  --input FILE           COMMAND's standard input\n"
    "  --prepare LINE         a shell command before each run; it is not timed\n"
    "  --check LINE           the same after each run, which fails if this does\n"
    "  --timeout SECONDS      fail a run that takes longer\n"
    "  --no-huge-pages        deny COMMAND transparent huge pages\n"
    "  --json                 print the results as JSON, with every run's figures\n"
    "  --quiet                show no progress\n"
    "  --help, --version      print this, or the version, and exit\n"
    "\n"
    "For a server:\n"
    "  --load LINE            a shell command that gives it a fixed amount of work\n"
    "  --ready LINE           one that succeeds once it answers; without this, the\n"
    "                         load starts when the server falls idle\n"
    "  --settle SECONDS,...   when to read its memory after the load (" DEFAULT_SETTLING ")\n"
    "\n"
    "The exit status is 1 if a run failed or the preload did not take, and 125 if\n"
    "ebb-compare itself failed.\n";

static const struct option flags[] = {
    {"with", required_argument, NULL, 'w'},
    {"only", required_argument, NULL, 'o'},
    {"env", required_argument, NULL, 'e'},
    {"rounds", required_argument, NULL, 'r'},
    {"turns", no_argument, NULL, 'T'},
    {"serial", no_argument, NULL, 'S'},
    {"no-warm-up", no_argument, NULL, 'W'},
    {"scratch", no_argument, NULL, 'd'},
    {"input", required_argument, NULL, 'i'},
    {"prepare", required_argument, NULL, 'p'},
    {"check", required_argument, NULL, 'c'},
    {"timeout", required_argument, NULL, 't'},
    {"no-huge-pages", no_argument, NULL, 'H'},
    {"json", no_argument, NULL, 'j'},
    {"quiet", no_argument, NULL, 'q'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},
    {"load", required_argument, NULL, 'l'},
    {"ready", required_argument, NULL, 'y'},
    {"settle", required_argument, NULL, 's'},
    {NULL, 0, NULL, 0},
};

void flush_output(void) {
    if (fflush(stdout) != 0 || ferror(stdout))
        give_up("cannot write to standard output: %s", strerror(errno));
}

static _Noreturn void answer(const char *text) {
    fputs(text, stdout);
    flush_output();
    exit(EXIT_SUCCESS);
}

/* Reads a time, which may end in `s`, and moves on past it. NAN if there is none. */
static double read_seconds(const char **text) {
    char *end = NULL;
    const double seconds = strtod(*text, &end);
    const bool is_good = end != *text && seconds >= 0 && seconds <= LONGEST_SECONDS;
    *text = end + (*end == 's');
    return is_good ? seconds : NAN;
}

static double timeout_of(const char *text) {
    const char *rest = text;
    const double seconds = read_seconds(&rest);
    if (isnan(seconds) || seconds == 0 || *rest)
        give_up("--timeout takes seconds, above 0 and up to a million; not '%s'", printable(text));
    return seconds;
}

static void read_settling(struct plan *plan, const char *text) {
    double last = -1;
    for (const char *rest = text;; rest++) {
        const double seconds = read_seconds(&rest);
        if (isnan(seconds) || seconds <= last || plan->readings == MOST_READINGS ||
            (*rest && *rest != ','))
            give_up("--settle takes up to %d rising times in seconds, such as 5,15; not '%s'",
                    MOST_READINGS, printable(text));
        plan->settle_seconds[plan->readings++] = last = seconds;
        if (!*rest)
            return;
    }
}

static uint32_t rounds_of(const char *text) {
    char *end = NULL;
    const long rounds = strtol(text, &end, 10);
    if (*end || rounds < 1 || rounds > MOST_ROUNDS)
        give_up("--rounds takes a whole number from 1 to %d, not '%s'", MOST_ROUNDS,
                printable(text));
    return (uint32_t)rounds;
}

static void append(const char **list, size_t *count, const char *flag) {
    if (*count == MOST_ALLOCATORS)
        give_up("%s can be given at most %d times", flag, MOST_ALLOCATORS);
    list[(*count)++] = optarg;
}

static void set_once(const char **text, const char *flag) {
    if (*text)
        give_up("%s can be given only once", flag);
    *text = optarg;
}

static void set_method(struct plan *plan, enum method method) {
    if (plan->method != METHOD_OPEN && plan->method != method)
        give_up("only one of --turns, --serial and --load can be given");
    plan->method = method;
}

/* Every run reads its input from the start, which takes a file. */
static void settle_input(struct plan *plan) {
    struct stat status;
    if (plan->input) {
        if (stat(plan->input, &status) != 0 || access(plan->input, R_OK) != 0)
            give_up("cannot read %s: %s", printable(plan->input), strerror(errno));
        if (!S_ISREG(status.st_mode) && !S_ISCHR(status.st_mode))
            give_up("--input takes a file, and %s is none", printable(plan->input));
    } else if (fstat(STDIN_FILENO, &status) == 0) {
        if (S_ISREG(status.st_mode))
            plan->input = "/proc/self/fd/0";
        else if (S_ISFIFO(status.st_mode) && !plan->is_quiet)
            complain("a pipe can be read only once, so the command gets no input; see --input");
    }
}

static void settle_command(struct plan *plan, char **command) {
    static char shell[] = "/bin/sh", flag[] = "-c";
    static char *line[] = {shell, flag, NULL, NULL};
    if (!command[0] || !command[0][0])
        give_up("no command given; see ebb-compare --help");
    plan->command = command;
    if (!command[1] && strchr(command[0], ' ') && access(command[0], F_OK) != 0) {
        line[2] = command[0];
        plan->command = line;
    } else if (plan->has_scratch && command[0][0] != '/' && strchr(command[0], '/')) {
        char *const here = getcwd(NULL, 0);
        if (!here)
            give_up("cannot name the current directory: %s", strerror(errno));
        command[0] = format_string("%s/%s", here, command[0]);
        free(here);
    }
}

void read_arguments(int count, char **words, struct plan *plan, struct choices *choices) {
    const char *settling = NULL;
    plan->timeout_seconds = INFINITY;
    const char *word = words[1];
    /* '+' stops at the command, whose own flags follow; ':' leaves the messages to us. */
    for (int flag; (flag = getopt_long(count, words, "+:hqr:", flags, NULL)) != -1;
         word = words[optind]) {
        switch (flag) {
        case 'w':
            append(choices->with, &choices->with_count, "--with");
            break;
        case 'e':
            append(choices->variables, &choices->variable_count, "--env");
            break;
        case 'o':
            set_once(&choices->only, "--only");
            break;
        case 'r':
            plan->rounds = rounds_of(optarg);
            break;
        case 'T':
        case 'S':
            set_method(plan, flag == 'T' ? METHOD_TURNS : METHOD_SERIAL);
            break;
        case 'W':
            plan->skips_warm_up = true;
            break;
        case 'd':
            plan->has_scratch = true;
            break;
        case 'i':
            set_once(&plan->input, "--input");
            break;
        case 'p':
            set_once(&plan->prepare, "--prepare");
            break;
        case 'c':
            set_once(&plan->check, "--check");
            break;
        case 't':
            plan->timeout_seconds = timeout_of(optarg);
            break;
        case 'H':
            plan->has_small_pages = true;
            break;
        case 'j':
            plan->is_json = true;
            break;
        case 'q':
            plan->is_quiet = true;
            break;
        case 'l':
            set_once(&plan->load, "--load");
            set_method(plan, METHOD_SERVER);
            break;
        case 'y':
            set_once(&plan->ready, "--ready");
            break;
        case 's':
            set_once(&settling, "--settle");
            break;
        case 'h':
            answer(help);
        case 'V':
            answer("ebb-compare (ebbmalloc) " EBB_RELEASE_TEXT "\n");
        default:
            give_up("%s %s; see ebb-compare --help", printable(word),
                    flag == ':' ? "needs a value" : "is not an option");
        }
    }
    if (plan->load)
        read_settling(plan, settling ? settling : DEFAULT_SETTLING);
    else if (plan->ready || settling)
        give_up("%s is for a server, and needs --load", settling ? "--settle" : "--ready");
    settle_command(plan, words + optind);
    settle_input(plan);
}
