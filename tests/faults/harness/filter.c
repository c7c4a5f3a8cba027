#include "filter.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "../../../lib/os/trap.h"

#define MAX_CALLS 32

enum way { UNHEARD, BY_SECCOMP, BY_PRCTL, BY_NUMBER_OF_PRCTL };

static long hand_in(const struct sock_fprog *program, enum way way) {
    if (way == BY_PRCTL)
        return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program);
    if (way == BY_NUMBER_OF_PRCTL)
        return syscall(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program);
    if (way == BY_SECCOMP)
        return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, program);
    return trap_to_kernel(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC,
                          (long)program, 0, 0, 0);
}

static void name_the_call(int signal_number, siginfo_t *info, void *context) {
    (void)signal_number;
    (void)context;
    FAIL("system call %d is not allowed", info->si_syscall);
}

/* Tests make native calls only, so the filter need not check the architecture. */
static void install(const int *calls, size_t count, uint32_t listed, uint32_t others,
                    enum way way) {
    struct sock_filter code[MAX_CALLS + 3] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr))};
    REQUIRE_AT_MOST(count, MAX_CALLS);
    for (size_t i = 0; i < count; i++)
        code[1 + i] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (uint32_t)calls[i],
                                                   (uint8_t)(count - i), 0);
    code[count + 1] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, others);
    code[count + 2] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, listed);
    const struct sock_fprog program = {(unsigned short)(count + 3), code};
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = name_the_call, .sa_flags = SA_SIGINFO},
              NULL);
    if (trap_to_kernel(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0, 0) != 0 ||
        hand_in(&program, way) != 0)
        skip_because("seccomp filters are not available");
}

void refuse_calls(const int *calls, size_t count, int error) {
    install(calls, count, SECCOMP_RET_ERRNO | (uint32_t)error, SECCOMP_RET_ALLOW, UNHEARD);
}

void forbid_calls(const int *calls, size_t count) {
    install(calls, count, SECCOMP_RET_TRAP, SECCOMP_RET_ALLOW, UNHEARD);
}

void allow_only_calls(const int *calls, size_t count) {
    install(calls, count, SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP, BY_SECCOMP);
}

void allow_thread_only_calls(const int *calls, size_t count, bool by_number) {
    install(calls, count, SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP,
            by_number ? BY_NUMBER_OF_PRCTL : BY_PRCTL);
}
