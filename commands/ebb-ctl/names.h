/* From a linker's symbol to the name that a programmer knows. */
#ifndef EBB_CTL_NAMES_H
#define EBB_CTL_NAMES_H

#include <stdbool.h>

#include "base/text.h"

/* A longer name is cut. */
#define NAME_BYTES 1024

/* Demangles, and leaves out parameters, template arguments and the compiler's suffixes. */
void put_function_name(struct text *name, const char *symbol);

/* Whether a function of this name only allocates for its caller, as xmalloc and std::vector do. */
bool is_wrapper(const char *name);

#endif
