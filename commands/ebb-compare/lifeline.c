#include "lifeline.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "progress.h"

#define OPEN_FOLDERS 16

static int lifeline[2] = {-1, -1};
/* Every child but the sweeper holds this open, so it closes when the last of them has gone. */
static int presence[2] = {-1, -1};

static void let_go(void) {
    close(lifeline[1]);
    close(presence[1]);
    while (wait(NULL) > 0 || errno == EINTR) {
    }
}

static void end_by(int number) {
    let_go();
    raise(number);
}

void lifeline_open(void) {
    if (pipe2(lifeline, O_CLOEXEC) != 0 || pipe2(presence, O_CLOEXEC) != 0 || atexit(let_go) != 0)
        give_up("cannot make a pipe: %s", strerror(errno));
    /* Were it ignored, children would be reaped unseen. */
    signal(SIGCHLD, SIG_DFL);
    const int endings[] = {SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM};
    const struct sigaction action = {.sa_handler = end_by, .sa_flags = (int)SA_RESETHAND};
    for (size_t i = 0; i < sizeof endings / sizeof *endings; i++) {
        struct sigaction old;
        if (sigaction(endings[i], NULL, &old) == 0 && old.sa_handler != SIG_IGN)
            sigaction(endings[i], &action, NULL);
    }
}

pid_t lifeline_fork(const char *name) {
    sigset_t all, old;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &old);
    const pid_t child = fork();
    if (child < 0)
        give_up("cannot start a process: %s", strerror(errno));
    if (child > 0) {
        sigprocmask(SIG_SETMASK, &old, NULL);
        return child;
    }
    /* A new session would do both, but the scheduler would then disregard `nice`. */
    setpgid(0, 0);
    const int terminal = open("/dev/tty", O_RDONLY | O_CLOEXEC);
    if (terminal >= 0) {
        ioctl(terminal, TIOCNOTTY);
        close(terminal);
    }
    /* Whoever kills this program by its name must not hit those that clear up after it. */
    prctl(PR_SET_NAME, name, 0UL, 0UL, 0UL);
    close(lifeline[1]);
    lifeline[1] = -1;
    return 0;
}

int lifeline_descriptor(void) {
    return lifeline[0];
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place) {
    (void)status, (void)kind, (void)place;
    remove(path);
    return 0;
}

void scratch_remove(const char *folder) {
    nftw(folder, remove_entry, OPEN_FOLDERS, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

static char *make_root(void) {
    const char *const given = getenv("TMPDIR");
    const char *const parent = given && given[0] == '/' ? given : "/tmp";
    char *const root = format_string("%s/ebb-compare-XXXXXX", parent);
    if (!mkdtemp(root))
        give_up("cannot make a folder in %s: %s", parent, strerror(errno));
    if (lifeline_fork("ebb-sweeper") == 0) {
        char byte = 0;
        close(presence[1]);
        while (read(presence[0], &byte, 1) > 0) {
        }
        scratch_remove(root);
        _exit(EXIT_SUCCESS);
    }
    return root;
}

char *scratch_make(void) {
    static const char *root;
    static unsigned made;
    if (!root)
        root = make_root();
    /* Names of one length, so that no copy of the command has more to do than another. */
    char *const folder = format_string("%s/%05u", root, made++);
    if (mkdir(folder, S_IRWXU) != 0)
        give_up("cannot make %s: %s", folder, strerror(errno));
    return folder;
}
