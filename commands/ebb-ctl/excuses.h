/* Says why a process gave no answer, and what to do. */
#ifndef EBB_CTL_EXCUSES_H
#define EBB_CTL_EXCUSES_H

#include <stdio.h>

#include "talk.h"

/* The letter that ps shows, or NUL if there is no such process. */
char state_of_process(pid_t pid);

/* Puts the reply's lines or a line of its own, each after `prefix`. */
void explain(FILE *stream, const char *prefix, const char *id, const struct reply *reply);

#endif
