#include "output.h"

#include <stdarg.h>
#include <stdlib.h>
#include <wchar.h>

void warn_user(const char *format, ...) {
    va_list values;
    va_start(values, format);
    fputs("ebb-ctl: ", stderr);
    vfprintf(stderr, format, values);
    fputc('\n', stderr);
    va_end(values);
}

void *needed(void *allocated) {
    if (!allocated) {
        warn_user("out of memory");
        exit(EXIT_FAILURE);
    }
    return allocated;
}

void put_safely(FILE *stream, const char *bytes, size_t count, enum setting_of_text setting) {
    const char *const escape = setting == IN_A_LABEL ? "\\" : "";
    const bool has_lines = setting == AS_LINES || setting == AS_METRICS;
    while (count > 0) {
        wchar_t letter = 0;
        size_t length = mbrtowc(&letter, bytes, count, &(mbstate_t){0});
        /* Controls, and the marks that reorder text, have no width. */
        if (length <= count && (wcwidth(letter) > 0 || (letter == '\n' && has_lines))) {
            fprintf(stream, "%s%.*s", letter == '"' || letter == '\\' ? escape : "", (int)length,
                    bytes);
        } else {
            length = 1;
            fprintf(stream, "%s\\x%02x", setting == AS_METRICS ? "\\" : escape, (uint8_t)*bytes);
        }
        bytes += length;
        count -= length;
    }
}

struct size_text size_text(double bytes) {
    struct size_text size = {"-"};
    const char *prefix = "KMGTPE";
    double units = bytes / 1024;
    for (; units >= 1024 && prefix[1]; prefix++)
        units /= 1024;
    if (bytes >= 0)
        snprintf(size.text, sizeof size.text, "%.1f %ciB", units, *prefix);
    return size;
}

struct size_text change_text(double bytes) {
    struct size_text change = {""};
    if (bytes != 0)
        snprintf(change.text, sizeof change.text, "%c%.14s", bytes < 0 ? '-' : '+',
                 size_text(bytes < 0 ? -bytes : bytes).text);
    return change;
}
