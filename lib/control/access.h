/* Who may do what on the socket. The kernel names the caller, so a socket's mode is only a second
 * fence. docs/control.md has the rules as a table. */
#ifndef EBB_CONTROL_ACCESS_H
#define EBB_CONTROL_ACCESS_H

#include <sys/types.h>

#include "control/request.h"

/* Each may do all that those before it may. */
enum access {
    ACCESS_NONE,
    ACCESS_UNPROVEN, /* uid 0, or a user from outside our namespace: it may show what it can */
    ACCESS_OWNER,    /* the process's user: reports, profiles, and settings that can do no damage */
    ACCESS_TRACER,   /* it has read the process's memory; see struct ticket */
};

#define NO_CLAIM ((uid_t)-1)

/* `claim` is the uid that came with the caller's bytes. The kernel lets a sender name another's
 * only if it could become that user. */
enum access ebb_access_of_peer(int connection, uid_t claim);

enum access ebb_access_needed(struct order order);

/* Whether the caller may be root, or is in every group of the process. Tracing does not ask for
 * that. */
bool ebb_peer_shares_groups(int connection);

#endif
