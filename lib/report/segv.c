#include "report/segv.h"

#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <ucontext.h>

#include "os/confinement.h"
#include "os/libc.h"

/* Written before the handler is installed, which the kernel orders before any call of it. */
static fault_examiner *examiner;
static struct sigaction displaced;

static void examine_fault(const siginfo_t *info, const ucontext_t *context) {
#if defined(__x86_64__)
    enum { CAUSED_BY_WRITE = 2 };
    const greg_t *const registers = context->uc_mcontext.gregs;
    examiner(info->si_addr, (const void *)registers[REG_RIP],
             registers[REG_ERR] & CAUSED_BY_WRITE ? "Written" : "Read");
#else
    examiner(info->si_addr, (const void *)context->uc_mcontext.pc, "Accessed");
#endif
}

static bool is_function(const struct sigaction *action) {
    return action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN;
}

/* Relaxed: it only picks the one call of a handler that has asked for no more. */
static bool is_spent(void) {
    static _Atomic bool was_called;
    return ((unsigned)displaced.sa_flags & SA_RESETHAND) &&
           atomic_exchange_explicit(&was_called, true, memory_order_relaxed);
}

static bool restore_default(void) {
    return sigaction(SIGSEGV, &(struct sigaction){.sa_handler = SIG_DFL}, NULL) == 0;
}

static void on_fault(int number, siginfo_t *info, void *context) {
    /* A later handler that passes its faults on may leave these out. */
    const bool was_sent = !info || !context || info->si_code <= 0;
    if (!was_sent)
        examine_fault(info, context);
    if (is_function(&displaced) && !is_spent()) {
        if (displaced.sa_flags & SA_SIGINFO)
            displaced.sa_sigaction(number, info, context);
        else
            displaced.sa_handler(number);
    } else if (!was_sent) {
        /* The fault comes again, so the core dump shows its instruction. Blocked, it ends the
         * process even where a sandbox forbids a change of handlers. */
        sigaddset(&((ucontext_t *)context)->uc_sigmask, number);
        if (!ebb_is_confined())
            restore_default();
    } else if (displaced.sa_handler != SIG_IGN) {
        if (!restore_default())
            abort();
        raise(number);
    }
}

bool ebb_segv_catch(fault_examiner *examine) {
    examiner = examine;
    if (sigaction(SIGSEGV, NULL, &displaced) != 0)
        return false;
    /* With its mask and flags, the kernel prepares for the program's handler as it always did.
     * Runtimes with small stacks, such as Go's, insist on SA_ONSTACK in any other. */
    struct sigaction action = displaced;
    action.sa_sigaction = on_fault;
    action.sa_flags &= SA_ONSTACK | SA_NODEFER | SA_RESTART;
    action.sa_flags |= SA_SIGINFO | (is_function(&displaced) ? 0 : SA_ONSTACK | SA_RESTART);
    /* Another thread may have installed one in between. */
    return sigaction(SIGSEGV, &action, &displaced) == 0;
}

/* A plugin that links the static library takes the handler's code with it. */
__attribute__((destructor(101))) static void withdraw(void) {
    struct sigaction action;
    if (examiner && ebb_loader_may_unload_us() && sigaction(SIGSEGV, NULL, &action) == 0 &&
        action.sa_sigaction == on_fault)
        sigaction(SIGSEGV, &displaced, NULL);
}
