/* The control thread's files.
 *
 * As a rule it has a descriptor table of its own. Where the kernel refuses that, or main has left,
 * it shares the program's, and the program may close a number and use it for something else. So a
 * socket is known by its inode too, and is checked before it is used or closed.
 */
#ifndef EBB_CONTROL_DESCRIPTOR_H
#define EBB_CONTROL_DESCRIPTOR_H

#include "base/build.h"

/* All zeros for none. */
struct descriptor {
    int fd;
    uint64_t device, inode;
};

/* Takes the result of the call that opened it, and moves it clear of the low numbers. Returns an
 * error number or 0. */
int ebb_descriptor_adopt(struct descriptor *descriptor, long opened);

bool ebb_descriptor_is_ours(const struct descriptor *descriptor);
void ebb_descriptor_close(struct descriptor *descriptor);

#endif
