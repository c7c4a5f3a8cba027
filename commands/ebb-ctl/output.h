/* What ebb-ctl prints, and the memory that it cannot do without. */
#ifndef EBB_CTL_OUTPUT_H
#define EBB_CTL_OUTPUT_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#define EXIT_USAGE 2

/* One line on standard error. */
__attribute__((format(printf, 1, 2))) void warn_user(const char *format, ...);

/* Gives its argument back, or ends the program if that is NULL. */
__attribute__((returns_nonnull)) void *needed(void *allocated);

enum setting_of_text { AS_LINES, AS_METRICS, IN_A_LINE, IN_A_LABEL };

/* For text that comes from a process. Whatever is not a visible character in this locale is spelled
 * \xNN, so it can neither steer a terminal nor end a Prometheus label. */
void put_safely(FILE *stream, const char *bytes, size_t count, enum setting_of_text setting);

struct size_text {
    char text[16];
};

/* As 109.4 KiB; a dash for a negative one, which stands for unknown. */
struct size_text size_text(double bytes);

/* With its sign, or empty for none. */
struct size_text change_text(double bytes);

#endif
