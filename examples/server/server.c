/* A small threaded HTTP service on loopback.
 *
 *   GET /squares/N      a table of N rows, from the cache if it is there; ?tenant=NAME says whose
 *                       heap it is made in
 *   GET /metrics        the allocator's statistics for Prometheus
 *   GET /cache          the tables in the cache
 *   POST /cache/demote  moves them to its second tier
 *   DELETE /cache       drops them
 */
#include <arpa/inet.h>
#include <ebbmalloc.h>
#include <microhttpd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cache.h"
#include "table.h"
#include "tenants.h"

#define DEFAULT_PORT 8080
#define THREADS 4U
#define IDLE_SECONDS 30U
#define CACHE_BYTES ((size_t)8 << 20)

static bool parse_number(const char *text, uint32_t most, uint32_t *number) {
    char *end = NULL;
    const unsigned long long value = strtoull(text, &end, 10);
    *number = (uint32_t)value;
    return *text >= '0' && *text <= '9' && !*end && value <= most;
}

static enum MHD_Result finish(struct MHD_Connection *connection, unsigned status,
                              struct MHD_Response *response) {
    if (!response)
        return MHD_NO;
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, "text/plain; version=0.0.4");
    const enum MHD_Result queued = MHD_queue_response(connection, status, response);
    MHD_destroy_response(response);
    return queued;
}

static enum MHD_Result refuse(struct MHD_Connection *connection, unsigned status, const char *why) {
    return finish(
        connection, status,
        MHD_create_response_from_buffer(strlen(why), (void *)why, MHD_RESPMEM_PERSISTENT));
}

/* Takes over the body. `cached` is the value of the X-Cache header, or NULL for none. */
static enum MHD_Result send_body(struct MHD_Connection *connection, struct body body,
                                 const char *cached) {
    if (!body.bytes)
        return refuse(connection, MHD_HTTP_SERVICE_UNAVAILABLE, "out of memory\n");
    struct MHD_Response *const response =
        MHD_create_response_from_buffer_with_free_callback(body.size, body.bytes, ebb_free);
    if (!response)
        ebb_free(body.bytes);
    else if (cached)
        MHD_add_response_header(response, "X-Cache", cached);
    return finish(connection, MHD_HTTP_OK, response);
}

static struct body render_metrics(void) {
    /* The report's length changes with the heap, so measuring it first is not enough. */
    for (size_t capacity = 32768;; capacity *= 2) {
        char *const bytes = ebb_malloc(capacity);
        const size_t size = bytes ? ebb_stats_print(EBB_STATS_PROMETHEUS, bytes, capacity) : 0;
        if (size < capacity)
            return (struct body){bytes, size};
        ebb_free(bytes);
    }
}

static enum MHD_Result send_table(struct MHD_Connection *connection, struct cache *cache,
                                  uint32_t rows) {
    const char *const name =
        MHD_lookup_connection_value(connection, MHD_GET_ARGUMENT_KIND, "tenant");
    ebb_heap *const heap = tenants_heap(name ? name : "anonymous");
    if (!heap)
        return refuse(connection, MHD_HTTP_BAD_REQUEST,
                      "there can be 64 tenants, with names of 1 to 63 bytes\n");
    /* The body counts as the tenant's until it has been sent and freed. */
    ebb_heap *const left = ebb_heap_enter(heap);
    struct body body = cache_get(cache, rows);
    const bool is_hit = body.bytes;
    if (!is_hit)
        body = table_render(rows);
    ebb_heap_enter(left);
    if (body.bytes && !is_hit)
        cache_put(cache, rows, body);
    return send_body(connection, body, is_hit ? "hit" : "miss");
}

static enum MHD_Result change_cache(struct MHD_Connection *connection, struct cache *cache,
                                    const char *method, const char *path) {
    if (strcmp(method, MHD_HTTP_METHOD_DELETE) == 0 && strcmp(path, "/cache") == 0)
        cache_clear(cache);
    else if (strcmp(method, MHD_HTTP_METHOD_POST) == 0 && strcmp(path, "/cache/demote") == 0)
        cache_demote(cache);
    else
        return refuse(connection, MHD_HTTP_METHOD_NOT_ALLOWED, "this path has no such method\n");
    return finish(connection, MHD_HTTP_NO_CONTENT,
                  MHD_create_response_from_buffer(0, NULL, MHD_RESPMEM_PERSISTENT));
}

static enum MHD_Result answer(void *cache, struct MHD_Connection *connection, const char *path,
                              const char *method, const char *version, const char *upload,
                              /* NOLINTNEXTLINE(readability-non-const-parameter): MHD's type */
                              size_t *upload_size, void **request) {
    static const char squares[] = "/squares/";
    (void)version, (void)upload, (void)upload_size, (void)request;
    if (strcmp(method, MHD_HTTP_METHOD_GET) != 0)
        return change_cache(connection, cache, method, path);
    if (strcmp(path, "/cache") == 0)
        return send_body(connection, cache_list(cache), NULL);
    if (strcmp(path, "/metrics") == 0)
        return send_body(connection, render_metrics(), NULL);
    if (strncmp(path, squares, strlen(squares)) != 0)
        return refuse(connection, MHD_HTTP_NOT_FOUND, "try /squares/10, /cache or /metrics\n");
    uint32_t rows = 0;
    if (!parse_number(path + strlen(squares), MAX_ROWS, &rows) || rows == 0)
        return refuse(connection, MHD_HTTP_BAD_REQUEST, "a table has 1 to 100000 rows\n");
    return send_table(connection, cache, rows);
}

static bool serve_until_signal(uint16_t port, struct cache *cache) {
    /* Blocked before the workers start, so that only sigwait gets them. */
    sigset_t stop;
    sigemptyset(&stop);
    sigaddset(&stop, SIGINT);
    sigaddset(&stop, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &stop, NULL);

    const struct sockaddr_in loopback = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    struct MHD_Daemon *const daemon =
        MHD_start_daemon(MHD_USE_AUTO_INTERNAL_THREAD | MHD_USE_ERROR_LOG, port, NULL, NULL, answer,
                         cache, MHD_OPTION_SOCK_ADDR, &loopback, MHD_OPTION_THREAD_POOL_SIZE,
                         THREADS, MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, MHD_OPTION_END);
    if (!daemon) {
        fprintf(stderr, "server: cannot listen on port %d\n", port);
        return false;
    }
    printf("http://127.0.0.1:%d\n", MHD_get_daemon_info(daemon, MHD_DAEMON_INFO_BIND_PORT)->port);
    fflush(stdout);

    int received = 0;
    sigwait(&stop, &received);
    MHD_stop_daemon(daemon);
    return true;
}

int main(int count, char **words) {
    uint32_t port = DEFAULT_PORT;
    if (count > 2 || (count == 2 && !parse_number(words[1], UINT16_MAX, &port))) {
        fputs("usage: server [PORT]    (0 takes any free port)\n", stderr);
        return 2;
    }
    struct cache *const cache = cache_create(CACHE_BYTES);
    if (!cache) {
        perror("server: cannot create the cache");
        return 1;
    }
    const bool served = serve_until_signal((uint16_t)port, cache);
    cache_destroy(cache);
    tenants_close();
    return served ? 0 : 1;
}
