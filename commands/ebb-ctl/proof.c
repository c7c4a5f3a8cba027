#include "proof.h"

#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

#include "control/protocol.h"

void send_request(const struct connection *connection, const char *words) {
    char request[MAX_REQUEST_BYTES];
    snprintf(request, sizeof request, RELEASE_MARK "%s", words);
    const struct ucred claim = {getpid(), connection->user, getegid()};
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof claim)];
    } extra = {.bytes = {0}};
    extra.header.cmsg_len = CMSG_LEN(sizeof claim);
    extra.header.cmsg_level = SOL_SOCKET;
    extra.header.cmsg_type = SCM_CREDENTIALS;
    memcpy(extra.bytes + CMSG_LEN(0), &claim, sizeof claim);
    struct iovec text = {request, strlen(request) + 1};
    const struct msghdr message = {
        .msg_iov = &text, .msg_iovlen = 1, .msg_control = &extra, .msg_controllen = sizeof extra};
    if (geteuid() != 0 || sendmsg(connection->fd, &message, MSG_NOSIGNAL) < 0)
        send(connection->fd, request, text.iov_len, MSG_NOSIGNAL);
}

static bool read_through(pid_t thread, uintptr_t address, struct ticket *ticket) {
    return process_vm_readv(thread, &(struct iovec){ticket, sizeof *ticket}, 1,
                            &(struct iovec){(void *)address, sizeof *ticket}, 1,
                            0) == sizeof *ticket;
}

static bool read_ticket(pid_t pid, uintptr_t address, struct ticket *ticket) {
    bool found = read_through(pid, address, ticket);
    if (found || errno != ESRCH)
        return found;
    /* A main thread that has left has no memory. */
    char path[32];
    snprintf(path, sizeof path, "/proc/%d/task", pid);
    DIR *const threads = opendir(path);
    if (!threads)
        return false;
    for (const struct dirent *entry = NULL; !found && (entry = readdir(threads));)
        found = read_through((pid_t)strtol(entry->d_name, NULL, 10), address, ticket);
    closedir(threads);
    return found;
}

bool send_proof(const struct connection *connection, const char *request, uintptr_t address) {
    struct ticket ticket = {0};
    return read_ticket(connection->pid, address, &ticket) && ticket.opening == TICKET_MARK &&
           ticket.closing == TICKET_MARK &&
           strncmp(ticket.request + strlen(RELEASE_MARK), request,
                   sizeof ticket.request - strlen(RELEASE_MARK)) == 0 &&
           send(connection->fd, &ticket.secret, sizeof ticket.secret, MSG_NOSIGNAL) > 0;
}
