/* Where a path leads, found one name at a time, so that no other user can steer it with a link.
 * Async-signal-safe. */
#ifndef EBB_REPORT_PLACE_H
#define EBB_REPORT_PLACE_H

#include <limits.h>

#include "base/build.h"

struct place {
    int directory;    /* a descriptor */
    const char *name; /* in that directory; it points into `rest` */
    int follow_flag;  /* O_NOFOLLOW, or 0 if the name is a link of /proc, as behind /dev/stdout */
    uint32_t mode;    /* of what is there, or 0 for nothing */
    uint64_t device, inode;
    bool is_empty;
    char rest[PATH_MAX];
};

/* Returns 0 with the directory open, or an error number: EPERM if a link on the way or a pipe at
 * its end is neither the caller's nor root's. The path is shorter than PATH_MAX. */
int ebb_place_find(struct place *place, const char *path);

#endif
