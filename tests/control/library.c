/* A server whose full cache of books turns over many times faster than its two leaks grow. One
 * leaks small blocks of two sizes, and the other is an array that doubles. It ends with its input.
 */
#include <poll.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define OWN_FRAME __attribute__((noinline))
#define BOOKS 40000
#define REQUESTS_PER_MILLISECOND 5

static void *volatile last;

static void *filled(void *block, size_t size) {
    if (!block)
        abort();
    last = memset(block, 1, size);
    return block;
}

static OWN_FRAME void shelve(void) {
    static void *books[BOOKS];
    static size_t next;
    const size_t size = 1100 + next * 7 % 800;
    free(books[next]);
    books[next] = filled(malloc(size), size);
    next = (next + 1) % BOOKS;
}

static OWN_FRAME void stock_up(void) {
    for (size_t i = 0; i < BOOKS; i++)
        shelve();
}

static OWN_FRAME void lend_for_good(void) {
    filled(malloc(40), 40);
    filled(malloc(200), 200);
}

static OWN_FRAME void note_visit(void) {
    static char *log;
    static size_t used, room;
    used += 200;
    if (used > room) {
        room = 2 * used;
        log = filled(realloc(log, room), room);
    }
}

static OWN_FRAME void serve(uint64_t request, bool leaks) {
    shelve();
    free(filled(malloc(20000), 20000));
    if (leaks && request % 4 == 0)
        lend_for_good();
    if (leaks)
        note_visit();
    last = NULL;
}

static uint64_t milliseconds(void) {
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

int main(int count, char **words) {
    stock_up();
    puts("ready");
    fflush(stdout);
    /* The load follows the clock, so that a busy machine leaks as much as an idle one. */
    const uint64_t start = milliseconds();
    for (uint64_t request = 0;
         count > 1 && poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, 1) == 0;)
        for (const uint64_t due = (milliseconds() - start) * REQUESTS_PER_MILLISECOND;
             request < due; request++)
            serve(request, strcmp(words[1], "leak") == 0);
    return 0;
}
