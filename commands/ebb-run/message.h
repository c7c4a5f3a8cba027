/* Formatted text: the lines that ebb-run prints on standard error, and strings that it builds. */
#ifndef EBB_RUN_MESSAGE_H
#define EBB_RUN_MESSAGE_H

/* The statuses that env, nice and timeout use, so that scripts can tell them from COMMAND's. */
enum status { STATUS_OWN_FAILURE = 125, STATUS_CANNOT_RUN = 126, STATUS_NOT_FOUND = 127 };

__attribute__((format(printf, 1, 2))) void complain(const char *format, ...);

/* Complains and exits with STATUS_OWN_FAILURE. */
__attribute__((format(printf, 1, 2))) _Noreturn void give_up(const char *format, ...);

/* Returns a new string, or gives up. */
__attribute__((format(printf, 1, 2), returns_nonnull)) char *format_string(const char *format, ...);

#endif
