/* Which system calls the heap may make. A seccomp filter may kill for any that its author has not
 * foreseen, and cannot be read back. */
#ifndef EBB_OS_CONFINEMENT_H
#define EBB_OS_CONFINEMENT_H

#include <stdatomic.h>

#include "base/build.h"

enum confinement {
    CONFINED_BY_PROGRAM = 1, /* for good, and in children of fork too */
    CONFINED_BY_OPTION = 2,
    KNOWN_UNFILTERED = 4, /* the process began without a filter */
};

/* A call counts itself at the gate and then reads this. Whoever confines the process sets this and
 * then waits for the calls that it finds counted. All four are sequentially consistent. */
extern INTERNAL _Atomic uint32_t ebb_confinement;

/* The program has confined itself, or set sandbox=on. Only glibc's malloc's calls are safe. */
static inline bool ebb_is_confined(void) {
    return atomic_load(&ebb_confinement) & (CONFINED_BY_PROGRAM | CONFINED_BY_OPTION);
}

/* There may be a filter, if only an inherited one. Those of containers and of systemd allow what
 * ordinary services need. */
static inline bool ebb_is_filtered(void) {
    return atomic_load(&ebb_confinement) != KNOWN_UNFILTERED;
}

#endif
