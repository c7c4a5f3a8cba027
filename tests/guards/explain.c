/* ebb-ctl explain. */
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "process.h"
#include "protocol.h"
#include "victim.h"

static const char *input;
static int expected_status;

static void become_ctl(void) {
    const int file = memfd_create("report", 0);
    REQUIRE(pwrite(file, input, strlen(input), 0) == (ssize_t)strlen(input));
    dup2(file, STDIN_FILENO);
    dup2(STDERR_FILENO, STDOUT_FILENO);
    exec_built((const char *[]){CTL_PATH, "explain", "-", NULL});
    FAIL("cannot run " CTL_PATH);
}

static void run_ctl(void) {
    int status = 0;
    REQUIRE(waitpid(start_child(become_ctl), &status, 0) > 0);
    REQUIRE(WIFEXITED(status) && WEXITSTATUS(status) == expected_status);
}

static const char *explained(const char *report, int status) {
    input = report;
    expected_status = status;
    return last_words_of(run_ctl, 0);
}

enum { FIRST_LINE = __LINE__ };
static void use_after_free(void) {
    char *const block = victim_open(64);
    victim_close(block);
    victim_write(block);
}

CASE_WITH(a_saved_report_gets_source_lines, .variants = 2) {
    start_with_options("guard=1");
    const char *const prefix = variant ? "Jan  2 10:00:00 host server[7]: " : "";
    static char log[64 * KIB];
    size_t length = 0;
    const char *line = last_words_of(use_after_free, SIGABRT);
    for (const char *end = NULL; (end = strchr(line, '\n')); line = end + 1)
        length += (size_t)snprintf(log + length, sizeof log - length, "%s%.*s\n", prefix,
                                   (int)(end - line), line);
    const char *text = require_words(explained(log, 0), "%sebbmalloc: use after free", prefix);
    text = require_words(text, "%s    #0 victim_write at victim.c:", prefix);
    text = require_words(text, "#1 use_after_free at explain.c:%d\n", FIRST_LINE + 3);
    require_words(text, "#1 use_after_free at explain.c:%d\n", FIRST_LINE + 2);
}

CASE(another_build_gets_no_lines) {
    const char *const text =
        explained("    #0 _ZN4shop4Cart3addEi (" CTL_PATH "+0x5000, build 00ff)\n", 0);
    require_words(text, "#0 shop::Cart::add at " CTL_PATH "+0x5000\n");
    require_words(text, "same builds");
}

CASE(text_stays_text) {
    const char *const text = explained("\033[2J\n    #0 f\\x1b (/caf\\x07+0x10)\n", 0);
    require_words(text, "\\x1b[2J\n    #0 f\\x1b at /caf\\x07+0x10\n");
}

CASE(a_file_without_a_report_is_refused) {
    require_words(explained("all is well\n", 1), "has no stack");
}
