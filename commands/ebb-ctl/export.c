/* ebb-ctl export: metrics and profiles over HTTP. It only ever reads. */
#include <errno.h>
#include <locale.h>
#include <microhttpd.h>
#include <netdb.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "commands.h"
#include "excuses.h"
#include "figures.h"
#include "guests.h"
#include "metrics.h"
#include "output.h"

#define IDLE_SECONDS 120
#define MAX_PORT 65535

#define PROFILE_PATH "/profile/"
#define PLAIN_TEXT "text/plain; charset=utf-8"

struct page {
    FILE *stream;
    unsigned status;
    const char *type;
};

/* One round of asking at a time. Requests that wait for the same round share it, so that no number
 * of them makes the processes work harder than one after another would. */
static pthread_mutex_t round_lock = PTHREAD_MUTEX_INITIALIZER;
static struct replies last_round;
static _Atomic uint64_t rounds_begun; /* sequentially consistent, and raised under the lock */

static void put_from_round(struct page *page, const struct places *places,
                           void (*put)(FILE *stream, const struct replies *replies)) {
    const uint64_t before = atomic_load(&rounds_begun);
    pthread_mutex_lock(&round_lock);
    if (atomic_load(&rounds_begun) == before) {
        atomic_store(&rounds_begun, before + 1);
        replies_free(&last_round);
        last_round = ask_all(places, FIGURES_REQUEST);
    }
    put(page->stream, &last_round);
    pthread_mutex_unlock(&round_lock);
}

static void put_index(FILE *stream, const struct replies *replies) {
    fputs("/metrics\n", stream);
    for (const struct reply *reply = replies->items; reply < replies->items + replies->count;
         reply++) {
        if (reply->outcome != ANSWERED)
            continue;
        fprintf(stream, PROFILE_PATH "%s  ", reply->id);
        put_safely(stream, reply->name, strlen(reply->name), IN_A_LINE);
        fputc('\n', stream);
    }
}

static void put_profile(struct page *page, const struct places *places, const char *id) {
    struct reply reply = ask(connect_by_id(places, id), "profile", PATIENCE_MILLISECONDS);
    if (reply.outcome == ANSWERED) {
        page->type = "application/octet-stream";
        fwrite(reply.body, 1, reply.length, page->stream);
    } else if (reply.error == ENOENT || reply.outcome == DENIED) {
        /* What else runs on this machine is none of the client's business. */
        page->status = MHD_HTTP_NOT_FOUND;
        fputs("no such process can be reached; / lists those that can\n", page->stream);
    } else {
        page->status = MHD_HTTP_SERVICE_UNAVAILABLE;
        explain(page->stream, "", id, &reply);
    }
    free(reply.body);
}

static void put_page(struct page *page, const struct places *places, const char *method,
                     const char *url) {
    const bool is_profile = strncmp(url, PROFILE_PATH, strlen(PROFILE_PATH)) == 0;
    /* pprof asks here for the names that a profile lacks, and gives up unless that succeeds. */
    if (strcmp(url, "/symbolz") == 0 || strcmp(url, PROFILE_PATH "symbolz") == 0)
        return;
    if (strcmp(method, MHD_HTTP_METHOD_GET) != 0 && strcmp(method, MHD_HTTP_METHOD_HEAD) != 0) {
        page->status = MHD_HTTP_METHOD_NOT_ALLOWED;
        fputs("nothing can be changed here\n", page->stream);
    } else if (strcmp(url, "/metrics") == 0) {
        page->type = "text/plain; version=0.0.4; charset=utf-8";
        put_from_round(page, places, put_merged_metrics);
    } else if (is_profile && pid_in_id(url + strlen(PROFILE_PATH)) != 0) {
        put_profile(page, places, url + strlen(PROFILE_PATH));
    } else if (strcmp(url, "/") == 0) {
        put_from_round(page, places, put_index);
    } else {
        page->status = MHD_HTTP_NOT_FOUND;
        fputs("the pages are /, /metrics and " PROFILE_PATH "PID\n", page->stream);
    }
}

static enum MHD_Result respond(void *places, struct MHD_Connection *connection, const char *url,
                               const char *method, const char *version, const char *upload,
                               size_t *upload_bytes, void **seen) {
    (void)version;
    (void)upload;
    /* The first call has the headers alone, and any body is dropped. */
    if (!*seen || *upload_bytes > 0) {
        *seen = places;
        *upload_bytes = 0;
        return MHD_YES;
    }
    char *body = NULL;
    size_t length = 0;
    struct page page = {needed(open_memstream(&body, &length)), MHD_HTTP_OK, PLAIN_TEXT};
    struct guest *const guest =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
    guest_set_busy(guest, true);
    put_page(&page, places, method, url);
    guest_set_busy(guest, false);
    struct MHD_Response *const response =
        fclose(page.stream) == 0
            ? MHD_create_response_from_buffer(length, body, MHD_RESPMEM_MUST_FREE)
            : NULL;
    if (!response) {
        free(body);
        return MHD_NO;
    }
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, page.type);
    MHD_add_response_header(response, "X-Content-Type-Options", "nosniff");
    /* With this, pprof shows the text of an error. */
    MHD_add_response_header(response, "X-Go-Pprof", "1");
    if (page.status == MHD_HTTP_METHOD_NOT_ALLOWED)
        MHD_add_response_header(response, MHD_HTTP_HEADER_ALLOW, "GET, HEAD");
    const enum MHD_Result result = MHD_queue_response(connection, page.status, response);
    MHD_destroy_response(response);
    return result;
}

/* The server closes a socket only after it has told of its end. */
static void note_connection(void *unused, struct MHD_Connection *connection, void **guest,
                            enum MHD_ConnectionNotificationCode event) {
    (void)unused;
    if (event == MHD_CONNECTION_NOTIFY_STARTED)
        *guest = guest_arrive(
            MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd);
    else
        guest_leave(*guest);
}

/* HOST:PORT, [HOST]:PORT, or a port alone, which is on loopback. NULL after saying why not. */
static struct addrinfo *resolve(const char *address) {
    char host[NI_MAXHOST] = "127.0.0.1";
    const char *const colon = strrchr(address, ':');
    const char *const port = colon ? colon + 1 : address;
    const int brackets = address[0] == '[' && colon && colon[-1] == ']';
    if (colon && colon > address)
        snprintf(host, sizeof host, "%.*s", (int)(colon - address) - 2 * brackets,
                 address + brackets);
    if (!*port || port[strspn(port, "0123456789")] || strtoul(port, NULL, 10) > MAX_PORT ||
        (!brackets && strchr(host, ':'))) {
        warn_user("--listen takes HOST:PORT, [IPv6]:PORT or PORT, not '%s'", address);
        return NULL;
    }
    struct addrinfo *found = NULL;
    const int error =
        getaddrinfo(host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (error != 0)
        warn_user("cannot listen on '%s': %s", address, gai_strerror(error));
    return error == 0 ? found : NULL;
}

/* -1 after saying why not. */
static int listen_on(const struct addrinfo *choices, const char *address) {
    int error = EADDRNOTAVAIL;
    for (const struct addrinfo *choice = choices; choice; choice = choice->ai_next) {
        const int fd = socket(choice->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
        if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
            bind(fd, choice->ai_addr, choice->ai_addrlen) == 0 && listen(fd, MAX_CONNECTIONS) == 0)
            return fd;
        error = errno;
        if (fd >= 0)
            close(fd);
    }
    warn_user("cannot listen on '%s': %s; --listen takes another address", address,
              strerror(error));
    return -1;
}

static void announce(int fd) {
    struct sockaddr_storage bound = {0};
    socklen_t size = sizeof bound;
    char host[NI_MAXHOST] = "";
    char port[NI_MAXSERV] = "";
    getsockname(fd, (struct sockaddr *)&bound, &size);
    getnameinfo((const struct sockaddr *)&bound, size, host, sizeof host, port, sizeof port,
                NI_NUMERICHOST | NI_NUMERICSERV);
    const bool brackets = strchr(host, ':');
    warn_user("serving http://%s%s%s:%s/metrics", brackets ? "[" : "", host, brackets ? "]" : "",
              port);
}

int run_export(const struct invocation *invocation) {
    struct addrinfo *const choices = resolve(invocation->address);
    if (!choices)
        return EXIT_USAGE;
    const int fd = listen_on(choices, invocation->address);
    freeaddrinfo(choices);
    if (fd < 0)
        return EXIT_FAILURE;
    /* Labels are UTF-8, whatever the user's locale. */
    if (!setlocale(LC_CTYPE, "C.UTF-8"))
        setlocale(LC_CTYPE, "C");
    sigset_t endings;
    sigemptyset(&endings);
    sigaddset(&endings, SIGINT);
    sigaddset(&endings, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &endings, NULL);
    struct places places = invocation->places;
    struct MHD_Daemon *const server = MHD_start_daemon(
        MHD_USE_THREAD_PER_CONNECTION | MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC, 0, NULL, NULL,
        respond, &places, MHD_OPTION_LISTEN_SOCKET, fd, MHD_OPTION_NOTIFY_CONNECTION,
        note_connection, NULL, MHD_OPTION_CONNECTION_LIMIT, (unsigned)MAX_CONNECTIONS,
        MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)IDLE_SECONDS, MHD_OPTION_END);
    if (!server) {
        warn_user("cannot start the HTTP server");
        return EXIT_FAILURE;
    }
    announce(fd);
    sigwait(&endings, &(int){0});
    MHD_stop_daemon(server);
    return EXIT_SUCCESS;
}
