#include "checks.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

size_t effort(size_t usual) {
    const char *const text = getenv("EBB_TEST_EFFORT");
    const size_t multiplier = text ? strtoul(text, NULL, 0) : 1;
    return max_size(usual * multiplier / (EBB_TSAN ? 6 : EBB_ASAN ? 3 : 1), 1);
}

int status_of_child(void (*body)(void *), void *context) {
    const pid_t child = fork();
    int status = 0;
    if (child == 0) {
        body(context);
        /* Exit handlers write the coverage counts, but a sanitizer's may need vanished threads. */
        (EBB_TSAN || EBB_ASAN ? _exit : exit)(0);
    }
    REQUIRE(child > 0 && waitpid(child, &status, 0) == child);
    return status;
}

int status_and_output_of_child(void (*body)(void *), void *context, char *output, size_t capacity) {
    const int file = memfd_create("output", 0);
    const int saved = dup(STDERR_FILENO);
    REQUIRE(file >= 0 && saved >= 0 && dup2(file, STDERR_FILENO) >= 0);
    const int status = status_of_child(body, context);
    REQUIRE(dup2(saved, STDERR_FILENO) >= 0);
    const ssize_t length = pread(file, output, capacity - 1, 0);
    REQUIRE(length >= 0);
    output[length] = '\0';
    close(file);
    close(saved);
    return status;
}

void assert_aborts_saying(void (*body)(void *), void *context, const char *words) {
    char output[256];
    const int status = status_and_output_of_child(body, context, output, sizeof output);
    if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGABRT || !strstr(output, words))
        FAIL("expected an abort with '%s', got status %#x and '%s'", words, status, output);
}
