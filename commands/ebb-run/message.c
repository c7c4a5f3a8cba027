#include "message.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

__attribute__((format(printf, 1, 0))) static void print_line(const char *format, va_list values) {
    fputs("ebb-run: ", stderr);
    vfprintf(stderr, format, values);
    fputc('\n', stderr);
}

void complain(const char *format, ...) {
    va_list values;
    va_start(values, format);
    print_line(format, values);
    va_end(values);
}

void give_up(const char *format, ...) {
    va_list values;
    va_start(values, format);
    print_line(format, values);
    va_end(values);
    exit(STATUS_OWN_FAILURE);
}

char *format_string(const char *format, ...) {
    char *string = NULL;
    va_list values;
    va_start(values, format);
    const int length = vasprintf(&string, format, values);
    va_end(values);
    if (length < 0)
        give_up("out of memory");
    return string;
}
