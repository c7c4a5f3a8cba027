/* The parser of what a client sends. It has no state, and trusts no byte. */
#ifndef EBB_CONTROL_REQUEST_H
#define EBB_CONTROL_REQUEST_H

#include "control/protocol.h"
#include "ebbmalloc.h"

enum command {
    COMMAND_UNFINISHED, /* more bytes may still make it one of the last five */
    COMMAND_OTHER_RELEASE,
    COMMAND_UNKNOWN,
    COMMAND_TOO_LONG,
    COMMAND_STATS,
    COMMAND_TRIM,
    COMMAND_PROFILE,
    COMMAND_SET,
    COMMAND_FORCE,
};

struct order {
    enum command command;
    enum ebb_stats_format format; /* of COMMAND_STATS */
    const char *options;          /* of the last two, else NULL; it points into the bytes */
};

/* Reads all that has arrived so far. Never unfinished with MAX_REQUEST_BYTES or more. */
struct order ebb_request_parse(const char *bytes, size_t count);

#endif
