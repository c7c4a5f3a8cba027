/* What is wrong with a setting is said to whoever gave it: on standard error, or in the reply to a
 * request on the control socket. */
#ifndef EBB_BASE_COMPLAINTS_H
#define EBB_BASE_COMPLAINTS_H

#include "base/text.h"

/* As ebb_say, with the library's name in front. Async-signal-safe. */
__attribute__((cold, format(printf, 1, 2))) void ebb_complain(const char *format, ...);

/* Until it passes NULL, the calling thread's complaints go to `text`. One thread at a time. */
void ebb_complaints_divert(struct text *text);

#endif
