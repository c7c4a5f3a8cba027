/* A seccomp filter that looks at madvise's advice. */
#ifndef MEMORY_ADVICE_H
#define MEMORY_ADVICE_H

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "../../lib/os/trap.h"
#include "scenario.h"

/* From Linux 6.1. Older C libraries lack the name. */
#define ADVICE_COLLAPSE 25

/* Other calls are allowed. It stands for the kernel, so the heap is not told. */
static inline void filter_advice(uint32_t advice, uint32_t if_that, uint32_t if_other) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, advice, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, if_that),
        BPF_STMT(BPF_RET | BPF_K, if_other)};
    skip_if_emulated("the emulator installs no filters");
    if (trap_to_kernel(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0, 0) != 0 ||
        trap_to_kernel(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
                       (long)&(struct sock_fprog){COUNT_OF(code), code}, 0, 0, 0) != 0)
        skip_because("no filter can be installed");
}

#endif
