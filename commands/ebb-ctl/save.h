/* Writes files with the care that the library takes over its own profiles. */
#ifndef EBB_CTL_SAVE_H
#define EBB_CTL_SAVE_H

#include "report/outfile.h"

/* A dash is standard output. On failure this says why and returns false. */
bool save(const char *path, const struct file_kind *kind, const char *bytes, size_t count);

#endif
