#include "base/complaints.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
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

void ebb_complain(const char *format, ...) {
    char buffer[LINE_BYTES];
    struct text line = text_to_file(STDERR_FILENO, buffer, sizeof buffer);
    const bool diverted = atomic_load_explicit(&diverter, memory_order_relaxed) == pthread_self();
    struct text *const text = diverted ? diversion : &line;
    va_list arguments;
    va_start(arguments, format);
    ebb_text_format(text, "ebbmalloc: ");
    ebb_text_vformat(text, format, arguments);
    ebb_text_format(text, "\n");
    va_end(arguments);
    ebb_text_finish(&line);
}
