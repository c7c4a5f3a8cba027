/* What the library and ebb-ctl agree on.
 *
 * A process listens on a Unix stream socket named ebbmalloc-PID-XXXXXXXX.sock, in a directory or in
 * the abstract namespace. The hex digits are random, so that nobody can take the name first and
 * processes of two pid namespaces can share a directory.
 *
 * A connection carries one request and its reply. The request ends with a NUL, so one that is cut
 * short is never carried out:
 *
 *     RELEASE stats text | stats json | stats prometheus | trim | profile | set OPTIONS |
 *             force OPTIONS
 *
 * The last is `set` without the checks for slips. RELEASE is the version. Each side talks only to
 * its own, so all that follows that word may change from one release to the next.
 *
 * The reply is "RELEASE STATUS LENGTH NAME", a NUL, and LENGTH bytes. NAME is the process's, and
 * may hold any byte. Unless the status is ok, the bytes are lines that say why not.
 *
 * A refusal may go on with a NUL and the address of a ticket in hex. A client that sends the
 * ticket's secret, at its one try, gets a second reply.
 */
#ifndef EBB_CONTROL_PROTOCOL_H
#define EBB_CONTROL_PROTOCOL_H

#include <string.h>

#include "base/build.h"
#include "report/version.h"

#define RELEASE_MARK EBB_VERSION_TEXT " "

#define SOCKET_PREFIX "ebbmalloc-"
#define SOCKET_SUFFIX ".sock"
#define SOCKET_TAG_DIGITS 8
#define MAX_PID_DIGITS 7

/* With the NUL. There is room for the longest file name and all other settings. */
#define MAX_REQUEST_BYTES 8192
#define MAX_HEADER_BYTES 96

#define STATUS_OK "ok"
#define STATUS_FAILED "failed"
#define STATUS_DENIED "denied"

/* Shows that a client could trace the process, by having it read the process's memory. So the
 * kernel weighs ids, capabilities, namespaces, dumpability and its security modules, and no process
 * id has to be trusted. A client gives the secret away only if the request is its own and both
 * marks are there, so a false server cannot have it read anything else. */
#define TICKET_MARK 0x74656b6369746265U
struct ticket {
    char request[MAX_REQUEST_BYTES];
    uint64_t opening, secret, closing;
};

/* The process id in a socket's name, or 0 if it is not such a name. */
static inline long pid_in_socket_name(const char *name) {
    if (strncmp(name, SOCKET_PREFIX, strlen(SOCKET_PREFIX)) != 0)
        return 0;
    name += strlen(SOCKET_PREFIX);
    const size_t digits = strspn(name, "0123456789");
    if (digits > MAX_PID_DIGITS || name[digits] != '-' ||
        strspn(name + digits + 1, "0123456789abcdef") != SOCKET_TAG_DIGITS ||
        strcmp(name + digits + 1 + SOCKET_TAG_DIGITS, SOCKET_SUFFIX) != 0)
        return 0;
    long pid = 0;
    for (size_t i = 0; i < digits; i++)
        pid = pid * 10 + (name[i] - '0');
    return pid;
}

#endif
