/* All that goes to standard error. progress.c also stands in for ebb-run's message.c, so that the
 * files shared with ebb-run speak under this program's name. */
#ifndef EBB_COMPARE_PROGRESS_H
#define EBB_COMPARE_PROGRESS_H

#include "../ebb-run/message.h"

/* On a terminal each line replaces the last. */
__attribute__((format(printf, 1, 2))) void show_progress(const char *format, ...);
void clear_progress(void);
void silence_progress(void);

/* Returns a new string that fits on one line, and can't steer a terminal. */
char *printable(const char *text);

#endif
