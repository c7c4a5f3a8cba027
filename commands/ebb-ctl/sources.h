/* What a binary's debugging information adds to a profile, if it is on this machine. */
#ifndef EBB_CTL_SOURCES_H
#define EBB_CTL_SOURCES_H

#include <sys/types.h>

#include "base/text.h"
#include "pprof.h"

/* Looks for binaries under this process's root first, since it may be in a container. */
void sources_prefer_root_of(pid_t pid);

/* The symbol of the function, as from the separate debug file of a stripped binary; or "". */
const char *symbol_at(const struct site *site);

/* Puts "server.c:42", "server.c:42 in remember" if that function was inlined, or nothing. */
void put_source_line(struct text *text, const struct site *site);

#endif
