/* Runs each case of a scenario program in a process of its own, and judges how it ends.
 *
 *     runner quick|heavy PROGRAM [PATTERN]
 */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "protocol.h"

/* Only a hang should reach these, however busy the machine. */
#define QUICK_SECONDS 120
#define HEAVY_SECONDS 600

#define MAX_CASES 64
#define OUTPUT_BYTES 8192

struct outcome {
    int status;
    bool timed_out;
    char out[OUTPUT_BYTES], err[OUTPUT_BYTES];
};

struct listed_case {
    const char *name;
    size_t variants;
};

static const char *program;
static unsigned time_limit;

static void on_alarm(int signal_number) {
    (void)signal_number;
}

static void read_back(FILE *file, char *text) {
    rewind(file);
    text[fread(text, 1, OUTPUT_BYTES - 1, file)] = '\0';
    fclose(file);
}

static void become(const char *const *command, FILE *out, FILE *err) {
    struct rlimit core;
    getrlimit(RLIMIT_CORE, &core);
    core.rlim_cur = 0;
    setrlimit(RLIMIT_CORE, &core);
    setpgid(0, 0);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    dup2(fileno(out), STDOUT_FILENO);
    dup2(fileno(err), STDERR_FILENO);
    const char *const options = getenv(OPTIONS_VARIABLE);
    unsetenv("EBB_OPTIONS");
    if (options)
        setenv("EBB_OPTIONS", options, 1);
    exec_built(command);
    perror(command[0]);
    _exit(EXIT_FAILURE);
}

static void run(const char *const *command, struct outcome *outcome) {
    FILE *const out = tmpfile(), *const err = tmpfile();
    const pid_t child = out && err ? fork() : -1;
    if (child < 0) {
        perror("cannot start a case");
        exit(EXIT_FAILURE);
    }
    if (child == 0)
        become(command, out, err);
    /* The child is reaped only after its group is killed, so the number cannot be reused. */
    siginfo_t ending;
    alarm(time_limit);
    outcome->timed_out = waitid(P_PID, (id_t)child, &ending, WEXITED | WNOWAIT) != 0;
    alarm(0);
    kill(-child, SIGKILL);
    waitpid(child, &outcome->status, 0);
    read_back(out, outcome->out);
    read_back(err, outcome->err);
    char *const emulator_line = is_emulated() ? strstr(outcome->err, "qemu: uncaught") : NULL;
    if (emulator_line)
        *emulator_line = '\0';
}

static bool exited_with(const struct outcome *outcome, int status) {
    return WIFEXITED(outcome->status) && WEXITSTATUS(outcome->status) == status;
}

static bool is_expected_report(const struct outcome *outcome) {
    char line[sizeof EXPECT_PREFIX + OUTPUT_BYTES];
    const char *const newline = strchr(outcome->err, '\n');
    snprintf(line, sizeof line, EXPECT_PREFIX "%.*s\n", (int)strcspn(outcome->err, "\n"),
             outcome->err);
    return newline && !strstr(newline, "\nebbmalloc: ") && strstr(outcome->out, line);
}

/* NULL if the case passed. */
static const char *complaint(const struct outcome *outcome) {
    if (outcome->timed_out)
        return "timed out";
    if (strstr(outcome->out, EXPECT_PREFIX)) {
        if (!WIFSIGNALED(outcome->status) || WTERMSIG(outcome->status) != SIGABRT)
            return "did not abort";
        return is_expected_report(outcome) ? NULL : "gave the wrong report";
    }
    if (WIFSIGNALED(outcome->status))
        return strsignal(WTERMSIG(outcome->status));
    if (!exited_with(outcome, EXIT_SUCCESS))
        return "failed";
    return outcome->err[0] ? "wrote to standard error" : NULL;
}

static void run_case(void **state) {
    const struct listed_case *const listed = *state;
    static struct outcome outcome;
    size_t failed = 0, skipped = 0;
    for (size_t variant = 0; variant < listed->variants; variant++) {
        char number[24];
        snprintf(number, sizeof number, "%zu", variant);
        run((const char *[]){program, listed->name, number, NULL}, &outcome);
        if (exited_with(&outcome, SKIP_STATUS)) {
            print_message("%s", outcome.out);
            skipped++;
        } else if (complaint(&outcome)) {
            fprintf(stderr, SEED_VARIABLE "=%ju %s %s %s: %s (wait status %#x)\n%s%s",
                    chosen_seed(), program, listed->name, number, complaint(&outcome),
                    (unsigned)outcome.status, outcome.out, outcome.err);
            failed++;
        }
    }
    assert_int_equal(failed, 0);
    if (skipped == listed->variants)
        skip();
}

int main(int count, char **arguments) {
    if (count < 3 || count > 4) {
        fprintf(stderr, "usage: %s quick|heavy PROGRAM [PATTERN]\n", arguments[0]);
        return EXIT_FAILURE;
    }
    const char *const weight = arguments[1];
    program = arguments[2];
    time_limit = strcmp(weight, "heavy") == 0 || is_emulated() ? HEAVY_SECONDS : QUICK_SECONDS;
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm}, NULL);
    if (count == 4)
        cmocka_set_test_filter(arguments[3]);

    static struct outcome listing;
    static struct listed_case cases[MAX_CASES];
    static struct CMUnitTest tests[MAX_CASES];
    size_t found = 0;
    run((const char *[]){program, NULL}, &listing);
    for (char *rest = listing.out; !complaint(&listing) && rest && *rest && found < MAX_CASES;) {
        const bool wanted = strcmp(strsep(&rest, " "), weight) == 0;
        const char *const name = strsep(&rest, " "), *const variants = strsep(&rest, "\n");
        if (!wanted || !variants)
            continue;
        cases[found] = (struct listed_case){name, strtoul(variants, NULL, 10)};
        tests[found] = (struct CMUnitTest){name, run_case, NULL, NULL, &cases[found]};
        found++;
    }
    if (found == 0 || found == MAX_CASES) {
        fprintf(stderr, "cannot list the %s cases of %s\n%s", weight, program, listing.err);
        return EXIT_FAILURE;
    }
    return _cmocka_run_group_tests(program, tests, found, NULL, NULL) ? EXIT_FAILURE : EXIT_SUCCESS;
}
