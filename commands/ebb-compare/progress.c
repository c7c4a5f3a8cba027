#include "progress.h"

#include <ctype.h>
#include <err.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

static bool is_silent;

void silence_progress(void) {
    is_silent = true;
}

void clear_progress(void) {
    if (!is_silent && isatty(STDERR_FILENO))
        fputs("\r\033[K", stderr);
}

void show_progress(const char *format, ...) {
    if (is_silent)
        return;
    clear_progress();
    va_list values;
    va_start(values, format);
    vfprintf(stderr, format, values);
    va_end(values);
    if (!isatty(STDERR_FILENO))
        fputc('\n', stderr);
}

void complain(const char *format, ...) {
    clear_progress();
    va_list values;
    va_start(values, format);
    vwarnx(format, values);
    va_end(values);
}

void give_up(const char *format, ...) {
    clear_progress();
    va_list values;
    va_start(values, format);
    verrx(STATUS_OWN_FAILURE, format, values);
}

char *format_string(const char *format, ...) {
    va_list values;
    va_start(values, format);
    char *text = NULL;
    if (vasprintf(&text, format, values) < 0)
        err(STATUS_OWN_FAILURE, "cannot build a string");
    va_end(values);
    return text;
}

char *printable(const char *text) {
    char *const copy = format_string("%s", text);
    for (char *at = copy; *at; at++)
        if (iscntrl((unsigned char)*at))
            *at = ' ';
    return copy;
}
