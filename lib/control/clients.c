#include "control/clients.h"

#include <errno.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include "base/bits.h"
#include "control/answer.h"
#include "control/descriptor.h"
#include "os/kernel.h"
#include "os/system.h"

/* How long a client may neither send nor take a byte. */
#define PATIENCE_MILLISECONDS 10000

/* After this many callers who got nothing, the listener rests. It is several times the backlog, so
 * a flood is drained faster than it comes, and whoever waits to connect finds room. */
#define REFUSALS_BETWEEN_RESTS 256

/* All zeros while it is vacant. */
static struct client {
    struct descriptor socket;
    struct buffer buffer; /* the request, which is the start of a ticket, and then the reply */
    uint64_t deadline;
    enum access access;
    enum { ASKING, PROVING, ANSWERED } stage;
} clients[MAX_CLIENTS] COLD_DATA;

static size_t refusals;

static void drop(struct client *client) {
    refusals += client->access == ACCESS_UNPROVEN;
    ebb_descriptor_close(&client->socket);
    ebb_buffer_release(&client->buffer);
    *client = (struct client){0};
}

/* A socket has room for this much. */
static void refuse(long fd, enum access access, const struct ticket *ticket) {
    char room[REFUSAL_BYTES];
    const struct buffer reply = ebb_refusal(room, access, ticket);
    ebb_kernel_call(SYS_sendto, fd, (long)(room + reply.start), (long)(reply.end - reply.start),
                    MSG_DONTWAIT | MSG_NOSIGNAL, 0, 0);
}

/* There is room for the sender's credentials alone, so no descriptor can be passed in. */
static long receive(const struct client *client, void *bytes, size_t count, uid_t *claim) {
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(struct ucred))];
    } extra = {0};
    struct ucred sender = {.uid = NO_CLAIM};
    struct msghdr message = {.msg_iov = &(struct iovec){bytes, count},
                             .msg_iovlen = 1,
                             .msg_control = &extra,
                             .msg_controllen = sizeof extra};
    if (!ebb_descriptor_is_ours(&client->socket))
        return -EBADF;
    const long got =
        ebb_kernel_call(SYS_recvmsg, client->socket.fd, (long)&message, MSG_DONTWAIT, 0, 0, 0);
    if (extra.header.cmsg_type == SCM_CREDENTIALS)
        memcpy(&sender, extra.bytes + CMSG_LEN(0), sizeof sender);
    *claim = sender.uid;
    return got;
}

/* These return whether the connection goes on. */

static bool send_reply(struct client *client) {
    struct buffer *const reply = &client->buffer;
    if (!reply->bytes || !ebb_descriptor_is_ours(&client->socket))
        return false;
    const long sent =
        ebb_kernel_call(SYS_sendto, client->socket.fd, (long)(reply->bytes + reply->start),
                        (long)(reply->end - reply->start), MSG_DONTWAIT | MSG_NOSIGNAL, 0, 0);
    reply->start += sent > 0 ? (size_t)sent : 0;
    return sent == -EAGAIN || (sent > 0 && reply->start < reply->end);
}

static bool answer(struct client *client) {
    const struct buffer reply =
        ebb_answer(ebb_request_parse(client->buffer.bytes, client->buffer.end));
    ebb_buffer_release(&client->buffer);
    client->buffer = reply;
    client->stage = ANSWERED;
    return send_reply(client);
}

static struct ticket *ticket_of(const struct client *client) {
    return (struct ticket *)(void *)client->buffer.bytes;
}

static bool ask_for_proof(struct client *client) {
    const bool may_prove =
        ebb_peer_shares_groups(client->socket.fd) && ebb_buffer_set_apart(&client->buffer);
    struct ticket *const ticket = ticket_of(client);
    ticket->opening = ticket->closing = TICKET_MARK;
    ticket->secret = may_prove ? ebb_os_random() : 0;
    client->stage = PROVING;
    refuse(client->socket.fd, client->access, ticket->secret != 0 ? ticket : NULL);
    return ticket->secret != 0;
}

static bool receive_proof(struct client *client) {
    uint64_t secret = 0;
    const long got = receive(client, &secret, sizeof secret, &(uid_t){0});
    if (got <= 0)
        return got == -EAGAIN;
    if (secret != ticket_of(client)->secret) {
        refuse(client->socket.fd, client->access, NULL);
        return false;
    }
    client->access = ACCESS_TRACER;
    return answer(client);
}

static bool receive_request(struct client *client) {
    struct buffer *const request = &client->buffer;
    uid_t claim = NO_CLAIM;
    const long got =
        receive(client, request->bytes + request->end, MAX_REQUEST_BYTES - request->end, &claim);
    if (got <= 0)
        return got == -EAGAIN;
    request->end += (size_t)got;
    client->access = ebb_access_of_peer(client->socket.fd, claim);
    const struct order order = ebb_request_parse(request->bytes, request->end);
    if (order.command == COMMAND_UNFINISHED)
        return true;
    return client->access >= ACCESS_OWNER && client->access >= ebb_access_needed(order)
               ? answer(client)
               : ask_for_proof(client);
}

/* The vacant come first, then those who have shown no right, then the most silent. */
static bool yields_to(const struct client *one, const struct client *other) {
    return one->access != other->access ? one->access < other->access
                                        : one->deadline < other->deadline;
}

static bool admit(long fd, enum access access, uint64_t now) {
    struct client fresh = {.deadline = now + PATIENCE_MILLISECONDS, .access = access};
    if (ebb_descriptor_adopt(&fresh.socket, fd) != 0 ||
        !ebb_buffer_renew(&fresh.buffer, sizeof(struct ticket))) {
        drop(&fresh);
        return false;
    }
    struct client *place = clients;
    for (struct client *client = clients; client < clients + MAX_CLIENTS; client++)
        place = yields_to(client, place) ? client : place;
    drop(place);
    *place = fresh;
    return true;
}

bool ebb_clients_accept(int listener, uint64_t now) {
    for (; refusals < REFUSALS_BETWEEN_RESTS; refusals++) {
        const long fd =
            ebb_kernel_call(SYS_accept4, listener, 0, 0, SOCK_NONBLOCK | SOCK_CLOEXEC, 0, 0);
        if (fd < 0)
            return fd == -EAGAIN || fd == -ECONNABORTED;
        const enum access access = ebb_access_of_peer((int)fd, NO_CLAIM);
        if (access != ACCESS_NONE)
            return admit(fd, access, now);
        /* A stranger gets no place, and none of its bytes are read. */
        refuse(fd, access, NULL);
        ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
    }
    refusals = 0;
    return false;
}

uint64_t ebb_clients_prepare(struct pollfd events[MAX_CLIENTS]) {
    uint64_t first = UINT64_MAX;
    for (size_t i = 0; i < MAX_CLIENTS; i++) {
        const struct client *const client = &clients[i];
        events[i] =
            (struct pollfd){.fd = -1, .events = client->stage == ANSWERED ? POLLOUT : POLLIN};
        if (client->socket.fd != 0) {
            events[i].fd = client->socket.fd;
            first = min_size(first, client->deadline);
        }
    }
    return first;
}

void ebb_clients_serve(const struct pollfd events[MAX_CLIENTS], uint64_t now) {
    static bool (*const steps[])(struct client *) = {
        [ASKING] = receive_request, [PROVING] = receive_proof, [ANSWERED] = send_reply};
    for (size_t i = 0; i < MAX_CLIENTS; i++) {
        struct client *const client = &clients[i];
        if (client->socket.fd == 0)
            continue;
        if (events[i].revents == 0) {
            if (now >= client->deadline)
                drop(client);
        } else if (steps[client->stage](client)) {
            client->deadline = now + PATIENCE_MILLISECONDS;
        } else {
            drop(client);
        }
    }
}

void ebb_clients_drop_all(void) {
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        drop(&clients[i]);
}

void ebb_clients_reset_in_child(void) {
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        clients[i].buffer = (struct buffer){0};
    ebb_clients_drop_all();
}
