/* One-line messages on standard error, and assertions. */
#ifndef EBB_BASE_FAULT_H
#define EBB_BASE_FAULT_H

#include "base/text.h"

/* Prints the line, with a newline added, in one write. Formats are those of text.h. */
__attribute__((cold, format(printf, 1, 2))) void ebb_say(const char *format, ...);

/* Prints the line and aborts. A SIGABRT handler may allocate, so hold no lock. */
__attribute__((cold, noreturn, format(printf, 1, 2))) void ebb_die(const char *format, ...);

/* Says what is wrong with a setting to whoever gave it: on standard error, or in the reply to a
 * request on the control socket. As ebb_say, with the library's name in front. Async-signal-safe.
 */
__attribute__((cold, format(printf, 1, 2))) void ebb_complain(const char *format, ...);

/* Until it passes NULL, the calling thread's complaints go to `text`. One thread at a time. */
void ebb_complaints_divert(struct text *text);

/* For the library's own mistakes, in debug builds. The program's mistakes go to ebb_die. */
#define ASSERT(condition)                                                                          \
    ((EBB_DEBUG && !(condition))                                                                   \
         ? ebb_die("ebbmalloc: %s:%d: assertion failed: %s", __FILE__, __LINE__, #condition)       \
         : (void)0)

/* For validators: says what is wrong where, and gives false, unless the condition holds. */
#define SOUND(condition, where)                                                                    \
    ((condition) ||                                                                                \
     (ebb_say("ebbmalloc: check failed at %p: %s", (const void *)(where), #condition), false))

#endif
