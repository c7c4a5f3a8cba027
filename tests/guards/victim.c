#include "victim.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "process.h"

__attribute__((noinline)) char *victim_open(size_t size) {
    return require_block(malloc(size), size, 16);
}

__attribute__((noinline)) void victim_close(char *block) {
    free(block);
}

__attribute__((noinline)) void victim_write(char *address) {
    *(volatile char *)address = 'A';
}

__attribute__((noinline)) char victim_read(const char *address) {
    return *(const volatile char *)address;
}

bool is_guarded(void *block, size_t size) {
    REQUIRE(size % 16 != 0);
    return malloc_usable_size(block) == size;
}

char *victim_at_edge(size_t size, bool at_start) {
    char *found = NULL;
    for (size_t i = 0; i < 64; i++) {
        char *const block = victim_open(size);
        if (((uintptr_t)block % page_bytes() == 0) == at_start)
            found = block;
    }
    REQUIRE(found);
    return found;
}

const char *last_words_of(void (*body)(void), int signal_number) {
    static char words[64 * KIB];
    const int file = memfd_create("errors", 0);
    const pid_t child = fork();
    REQUIRE(file >= 0 && child >= 0);
    if (child == 0) {
        dup2(file, STDERR_FILENO);
        body();
        _exit(EXIT_SUCCESS);
    }
    int status = 0;
    REQUIRE(waitpid(child, &status, 0) == child);
    const ssize_t length = pread(file, words, sizeof words - 1, 0);
    REQUIRE(length >= 0);
    words[length] = '\0';
    close(file);
    if (signal_number ? !WIFSIGNALED(status) || WTERMSIG(status) != signal_number : status != 0)
        FAIL("the child's wait status is %#x, after: %s", (unsigned)status, words);
    return words;
}

const char *require_words(const char *text, const char *format, ...) {
    char words[256];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(words, sizeof words, format, arguments);
    va_end(arguments);
    const char *const found = strstr(text, words);
    if (!found)
        FAIL("'%s' is not in: %s", words, text);
    return found + strlen(words);
}

void require_stack(const char *report, const char *heading, const char *function) {
    const char *const first = require_words(require_words(report, "\n  %s", heading), ":\n    #0 ");
    if (strncmp(first, function, strlen(function)) != 0)
        FAIL("the stack '%s' does not begin with %s: %s", heading, function, report);
}
