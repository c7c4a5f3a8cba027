/* Sees to it that nothing outlasts this program, however it ends.
 *
 * Its children have process groups of their own and no terminal, and watch a pipe
 * that closes when it is gone. They then clear up. Unless it was killed outright, it waits for
 * that.
 */
#ifndef EBB_COMPARE_LIFELINE_H
#define EBB_COMPARE_LIFELINE_H

#include <sys/types.h>

void lifeline_open(void);

/* As fork. The child has a group of its own, no terminal, and every signal blocked. */
pid_t lifeline_fork(const char *name);

/* Becomes readable in a child when it is time to clear up. */
int lifeline_descriptor(void);

/* Returns a new string: an empty folder, which goes at the end if not before. */
char *scratch_make(void);
void scratch_remove(const char *folder);

#endif
