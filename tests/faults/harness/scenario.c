#include "scenario.h"

#include <ebbmalloc.h>
#include <errno.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "protocol.h"

/* Absent from the programs that load the heap late. */
#pragma weak ebb_owns
#pragma weak ebb_check

#define RESTART_VARIABLE "EBB_TEST_RESTARTED"
#define LINE_BYTES 400
#define MAX_WORDS 12

extern const struct scenario *const __start_cases[], *const __stop_cases[];

size_t variant;
static const struct scenario *current;
static char **command_line;
static uint64_t seed;

/* By number, since write is a cancellation point and some cases have a cancellation pending. */
__attribute__((format(printf, 2, 0))) static void put_line(int fd, const char *format,
                                                           va_list arguments) {
    char line[LINE_BYTES];
    vsnprintf(line, sizeof line, format, arguments);
    const size_t length = strlen(line);
    line[length] = '\n';
    syscall(SYS_write, fd, line, length + 1);
}

void note(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    put_line(STDOUT_FILENO, format, arguments);
    va_end(arguments);
}

void fail_at(const char *file, int line, const char *format, ...) {
    note("%s:%d: failed with seed %ju, errno %d", file, line, seed, errno);
    va_list arguments;
    va_start(arguments, format);
    put_line(STDERR_FILENO, format, arguments);
    va_end(arguments);
    _exit(EXIT_FAILURE);
}

void require_order(const char *file, int line, const char *text, uint64_t low, uint64_t high) {
    if (low > high)
        fail_at(file, line, "%s, but they are %ju and %ju", text, low, high);
}

void skip_because(const char *reason) {
    note("skipped: %s", reason);
    _exit(SKIP_STATUS);
}

void skip_if_emulated(const char *reason) {
    if (is_emulated())
        skip_because(reason);
}

void expect_report(const char *fault, const void *address) {
    note(EXPECT_PREFIX "ebbmalloc: %s: %p", fault, address);
}

void restart_under(const char *const *tool) {
    const char *words[MAX_WORDS] = {0};
    size_t count = 0;
    while (tool && *tool)
        words[count++] = *tool++;
    for (char **word = command_line; *word; word++)
        words[count++] = *word;
    setenv(RESTART_VARIABLE, "1", 1);
    exec_built(words);
    if (tool && errno == ENOENT)
        skip_because("the tool is not installed");
    FAIL("cannot run %s", words[0]);
}

bool has_restarted(void) {
    return getenv(RESTART_VARIABLE) != NULL;
}

void start_with_options(const char *options) {
    if (has_restarted())
        return;
    const char *const common = getenv(OPTIONS_VARIABLE);
    char all[LINE_BYTES];
    snprintf(all, sizeof all, "%s,%s", common ? common : "", options);
    setenv("EBB_OPTIONS", common ? all : options, 1);
    restart_under(NULL);
}

uint64_t random_word(void) {
    static _Atomic uint64_t streams;
    static _Thread_local uint64_t state;
    if (state == 0)
        state = (seed << 32) + ++streams * 0x2545f4914f6cdd1d;
    state = state * 6364136223846793005 + 1442695040888963407;
    /* The low bits of a congruential generator are poor. */
    return state ^ state >> 32;
}

size_t random_below(size_t bound) {
    return random_word() % bound;
}

static void choose_case(int count, char **arguments, char **environment) {
    (void)environment;
    command_line = arguments;
    if (count < 2 || count > 3)
        return;
    variant = count == 3 ? strtoul(arguments[2], NULL, 10) : 0;
    for (const struct scenario *const *entry = __start_cases; entry != __stop_cases; entry++)
        if (strcmp((*entry)->name, arguments[1]) == 0 &&
            (variant == 0 || variant < (*entry)->variants))
            current = *entry;
    if (current && current->early)
        current->early();
}

static void (*const before_constructors)(int, char **, char **)
    __attribute__((used, section(".preinit_array"))) = choose_case;

#ifndef __GLIBC__

typedef void start_hook(int count, char **arguments, char **environment);
extern start_hook *const __preinit_array_start[], *const __preinit_array_end[];

/* musl ignores .preinit_array, and passes a constructor nothing. The kernel has put the number of
 * arguments, the arguments and a NULL just below the environment. */
void run_preinit_array(void) {
    static bool has_run;
    if (has_run)
        return;
    has_run = true;
    char **const end = environ - 1;
    int count = 0;
    while ((intptr_t)end[-count - 1] != count)
        count++;
    for (start_hook *const *hook = __preinit_array_start; hook != __preinit_array_end; hook++)
        (*hook)(count, end - count, environ);
}

/* In a static program this comes before the heap's, which is linked later. */
static void (*first_constructor)(void)
    __attribute__((used, section(".init_array.00000"))) = run_preinit_array;

#endif

int main(int count, char **arguments) {
    if (count == 1) {
        for (const struct scenario *const *entry = __start_cases; entry != __stop_cases; entry++)
            note("%s %s %zu", (*entry)->heavy ? "heavy" : "quick", (*entry)->name,
                 (*entry)->variants ? (*entry)->variants : 1);
        return EXIT_SUCCESS;
    }
    seed = chosen_seed();
    if (!current)
        FAIL("usage: %s [CASE [VARIANT]]", arguments[0]);
    current->run();
    if (!current->loads_late) {
        REQUIRE(ebb_owns && ebb_owns(strdup("libc allocates from the heap under test")));
        REQUIRE(ebb_check());
    }
    return EXIT_SUCCESS;
}
