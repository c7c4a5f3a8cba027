/* Requests and their replies. Whatever answers may be stopped, slow or false, so every wait and
 * every size has a bound. */
#ifndef EBB_CTL_TALK_H
#define EBB_CTL_TALK_H

#include <stdint.h>

#include "control/protocol.h"
#include "search.h"

enum outcome { UNHEARD, ANSWERED, FAILED, DENIED };

/* The reply's name is then the library's version, or empty. */
#define OTHER_RELEASE EPROTONOSUPPORT

struct reply {
    enum outcome outcome;
    int error; /* why it went unheard: ETIMEDOUT, EPROTO, OTHER_RELEASE, or the connection's */
    char id[ID_BYTES];
    char name[MAX_HEADER_BYTES];
    char *body; /* with a NUL after it; NULL if unheard */
    size_t length;
};

struct replies {
    struct reply *items;
    size_t count;
};

/* Makes it unheard. */
void give_up_on(struct reply *reply, int error);

/* Closes the connection. */
struct reply ask(struct connection connection, const char *request, int64_t patience);

/* One reply for each process that listens, in the order of their ids. All are asked at once, so
 * that those which do not answer cost one short wait together. */
struct replies ask_all(const struct places *places, const char *request);

void replies_free(struct replies *replies);

#endif
