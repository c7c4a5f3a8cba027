/* What a program may have done to the pages of a block that it frees. */
#ifndef EBB_OS_MARKS_H
#define EBB_OS_MARKS_H

#include "base/bits.h"

/* Undoes protection, locks, guard regions, and advice about children and dumps, and keeps the
 * pages. False if that can't be relied on. errno is left as it was. */
bool ebb_os_undo_marks(void *address, size_t size);

#endif
