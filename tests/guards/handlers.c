/* Every SIGSEGV that is not a guard's goes where it would have gone without guards. */
#include <dlfcn.h>
#include <errno.h>
#include <setjmp.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "filter.h"
#include "process.h"
#include "victim.h"

static sigjmp_buf resumption;
static void *volatile last_address;
static volatile sig_atomic_t calls, had_mask;
static struct sigaction earlier;

static char *forbidden_page(void) {
    char *const page = map_scratch(page_bytes());
    REQUIRE(mprotect(page, page_bytes(), PROT_NONE) == 0);
    return page;
}

static void start_guarding(void) {
    REQUIRE(ebb_configure("guard=1") && is_guarded(take(61), 61));
}

static void resume(int number, siginfo_t *info, void *context) {
    (void)number;
    (void)context;
    sigset_t mask;
    pthread_sigmask(SIG_SETMASK, NULL, &mask);
    had_mask = sigismember(&mask, SIGUSR1) && !sigismember(&mask, SIGSEGV);
    last_address = info->si_addr;
    siglongjmp(resumption, 1);
}

static void install(void (*handler)(int, siginfo_t *, void *)) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | SA_NODEFER};
    sigaddset(&action.sa_mask, SIGUSR1);
    REQUIRE(sigaction(SIGSEGV, &action, &earlier) == 0);
}

static void require_handled(char *address) {
    if (sigsetjmp(resumption, 1) == 0)
        victim_write(address);
    REQUIRE(last_address == address && had_mask);
}

static void use_after_free(void) {
    char *const block = take(61);
    free(block);
    expect_report("use after free", block);
    victim_read(block);
}

CASE(an_earlier_handler_gets_all_other_faults) {
    install(resume);
    start_guarding();
    require_handled(forbidden_page());
    /* Even those in a guarded block that the program has protected. */
    char *const page = valloc(page_bytes());
    REQUIRE(mprotect(page, page_bytes(), PROT_NONE) == 0);
    require_handled(page);
    use_after_free();
}

static char *own_page;

static void resume_or_pass_on(int number, siginfo_t *info, void *context) {
    (info->si_addr == own_page ? resume : earlier.sa_sigaction)(number, info, context);
}

CASE(a_later_handler_keeps_its_place_and_can_pass_faults_on) {
    start_guarding();
    install(resume_or_pass_on);
    churn(1000, KIB);
    REQUIRE(ebb_configure("guard=off") && ebb_configure("guard=1"));
    require_handled(own_page = forbidden_page());
    use_after_free();
}

static void count_call(int number) {
    (void)number;
    REQUIRE(++calls == 1);
}

static void crash(void) {
    const struct sigaction actions[] = {{.sa_handler = SIG_DFL},
                                        {.sa_handler = SIG_IGN},
                                        {.sa_handler = count_call, .sa_flags = (int)SA_RESETHAND}};
    sigaction(SIGSEGV, &actions[variant], NULL);
    start_guarding();
    victim_write(forbidden_page());
}

CASE_WITH(any_other_fault_still_ends_the_process, .variants = 3) {
    REQUIRE(!strstr(last_words_of(crash, SIGSEGV), "ebbmalloc"));
}

static void crash_in_a_sandbox(void) {
    char *const page = forbidden_page();
    start_guarding();
    alarm(PATIENCE_SECONDS);
    if (variant == 0)
        allow_only_calls((const int[]){SYS_rt_sigreturn}, 1);
    else
        refuse_calls((const int[]){SYS_rt_sigaction}, 1, EPERM);
    if (variant == 2)
        raise(SIGSEGV);
    victim_write(page);
}

CASE_WITH(a_crash_ends_a_process_that_may_not_change_handlers, .variants = 3) {
    skip_if_emulated("seccomp filters are not available");
    last_words_of(crash_in_a_sandbox, variant == 2 ? SIGABRT : SIGSEGV);
}

static void send_signal(void) {
    signal(SIGSEGV, (void (*const[])(int)){SIG_DFL, SIG_IGN, count_call}[variant]);
    start_guarding();
    raise(SIGSEGV);
    REQUIRE(calls == (variant == 2));
}

CASE_WITH(a_signal_that_is_sent_has_its_usual_effect, .variants = 3) {
    last_words_of(send_signal, variant == 0 ? SIGSEGV : 0);
}

CASE(no_handler_outlives_a_plugin_with_the_static_library) {
    if (ON_MUSL)
        skip_because("musl unloads nothing");
    /* This program's own heap has read its options already. */
    setenv("EBB_OPTIONS", "guard=1", 1);
    void *const plugin = dlopen(EMBEDDER_PATH, RTLD_NOW);
    void *(*allocate)(size_t) = NULL;
    REQUIRE(plugin && (*(void **)&allocate = dlsym(plugin, "ebb_malloc")) && allocate(61));
    REQUIRE(sigaction(SIGSEGV, NULL, &earlier) == 0 && earlier.sa_handler != SIG_DFL);
    REQUIRE(dlclose(plugin) == 0);
    REQUIRE(sigaction(SIGSEGV, NULL, &earlier) == 0 && earlier.sa_handler == SIG_DFL);
}

CASE(without_guards_there_is_no_handler) {
    churn(1000, MIB);
    REQUIRE(sigaction(SIGSEGV, NULL, &earlier) == 0 && earlier.sa_handler == SIG_DFL);
}
