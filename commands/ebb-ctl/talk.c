#include "talk.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/bits.h"
#include "output.h"
#include "pprof.h"
#include "proof.h"
#include "table.h"

/* Far above a full one. */
#define MAX_REPORT_BYTES ((size_t)1 << 20)

/* With the wait to connect, well within Prometheus's ten seconds. */
#define CROWD_PATIENCE 2000

/* These return an error number or 0. */

static int receive(int fd, char *bytes, size_t count, int64_t deadline) {
    while (count > 0) {
        const ssize_t got = recv(fd, bytes, count, MSG_DONTWAIT);
        if (got > 0) {
            bytes += got;
            count -= (size_t)got;
            continue;
        }
        if (got == 0 || errno != EAGAIN)
            return ECONNRESET;
        const int64_t left = deadline - milliseconds();
        if (left <= 0)
            return ETIMEDOUT;
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, (int)left) < 0)
            return errno;
    }
    return 0;
}

static int receive_header(int fd, struct reply *reply, int64_t deadline) {
    static const char *const statuses[] = {[ANSWERED] = RELEASE_MARK STATUS_OK " ",
                                           [FAILED] = RELEASE_MARK STATUS_FAILED " ",
                                           [DENIED] = RELEASE_MARK STATUS_DENIED " "};
    char header[MAX_HEADER_BYTES] = "";
    for (size_t used = 0; used == 0 || header[used - 1] != '\0'; used++) {
        const int error = used < sizeof header ? receive(fd, header + used, 1, deadline) : EPROTO;
        if (error != 0)
            return error;
    }
    if (strncmp(header, RELEASE_MARK, strlen(RELEASE_MARK)) != 0) {
        snprintf(reply->name, sizeof reply->name, "%.*s", (int)strspn(header, "0123456789."),
                 header);
        return OTHER_RELEASE;
    }
    for (enum outcome outcome = ANSWERED; outcome <= DENIED; outcome++) {
        if (strncmp(header, statuses[outcome], strlen(statuses[outcome])) != 0)
            continue;
        char *end = NULL;
        reply->length = strtoull(header + strlen(statuses[outcome]), &end, 10);
        if (*end != ' ')
            break;
        reply->outcome = outcome;
        snprintf(reply->name, sizeof reply->name, "%s", end + 1);
        return 0;
    }
    return EPROTO;
}

void give_up_on(struct reply *reply, int error) {
    free(reply->body);
    reply->body = NULL;
    reply->length = 0;
    reply->outcome = UNHEARD;
    reply->error = error;
}

static struct reply receive_reply(struct connection connection, const char *request,
                                  int64_t deadline) {
    const size_t most = strcmp(request, "profile") == 0 ? MAX_PROFILE_BYTES : MAX_REPORT_BYTES;
    struct reply reply = {.error = connection.error};
    memcpy(reply.id, connection.id, sizeof reply.id);
    if (connection.fd < 0) {
        reply.outcome = connection.error == EACCES ? DENIED : UNHEARD;
        return reply;
    }
    reply.error = receive_header(connection.fd, &reply, deadline);
    if (reply.error == 0 && reply.length > most)
        reply.error = EPROTO;
    if (reply.error == 0) {
        reply.body = calloc(reply.length + 1, 1);
        reply.error =
            reply.body ? receive(connection.fd, reply.body, reply.length, deadline) : ENOMEM;
    }
    if (reply.error != 0)
        give_up_on(&reply, reply.error);
    return reply;
}

/* Answers a call for proof, and closes the connection. */
static struct reply take_reply(struct connection connection, const char *request,
                               int64_t deadline) {
    struct reply reply = receive_reply(connection, request, deadline);
    const size_t words = reply.outcome == DENIED && reply.body ? strlen(reply.body) : reply.length;
    if (words < reply.length &&
        send_proof(&connection, request, strtoull(reply.body + words + 1, NULL, 16))) {
        free(reply.body);
        /* The others of a crowd may have used up the time. */
        reply = receive_reply(
            connection, request,
            (int64_t)max_size((size_t)deadline, (size_t)milliseconds() + KNOCK_PATIENCE));
    }
    if (connection.fd >= 0)
        close(connection.fd);
    return reply;
}

struct reply ask(struct connection connection, const char *request, int64_t patience) {
    if (connection.fd >= 0)
        send_request(&connection, request);
    return take_reply(connection, request, milliseconds() + patience);
}

static int compare_ids(const void *one, const void *other) {
    return strverscmp(((const struct reply *)one)->id, ((const struct reply *)other)->id);
}

/* The processes that have been asked and not yet heard. */
struct crowd {
    const char *request;
    struct connection *members;
    size_t count;
    struct table ids; /* a socket may be both in a directory and in the kernel's list */
    size_t most_of_a_user;
};

/* Each takes a descriptor, and one user's sockets must not take them all. */
static size_t share_of_descriptors(void) {
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
    return limit.rlim_cur / 2;
}

static void join(struct crowd *crowd, struct connection connection) {
    size_t of_this_user = 0;
    for (size_t i = 0; i < crowd->count; i++)
        of_this_user += crowd->members[i].fd >= 0 && crowd->members[i].user == connection.user;
    const size_t known = crowd->ids.count;
    const bool is_wanted = connection.fd >= 0
                               ? of_this_user < crowd->most_of_a_user
                               : connection.error == EACCES || connection.error == EAGAIN;
    if (is_wanted && table_number(&crowd->ids, connection.id, strlen(connection.id)) == known) {
        crowd->members[crowd->count++] = connection;
        if (connection.fd >= 0)
            send_request(&connection, crowd->request);
    } else if (connection.fd >= 0) {
        close(connection.fd);
    }
}

/* Sockets with a full backlog are tried in turn, so that none holds up the rest. */
static void gather(struct crowd *crowd, struct addresses *addresses) {
    const int64_t deadline = milliseconds() + DOOR_PATIENCE;
    for (int64_t patience = 0; addresses->count > 0;) {
        size_t kept = 0;
        for (size_t i = 0; i < addresses->count; i++) {
            const bool has_time = milliseconds() < deadline;
            const struct connection connection =
                connect_to(addresses->items[i], has_time ? patience : 0);
            if (connection.error == EAGAIN && has_time) {
                addresses->items[kept++] = addresses->items[i];
            } else {
                join(crowd, connection);
                free(addresses->items[i]);
            }
        }
        addresses->count = kept;
        patience = 1 + KNOCK_PATIENCE / (int64_t)max_size(kept, 1);
    }
}

struct replies ask_all(const struct places *places, const char *request) {
    struct addresses addresses = search_all(places);
    struct crowd crowd = {.request = request,
                          .members = needed(calloc(addresses.count + 1, sizeof(struct connection))),
                          .most_of_a_user = share_of_descriptors()};
    gather(&crowd, &addresses);
    struct replies replies = {needed(calloc(crowd.count + 1, sizeof(struct reply))), crowd.count};
    const int64_t deadline = milliseconds() + CROWD_PATIENCE;
    for (size_t i = 0; i < crowd.count; i++)
        replies.items[i] = take_reply(crowd.members[i], request, deadline);
    qsort(replies.items, replies.count, sizeof(struct reply), compare_ids);
    addresses_free(&addresses);
    table_free(&crowd.ids);
    free(crowd.members);
    return replies;
}

void replies_free(struct replies *replies) {
    for (size_t i = 0; i < replies->count; i++)
        free(replies->items[i].body);
    free(replies->items);
    *replies = (struct replies){0};
}
