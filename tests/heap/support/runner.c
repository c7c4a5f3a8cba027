#include "runner.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "pages/usage.h"

#define MAX_TESTS 512
#define SKIPPED 77

/* A hang ends with the name of its test, and leaves no process behind. */
#define PATIENCE_SECONDS 240

static struct test {
    const char *file, *name;
    void (*body)(void);
} tests[MAX_TESTS];
static size_t test_count;

/* cmocka takes these over. A test gets them back, for the sake of the sanitizers' reports. */
static const int fatal_signals[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGSYS};
static struct sigaction first_actions[COUNT_OF(fatal_signals)];

static uint64_t seed = 1;
static uint64_t multiplier = 1;

void enrol_test(const char *file, const char *name, void (*body)(void)) {
    const char *const slash = strrchr(file, '/');
    if (test_count == MAX_TESTS)
        abort();
    tests[test_count++] = (struct test){slash ? slash + 1 : file, name, body};
}

void abort_on_failed_assertions(void) {
    setenv("CMOCKA_TEST_ABORT", "1", 1);
}

void skip_because(const char *reason) {
    fprintf(stderr, "skipped: %s\n", reason);
    _exit(SKIPPED);
}

uint64_t test_seed(void) {
    return seed;
}

size_t effort(size_t usual) {
    return max_size(usual * multiplier / (EBB_TSAN ? 6 : EBB_ASAN ? 3 : 1), 1);
}

static int wait_for(pid_t child) {
    int status = 0;
    assert_true(child > 0);
    assert_int_equal(waitpid(child, &status, 0), child);
    return status;
}

static pid_t fork_with_deadline(void) {
    const pid_t child = fork();
    if (child == 0)
        alarm((unsigned)(PATIENCE_SECONDS + 10 * multiplier));
    return child;
}

int status_of_child(void (*body)(void *), void *context) {
    const pid_t child = fork_with_deadline();
    if (child == 0) {
        body(context);
        /* Exit handlers write the coverage counts, but a sanitizer's may need vanished threads. */
        (EBB_TSAN || EBB_ASAN ? _exit : exit)(0);
    }
    return wait_for(child);
}

int status_and_output_of_child(void (*body)(void *), void *context, char *output, size_t capacity) {
    const int file = memfd_create("output", 0);
    const int saved = dup(STDERR_FILENO);
    assert_true(file >= 0 && saved >= 0 && dup2(file, STDERR_FILENO) >= 0);
    const int status = status_of_child(body, context);
    assert_true(dup2(saved, STDERR_FILENO) >= 0);
    const ssize_t length = pread(file, output, capacity - 1, 0);
    assert_true(length >= 0);
    output[length] = '\0';
    close(file);
    close(saved);
    return status;
}

void assert_aborts_saying(void (*body)(void *), void *context, const char *words) {
    char output[256];
    const int status = status_and_output_of_child(body, context, output, sizeof output);
    if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGABRT || !strstr(output, words))
        fail_msg("expected an abort with '%s', got status %#x and '%s'", words, status, output);
}

static void run_apart(void **state) {
    const struct test *const test = *state;
    fflush(NULL);
    const pid_t child = fork_with_deadline();
    if (child == 0) {
        for (size_t i = 0; i < COUNT_OF(fatal_signals); i++)
            sigaction(fatal_signals[i], &first_actions[i], NULL);
        abort_on_failed_assertions();
        /* Each test stands for a process that was started afresh. */
        ebb_usage.is_child = false;
        test->body();
        exit(0);
    }
    const int status = wait_for(child);
    if (WIFEXITED(status) && WEXITSTATUS(status) == SKIPPED)
        skip();
    if (status != 0)
        fail_msg("%s; repeat with EBB_TEST_SEED=%lu EBB_TEST_EFFORT=%lu",
                 WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "bad exit status", seed,
                 multiplier);
}

static void read_number(const char *variable, uint64_t *number) {
    const char *const text = getenv(variable);
    if (text)
        *number = strtoull(text, NULL, 0);
}

static bool is_in_group(const struct test *test, const char *group) {
    const size_t length = strlen(group);
    return strncmp(test->file, group, length) == 0 && test->file[length] == '.';
}

int run_enrolled_tests(int argc, char **argv) {
    static struct CMUnitTest chosen[MAX_TESTS];
    size_t count = 0;
    for (struct test *test = tests; argc > 1 && test < tests + test_count; test++)
        if (is_in_group(test, argv[1]) && (argc < 3 || strstr(test->name, argv[2])))
            chosen[count++] = (struct CMUnitTest){
                .name = test->name, .test_func = run_apart, .initial_state = test};
    if (count == 0) {
        fprintf(stderr, "Usage: %s GROUP [PART-OF-A-NAME]\n", argv[0]);
        for (size_t i = 0; i < test_count; i++)
            fprintf(stderr, "  %s: %s\n", tests[i].file, tests[i].name);
        return 2;
    }
    read_number("EBB_TEST_SEED", &seed);
    read_number("EBB_TEST_EFFORT", &multiplier);
    /* Some tests abort on purpose. */
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    for (size_t i = 0; i < COUNT_OF(fatal_signals); i++)
        sigaction(fatal_signals[i], NULL, &first_actions[i]);
    return _cmocka_run_group_tests(argv[1], chosen, count, NULL, NULL) != 0;
}
