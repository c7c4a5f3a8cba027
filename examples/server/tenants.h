/* A heap with a limit for each tenant, so that none can take the others' memory. */
#ifndef TENANTS_H
#define TENANTS_H

#include <ebbmalloc.h>

/* Creates the heap on first use. NULL if the name is empty or too long, or there are too many
 * tenants. Any thread may call it. */
ebb_heap *tenants_heap(const char *name);

void tenants_close(void);

#endif
