#include "keeper.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "lifeline.h"
#include "progress.h"
#include "tree.h"

/* Between SIGTERM and SIGKILL: time for a server to remove its sockets and shared memory. */
#define GRACE_SECONDS 3
#define ENDING_POLL_MS 10
#define PIPE_BYTES (1 << 20) /* so that the command seldom waits for its reader */
#define READ_BYTES (64 << 10)
/* Files written through a mapping show only as blocks. So do access times, but as very few. */
#define INCIDENTAL_BLOCKS 256
#define FNV_PRIME 0x100000001b3

enum watched { WATCH_OUTPUT, WATCH_ERRORS, WATCH_SIGNALS, WATCH_LIFELINE, WATCH_COUNT };

struct keeper {
    pid_t first; /* 0 once it has been reaped */
    int events;
    struct pollfd watched[WATCH_COUNT];
    double kill_at;
    double bytes_read;
    struct account *account;
};

double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static _Noreturn void quit(int status, const char *what) {
    warn("%s", what);
    _exit(status);
}

static _Noreturn void become(const struct launch *launch, int output, int errors) {
    setpgid(0, 0);
    prctl(PR_SET_PDEATHSIG, (unsigned long)SIGKILL, 0UL, 0UL, 0UL);
    const char *const input = launch->input ? launch->input : "/dev/null";
    const int fd = open(input, O_RDONLY | O_CLOEXEC);
    if (dup2(output, STDOUT_FILENO) < 0 || dup2(errors, STDERR_FILENO) < 0 || fd < 0 ||
        dup2(fd, STDIN_FILENO) < 0)
        quit(STATUS_OWN_FAILURE, input);
    if (launch->folder && chdir(launch->folder) != 0)
        quit(STATUS_OWN_FAILURE, launch->folder);
    if (launch->has_small_pages && prctl(PR_SET_THP_DISABLE, 1UL, 0UL, 0UL, 0UL) != 0)
        quit(STATUS_OWN_FAILURE, "cannot disable huge pages");
    if (launch->preload && setenv("LD_PRELOAD", launch->preload, 1) != 0)
        quit(STATUS_OWN_FAILURE, "LD_PRELOAD");
    for (char *const *variable = launch->variables; variable && *variable; variable++)
        if (putenv(*variable) != 0)
            quit(STATUS_OWN_FAILURE, *variable);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    if (launch->starts_stopped)
        raise(SIGSTOP);
    execvp(launch->words[0], launch->words);
    quit(errno == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN, launch->words[0]);
}

static void tell(struct keeper *keeper, struct event event) {
    event.time = now();
    /* With nobody to listen, the lifeline is closing too. */
    if (write(keeper->events, &event, sizeof event) < 0)
        keeper->events = -1;
}

static void add_to_tail(char *tail, const char *bytes, size_t count) {
    const size_t added = count < TAIL_BYTES ? count : TAIL_BYTES;
    const size_t old = strlen(tail);
    const size_t kept = old < TAIL_BYTES - added ? old : TAIL_BYTES - added;
    memmove(tail, tail + old - kept, kept);
    memcpy(tail + kept, bytes + count - added, added);
    for (size_t i = kept; i < kept + added; i++)
        if (tail[i] == '\0')
            tail[i] = ' ';
    tail[kept + added] = '\0';
}

/* Returns whether there was anything to read. */
static bool read_stream(struct keeper *keeper, enum watched stream) {
    static char bytes[READ_BYTES];
    struct account *const account = keeper->account;
    const ssize_t count = read(keeper->watched[stream].fd, bytes, sizeof bytes);
    if (count == 0)
        keeper->watched[stream].fd = -1;
    if (count <= 0)
        return false;
    keeper->bytes_read += (double)count;
    add_to_tail(account->tail, bytes, (size_t)count);
    if (stream == WATCH_OUTPUT) {
        uint64_t digest = account->output_digest;
        for (ssize_t i = 0; i < count; i++)
            digest = (digest ^ (unsigned char)bytes[i]) * FNV_PRIME;
        account->output_digest = digest;
        account->output_bytes += (uint64_t)count;
    }
    return true;
}

/* Returns whether any child is left. */
static bool reap(struct keeper *keeper) {
    int status = 0;
    pid_t child = 0;
    while ((child = waitpid(-1, &status, WNOHANG | WUNTRACED | __WALL)) > 0) {
        if (child != keeper->first)
            continue;
        const bool is_stopped = WIFSTOPPED(status);
        tell(keeper, (struct event){is_stopped ? EVENT_STOPPED : EVENT_EXITED, status, 0});
        if (!is_stopped)
            keeper->first = 0;
    }
    return child == 0;
}

static void begin_ending(struct keeper *keeper) {
    keeper->watched[WATCH_LIFELINE].fd = -1;
    if (isfinite(keeper->kill_at))
        return;
    keeper->kill_at = now() + GRACE_SECONDS;
    tree_signal(getpid(), SIGTERM);
    tree_signal(getpid(), SIGCONT);
}

static void close_account(struct keeper *keeper) {
    while (read_stream(keeper, WATCH_OUTPUT) || read_stream(keeper, WATCH_ERRORS)) {
    }
    struct account *const account = keeper->account;
    getrusage(RUSAGE_CHILDREN, &account->usage);
    /* A process's count has those of its reaped children in it, and a thread's has not. */
    const double own = number_in("/proc/thread-self/io", "wchar:");
    const double theirs = number_in("/proc/self/io", "wchar:") - own;
    account->wrote_elsewhere =
        own < 0 || theirs > keeper->bytes_read || account->usage.ru_oublock > INCIDENTAL_BLOCKS;
}

void keep(const struct launch *launch, int events, struct account *account) {
    int output[2], errors[2];
    sigset_t wanted;
    sigemptyset(&wanted);
    sigaddset(&wanted, SIGCHLD);
    sigaddset(&wanted, SIGTERM);
    const int signals = signalfd(-1, &wanted, SFD_CLOEXEC | SFD_NONBLOCK);
    if (signals < 0 || prctl(PR_SET_CHILD_SUBREAPER, 1UL, 0UL, 0UL, 0UL) != 0 ||
        pipe2(output, O_CLOEXEC) != 0 || pipe2(errors, O_CLOEXEC) != 0)
        quit(STATUS_OWN_FAILURE, "cannot set up a process");
    fcntl(output[0], F_SETPIPE_SZ, PIPE_BYTES);
    fcntl(output[0], F_SETFL, O_NONBLOCK);
    fcntl(errors[0], F_SETFL, O_NONBLOCK);
    const pid_t first = fork();
    if (first < 0)
        quit(STATUS_OWN_FAILURE, "cannot start a process");
    if (first == 0)
        become(launch, output[1], errors[1]);
    setpgid(first, first);
    close(output[1]);
    close(errors[1]);

    struct keeper keeper = {.first = first,
                            .events = events,
                            .watched = {{output[0], POLLIN, 0},
                                        {errors[0], POLLIN, 0},
                                        {signals, POLLIN, 0},
                                        {lifeline_descriptor(), POLLIN, 0}},
                            .kill_at = INFINITY,
                            .account = account};
    tell(&keeper, (struct event){EVENT_STARTED, first, 0});
    while (reap(&keeper)) {
        /* Again and again, since they may fork meanwhile. */
        if (now() >= keeper.kill_at)
            tree_signal(getpid(), SIGKILL);
        poll(keeper.watched, WATCH_COUNT, isfinite(keeper.kill_at) ? ENDING_POLL_MS : -1);
        for (enum watched stream = WATCH_OUTPUT; stream <= WATCH_ERRORS; stream++)
            if (keeper.watched[stream].revents)
                read_stream(&keeper, stream);
        struct signalfd_siginfo got;
        if (keeper.watched[WATCH_LIFELINE].revents ||
            (read(signals, &got, sizeof got) > 0 && got.ssi_signo == SIGTERM))
            begin_ending(&keeper);
    }
    close_account(&keeper);
    _exit(EXIT_SUCCESS);
}
