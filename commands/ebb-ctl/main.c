/* ebb-ctl: looks into running processes through their control sockets, and steers them. */
#include <dirent.h>
#include <errno.h>
#include <getopt.h>
#include <locale.h>
#include <stdlib.h>

#include "base/bits.h"
#include "commands.h"
#include "output.h"
#include "release.h"

#define MAX_SECONDS 86400

static const char usage[] =
    "Usage: ebb-ctl [--dir DIR] COMMAND [ARGUMENT...]\n"
    "Looks into processes that run under 'ebb-run --control', or with control=on in EBB_OPTIONS.\n"
    "\n"
    "  list                     the processes that can be reached\n"
    "  stats [--format=text|json|prometheus] PID\n"
    "                           a report of where the memory is\n"
    "  watch [--interval=SECONDS] [--count=N] PID\n"
    "                           memory over time, and the size classes that grow\n"
    "  leaks [--seconds=N] PID  watch for 30 s, and name the stacks that keep growing\n"
    "  top [--base FILE] [--count=N] [--folded] PID|FILE\n"
    "                           the functions that hold the most memory\n"
    "  flame [--base FILE] PID|FILE OUT.html\n"
    "                           write a flame graph\n"
    "  explain FILE             add source lines to a saved report of heap corruption\n"
    "  trim PID                 give all free memory back now\n"
    "  set [--force] PID OPTIONS\n"
    "                           change settings; profile=on starts the profiler\n"
    "  profile PID FILE         write a heap profile, for top, flame or pprof\n"
    "  export [--listen ADDRESS]\n"
    "                           serve /metrics and /profile/PID on " DEFAULT_ADDRESS "\n"
    "\n"
    "  --dir DIR                also search DIR for sockets, as of another container\n"
    "  --by=thread|heap         for top and flame: sum by the name of the thread or heap\n"
    "  --allocations            for top and flame: rank by calls, live or not\n"
    "  --keep-wrappers          name xmalloc, operator new and the like, not their callers\n"
    "  --help, --version\n";

static const struct command {
    const char *name;
    int (*run)(const struct invocation *invocation);
    const char *arguments;
    int least, most;
    const char *flags; /* the letters of those that it takes */
    bool takes_file;   /* in place of a PID */
} commands[] = {
    {"list", run_list, "no arguments", 0, 0, "d", false},
    {"stats", run_stats, "a PID", 1, 1, "df", false},
    {"watch", run_watch, "a PID", 1, 1, "dic", false},
    {"leaks", run_leaks, "a PID", 1, 1, "dsk", false},
    {"top", run_top, "a PID or a profile", 1, 1, "dbcokaB", true},
    {"flame", run_flame, "a PID or a profile, and a file name", 2, 2, "dbkaB", true},
    {"explain", run_explain, "a file with a report, or -", 1, 1, "", true},
    {"trim", run_trim, "a PID", 1, 1, "d", false},
    {"set", run_set, "a PID and options, such as decay=5s", 2, INT32_MAX, "dF", false},
    {"profile", run_profile, "a PID and a file name", 2, 2, "d", false},
    {"export", run_export, "no arguments", 0, 0, "dl", false},
};

static const struct option flags[] = {
    {"dir", required_argument, NULL, 'd'},
    {"format", required_argument, NULL, 'f'},
    {"interval", required_argument, NULL, 'i'},
    {"count", required_argument, NULL, 'c'},
    {"listen", required_argument, NULL, 'l'},
    {"seconds", required_argument, NULL, 's'},
    {"base", required_argument, NULL, 'b'},
    {"by", required_argument, NULL, 'B'},
    {"allocations", no_argument, NULL, 'a'},
    {"folded", no_argument, NULL, 'o'},
    {"keep-wrappers", no_argument, NULL, 'k'},
    {"force", no_argument, NULL, 'F'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'v'},
    {0},
};

static bool add_directory(struct places *places, const char *directory) {
    if (places->count == MAX_DIRECTORIES) {
        warn_user("--dir may be given %d times at most", MAX_DIRECTORIES);
        return false;
    }
    DIR *const entries = opendir(directory);
    if (!entries) {
        warn_user("cannot search '%s': %s", directory, strerror(errno));
        return false;
    }
    closedir(entries);
    places->directories[places->count++] = directory;
    return true;
}

static bool refuse(const char *allowed, const char *value) {
    warn_user("%s, not '%s'", allowed, value);
    return false;
}

static bool read_time(int64_t *time, const char *value, double least) {
    char *end = NULL;
    const double seconds = strtod(value, &end);
    if (!(seconds >= least && seconds <= MAX_SECONDS) || (*end && strcmp(end, "s") != 0))
        return false;
    *time = (int64_t)(seconds * 1000);
    return true;
}

static bool read_flag(struct invocation *invocation, int flag, const char *value) {
    static const char *const formats[] = {"text", "json", "prometheus"};
    static const char *const partings[] = {
        [BY_NOTHING] = "function", [BY_THREAD] = "thread", [BY_HEAP] = "heap"};
    char *end = NULL;
    switch (flag) {
    case 'd':
        return add_directory(&invocation->places, value);
    case 'f':
        for (size_t i = 0; i < COUNT_OF(formats); i++) {
            invocation->format = formats[i];
            if (strcasecmp(value, formats[i]) == 0)
                return true;
        }
        return refuse("--format takes text, json or prometheus", value);
    case 'i':
        return read_time(&invocation->interval, value, 0.1) ||
               refuse("--interval takes seconds, from 0.1 to 86400", value);
    case 's':
        return read_time(&invocation->duration, value, 1) ||
               refuse("--seconds takes a number from 1 to 86400", value);
    case 'b':
        invocation->base = value;
        return true;
    case 'o':
        return invocation->folds = true;
    case 'k':
        return invocation->outlook.keeps_wrappers = true;
    case 'a':
        return invocation->outlook.counts_calls = true;
    case 'B':
        for (enum parting parting = BY_NOTHING; parting <= BY_HEAP; parting++) {
            invocation->outlook.parting = parting;
            if (strcasecmp(value, partings[parting]) == 0)
                return true;
        }
        return refuse("--by takes function, thread or heap", value);
    case 'F':
        return invocation->forces = true;
    case 'c':
        invocation->count = strtol(value, &end, 10);
        return (invocation->count > 0 && !*end) || refuse("--count takes a number from 1", value);
    case 'l':
        invocation->address = value;
        return true;
    default:
        warn_user("'ebb-ctl --help' lists the flags");
        return false;
    }
}

static int dispatch(struct invocation *invocation, int count, char *const *words,
                    const bool given[]) {
    const struct command *command = commands;
    while (command < commands + COUNT_OF(commands) && strcmp(command->name, words[0]) != 0)
        command++;
    if (command == commands + COUNT_OF(commands)) {
        warn_user("there is no command '%s'; 'ebb-ctl --help' lists them", words[0]);
        return EXIT_USAGE;
    }
    for (size_t i = 0; flags[i].name; i++) {
        if (given[i] && !strchr(command->flags, flags[i].val)) {
            warn_user("%s takes no --%s", command->name, flags[i].name);
            return EXIT_USAGE;
        }
    }
    if (count - 1 < command->least || count - 1 > command->most) {
        warn_user("%s takes %s", command->name, command->arguments);
        return EXIT_USAGE;
    }
    if (command->least > 0) {
        invocation->id = words[1];
        invocation->words = words + 2;
        if (!command->takes_file && pid_in_id(invocation->id) == 0) {
            warn_user("'%s' is no process id; 'ebb-ctl list' shows them", invocation->id);
            return EXIT_USAGE;
        }
    }
    invocation->places.tidies = command->run == run_list;
    return command->run(invocation);
}

static int run(int argc, char **argv) {
    struct invocation invocation = {
        .format = "text", .address = DEFAULT_ADDRESS, .interval = 1000, .duration = 30000};
    bool given[COUNT_OF(flags)] = {false};
    for (int flag = 0, index = 0; (flag = getopt_long(argc, argv, "h", flags, &index)) != -1;) {
        if (flag == 'h' || flag == 'v') {
            fputs(flag == 'h' ? usage : "ebb-ctl " EBB_RELEASE_TEXT "\n", stdout);
            return EXIT_SUCCESS;
        }
        if (!read_flag(&invocation, flag, optarg))
            return EXIT_USAGE;
        given[index] = true;
    }
    if (optind < argc)
        return dispatch(&invocation, argc - optind, argv + optind, given);
    fputs(usage, stderr);
    return EXIT_USAGE;
}

int main(int argc, char **argv) {
    setlocale(LC_CTYPE, "");
    const int status = run(argc, argv);
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    warn_user("cannot write the output: %s", strerror(errno));
    return EXIT_FAILURE;
}
