/* Changes what the loader finds when it looks malloc and its family up in libc. */
#ifndef EBB_RUN_REDIRECT_H
#define EBB_RUN_REDIRECT_H

#include <stdbool.h>

/* Rewrites this process's copy of libc's symbol table, so that those names stand for the heap's
 * functions. Both arguments are handles from dlopen; `heap` is NULL if the shared library isn't
 * loaded. Threads may call it at once. Returns false if the table can't be written. */
bool redirect_allocation(void *libc, void *heap);

#endif
