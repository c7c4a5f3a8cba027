/* The command line. */
#ifndef EBB_COMPARE_ARGUMENTS_H
#define EBB_COMPARE_ARGUMENTS_H

#include "allocators.h"

/* Gives up on a bad one, and exits after --help or --version. */
void read_arguments(int count, char **words, struct plan *plan, struct choices *choices);

/* Gives up if standard output could not be written. */
void flush_output(void);

#endif
