#include "base/fault.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

/* Room for any usual line, and little enough for a thread with the smallest stack. */
#define LINE_BYTES 512

/* Relaxed: a thread only asks whether it is itself, and only that thread touches `diversion`. */
static _Atomic pthread_t diverter;
static struct text *diversion;

void ebb_complaints_divert(struct text *text) {
    diversion = text;
    atomic_store_explicit(&diverter, text ? pthread_self() : 0, memory_order_relaxed);
}

/* To standard error, unless there is a text to put it `instead`. */
__attribute__((format(printf, 3, 0))) static void say(struct text *instead, const char *prefix,
                                                      const char *format, va_list arguments) {
    char buffer[LINE_BYTES];
    struct text line = text_to_file(STDERR_FILENO, buffer, sizeof buffer);
    struct text *const text = instead ? instead : &line;
    ebb_text_format(text, "%s", prefix);
    ebb_text_vformat(text, format, arguments);
    ebb_text_put(text, "\n", 1);
    ebb_text_finish(&line);
}

void ebb_say(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    say(NULL, "", format, arguments);
    va_end(arguments);
}

void ebb_die(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    say(NULL, "", format, arguments);
    va_end(arguments);
    abort();
}

void ebb_complain(const char *format, ...) {
    const bool diverted = atomic_load_explicit(&diverter, memory_order_relaxed) == pthread_self();
    va_list arguments;
    va_start(arguments, format);
    say(diverted ? diversion : NULL, "ebbmalloc: ", format, arguments);
    va_end(arguments);
}
