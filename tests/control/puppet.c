/* Does what each line of its input says, as servers do, and answers with a number. */
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/bits.h"
#include "ebbmalloc.h"

#define BLOCK_BYTES 1024
#define FILLED_DESCRIPTORS 950
#define CALL_CLOSE_RANGE 436

static void *held;

static long number(const char *text) {
    return strtol(text, NULL, 10);
}

__attribute__((noinline)) static long hold(const char *mebibytes) {
    for (size_t i = 0; i < (size_t)number(mebibytes) * MIB / BLOCK_BYTES; i++) {
        void **const block = ebb_malloc(BLOCK_BYTES);
        if (!block)
            return -1;
        *(void **)memset(block, 1, BLOCK_BYTES) = held;
        held = block;
    }
    return 0;
}

static long release(const char *unused) {
    (void)unused;
    while (held) {
        void *const next = *(void **)held;
        ebb_free(held);
        held = next;
    }
    return 0;
}

static long configure(const char *options) {
    return ebb_configure(options) ? 0 : -1;
}

/* The child takes the lines from here on, and answers with its id. */
static long fork_and_wait(const char *unused) {
    (void)unused;
    const pid_t child = fork();
    if (child == 0)
        return prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 ? getpid() : -1;
    int status = -1;
    waitpid(child, &status, 0);
    return status;
}

static long close_all_and_refill(const char *unused) {
    (void)unused;
    for (int fd = STDERR_FILENO + 1; fd < 1024; fd++)
        close(fd);
    for (int fd = STDERR_FILENO + 1; fd < FILLED_DESCRIPTORS; fd++)
        dup2(STDERR_FILENO, fd);
    return 0;
}

static long count_lost_descriptors(const char *unused) {
    (void)unused;
    long lost = 0;
    for (int fd = STDERR_FILENO + 1; fd < FILLED_DESCRIPTORS; fd++)
        lost += fcntl(fd, F_GETFD) != 0;
    return lost;
}

/* As in a container on a kernel before 5.9, for the threads that start from now on. */
static long refuse_close_range(const char *unused) {
    (void)unused;
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_unshare, 1, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, CALL_CLOSE_RANGE, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
           prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(steps), steps});
}

/* A user, and perhaps a supplementary group. */
static long become(const char *ids) {
    const char *const space = strchr(ids, ' ');
    return setgroups(space != NULL, &(gid_t){space ? (gid_t)number(space) : 0}) ||
           setgid((gid_t)number(ids)) || setuid((uid_t)number(ids));
}

static long become_dumpable(const char *unused) {
    (void)unused;
    return prctl(PR_SET_DUMPABLE, 1);
}

static long start_sampling(const char *rate) {
    return ebb_profile_start((size_t)number(rate)) ? 0 : -1;
}

static long act_as(const char *user) {
    return seteuid((uid_t)number(user));
}

static long keep_capabilities(const char *unused) {
    (void)unused;
    return prctl(PR_SET_KEEPCAPS, 1);
}

static long enter_user_namespace(const char *unused) {
    (void)unused;
    return unshare(CLONE_NEWUSER);
}

static long rename_self(const char *name) {
    return prctl(PR_SET_NAME, name);
}

static long leave_main(const char *unused);

static void *obey(void *greeting) {
    static const struct {
        const char *word;
        long (*run)(const char *argument);
    } actions[] = {
        {"hold", hold},
        {"release", release},
        {"configure", configure},
        {"fork", fork_and_wait},
        {"close-all", close_all_and_refill},
        {"count-lost", count_lost_descriptors},
        {"old-kernel", refuse_close_range},
        {"become", become},
        {"dumpable", become_dumpable},
        {"sample", start_sampling},
        {"act-as", act_as},
        {"keep-capabilities", keep_capabilities},
        {"user-namespace", enter_user_namespace},
        {"name", rename_self},
        {"leave-main", leave_main},
    };
    char line[512];
    printf("%s\n", (const char *)greeting);
    while (fflush(stdout) == 0 && fgets(line, sizeof line, stdin) && strcmp(line, "end\n") != 0) {
        line[strcspn(line, "\n")] = '\0';
        char *argument = line;
        const char *const word = strsep(&argument, " ");
        size_t i = 0;
        while (i < COUNT_OF(actions) && strcmp(word, actions[i].word) != 0)
            i++;
        printf("%ld\n", i < COUNT_OF(actions) ? actions[i].run(argument) : -1);
    }
    /* Only exit flushes this. */
    printf("bye\n");
    return NULL;
}

static char ready[] = "0";

static long leave_main(const char *unused) {
    (void)unused;
    pthread_t heir;
    if (pthread_create(&heir, NULL, obey, ready) != 0 || pthread_detach(heir) != 0)
        return -1;
    pthread_exit(NULL);
}

int main(void) {
    /* Where Yama lets only ancestors trace a process. */
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    obey(ready);
    return 0;
}
