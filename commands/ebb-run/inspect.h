/* Looks into a program's file for what would defeat preloading. */
#ifndef EBB_RUN_INSPECT_H
#define EBB_RUN_INSPECT_H

#include <features.h>

/* The C library that this program was not built with, and Debian's word for it in a folder's name.
 */
#ifdef __GLIBC__
#define OTHER_LIBC "musl"
#define OTHER_SYSTEM "linux-musl"
#else
#define OTHER_LIBC "glibc"
#define OTHER_SYSTEM "linux-gnu"
#endif

enum obstacle {
    OBSTACLE_NONE, /* or the file can't be read, or is of a kind unknown here */
    OBSTACLE_STATIC,
    OBSTACLE_PRIVILEGED,
    OBSTACLE_FOREIGN,
    OBSTACLE_SANITIZER,
    OBSTACLE_OWN_MALLOC,
    OBSTACLE_OTHER_LIBC /* and nothing else */
};

/* Finds `command` as execvp does, and follows scripts to their interpreter. */
enum obstacle inspect(const char *command);

#endif
