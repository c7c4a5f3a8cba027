/* A server that knows nothing of ebbmalloc. It replaces the entries of two caches without end,
 * which is no leak, and its argument says what else each request does. It ends with its input. */
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define OWN_FRAME __attribute__((noinline))
#define CACHE_ENTRIES 20000
#define PAGE_BYTES 4096

static void *volatile cache[CACHE_ENTRIES];
static void *volatile last;

static OWN_FRAME void *xmalloc(size_t size) {
    last = malloc(size);
    if (!last)
        abort();
    return last;
}

static OWN_FRAME void replace_entry(void) {
    static size_t next;
    free(cache[next]);
    cache[next] = memset(xmalloc(3000), 1, 3000);
    next = (next + 1) % CACHE_ENTRIES;
}

/* All of these are new many times over while ebb-ctl watches. */
static OWN_FRAME void replace_hot_entries(void) {
    static void *volatile entries[2000];
    static size_t next;
    for (size_t i = 0; i < 50; i++, next = (next + 1) % (sizeof entries / sizeof *entries)) {
        free(entries[next]);
        entries[next] = xmalloc(400);
    }
}

static inline __attribute__((always_inline)) void copy_cookie(void) {
    last = memset(xmalloc(700), 1, 700);
}

static OWN_FRAME void remember_session(void) {
    copy_cookie();
}

static OWN_FRAME void map_page(void) {
    char *const page =
        mmap(NULL, PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (page != MAP_FAILED)
        page[0] = 1;
}

int main(int count, char **words) {
    for (size_t i = 0; i < CACHE_ENTRIES; i++) {
        replace_entry();
        replace_hot_entries();
    }
    puts("ready");
    fflush(stdout);
    while (count > 1 && poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, 1) == 0) {
        for (size_t i = 0; i < 2; i++) {
            replace_entry();
            replace_hot_entries();
            if (strcmp(words[1], "leak") == 0)
                remember_session();
            if (strcmp(words[1], "map") == 0)
                map_page();
        }
    }
    return 0;
}
