/* ebb-run: runs a command on ebbmalloc.
 *
 * It sets the environment and then becomes the command, which so keeps the process id, gets every
 * signal itself and hands its own status to the parent.
 */
#include <errno.h>
#include <getopt.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "checks.h"
#include "environment.h"
#include "foreign.h"
#include "inspect.h"
#include "message.h"
#include "release.h"

static const char help[] =
    "Usage: ebb-run [OPTION]... [--] COMMAND [ARGUMENT]...\n"
    "Run COMMAND, and the programs that it starts, on ebbmalloc.\n"
    "\n"
    "  --stats[=FORMAT]  print statistics on standard error at exit;\n"
    "                    FORMAT is text (the default), json or prometheus\n"
    "  --profile FILE    write a heap profile at exit; %p is the process id\n"
    "  --limit SIZE      fail allocations beyond SIZE, such as 512M, 1.5G or 80%\n"
    "  --control[=DIR]   let ebb-ctl look at the running processes, through sockets\n"
    "                    in DIR; without DIR they have no file\n"
    "  --options TEXT    any other settings, as in EBB_OPTIONS: name=value,...\n"
    "  --help            print this and exit\n"
    "  --version         print the version and exit\n"
    "\n"
    "The exit status is COMMAND's; or 125 if ebb-run fails, 126 if COMMAND cannot be\n"
    "run, and 127 if it is not found. ebbmalloc(3) lists the settings.\n";

enum flag {
    FLAG_STATS = 256,
    FLAG_PROFILE,
    FLAG_LIMIT,
    FLAG_CONTROL,
    FLAG_OPTIONS,
    FLAG_HELP,
    FLAG_VERSION
};

static const struct option flags[] = {
    {"stats", optional_argument, NULL, FLAG_STATS},
    {"profile", required_argument, NULL, FLAG_PROFILE},
    {"limit", required_argument, NULL, FLAG_LIMIT},
    {"control", optional_argument, NULL, FLAG_CONTROL},
    {"options", required_argument, NULL, FLAG_OPTIONS},
    {"help", no_argument, NULL, FLAG_HELP},
    {"version", no_argument, NULL, FLAG_VERSION},
    {NULL, 0, NULL, 0},
};

static const struct {
    const char *reason;
    /* Whether the program ignores LD_PRELOAD, which can then stay for the sake of its children. */
    bool harmless;
} obstacles[] = {
    [OBSTACLE_NONE] = {NULL, true},
    [OBSTACLE_STATIC] = {"is statically linked", true},
    [OBSTACLE_PRIVILEGED] = {"is setuid, setgid or has capabilities", true},
    [OBSTACLE_FOREIGN] = {"is built for another architecture", false},
    [OBSTACLE_SANITIZER] = {"is built with a sanitizer, which must keep malloc", false},
    [OBSTACLE_OWN_MALLOC] = {"defines its own malloc", false},
    [OBSTACLE_OTHER_LIBC] = {"uses " OTHER_LIBC ", and no build for that is installed", false},
};

static _Noreturn void print_and_exit(const char *text) {
    if (fputs(text, stdout) == EOF || fflush(stdout) != 0)
        give_up("cannot write to standard output: %s", strerror(errno));
    exit(EXIT_SUCCESS);
}

static bool is_format(const char *word) {
    return strcmp(word, "text") == 0 || strcmp(word, "json") == 0 ||
           strcmp(word, "prometheus") == 0;
}

static bool is_directory(const char *word) {
    struct stat status;
    return strchr(word, '/') && stat(word, &status) == 0 && S_ISDIR(status.st_mode);
}

/* As getopt_long. An optional value may also be the next word, if that is plainly no command. */
static int next_flag(int count, char **words) {
    optarg = NULL;
    /* '+' stops at the command, whose own flags follow; ':' leaves the messages to us. */
    const int flag = getopt_long(count, words, "+:h", flags, NULL);
    if (!optarg && optind < count &&
        ((flag == FLAG_STATS && is_format(words[optind])) ||
         (flag == FLAG_CONTROL && is_directory(words[optind]))))
        optarg = words[optind++];
    return flag;
}

static void foresee_flags(int count, char **words) {
    foresee_settings(getenv("EBB_OPTIONS"));
    for (int flag = 0; (flag = next_flag(count, words)) != -1;)
        foresee_settings(flag == FLAG_CONTROL ? "control" : flag == FLAG_OPTIONS ? optarg : NULL);
    optind = 0;
}

/* Returns the command and its arguments. */
static char **apply_flags(int count, char **words) {
    for (;;) {
        const char *const word = words[optind > 0 ? optind : 1];
        switch (next_flag(count, words)) {
        case -1:
            return words + optind;
        case FLAG_STATS:
            add_setting("stats", optarg ? optarg : "text");
            break;
        case FLAG_PROFILE:
            add_profile_setting(optarg);
            break;
        case FLAG_LIMIT:
            add_setting("limit", optarg);
            break;
        case FLAG_CONTROL:
            add_control_setting(optarg);
            break;
        case FLAG_OPTIONS:
            add_settings(optarg);
            break;
        case 'h':
        case FLAG_HELP:
            print_and_exit(help);
        case FLAG_VERSION:
            print_and_exit("ebb-run (ebbmalloc) " EBB_RELEASE_TEXT "\n");
        case ':':
            give_up("%s needs a value; see ebb-run --help", word);
        default:
            give_up("unknown option %s; see ebb-run --help", word);
        }
    }
}

int main(int count, char **words) {
    foresee_flags(count, words);
    char **const command = apply_flags(count, words);
    check_profile_file();
    if (!command[0])
        give_up("no command given; see ebb-run --help");

    const enum obstacle obstacle = inspect(command[0]);
    if (obstacles[obstacle].harmless) {
        if (EBB_HAS_BRIDGE)
            preload(EBB_BRIDGE);
        preload(EBB_LIBRARY);
    }
    const bool is_overcome = obstacle == OBSTACLE_OTHER_LIBC && preload_other_build(EBB_LIBRARY);
    if (obstacles[obstacle].reason && !is_overcome)
        complain("cannot preload ebbmalloc: %s %s; running it as it is", command[0],
                 obstacles[obstacle].reason);
    else
        point_out_foreign_settings();

    execvp(command[0], command);
    const int error = errno;
    complain("cannot run %s: %s", command[0], strerror(error));
    return error == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN;
}
