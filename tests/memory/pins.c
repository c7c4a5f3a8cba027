#include "pins.h"

#include "crew.h"
#include "gauges.h"
#include "held_clock.h"

#define BLOCKS 4096
#define CONTENTS 0x5a

/* Recursive: what a listener allocates may bring it back. */
static pthread_mutex_t lock;
static const unsigned char *pins[BLOCKS];
static size_t pin_count;

void unpin(const void *start, size_t size) {
    static _Thread_local bool is_allocating;
    pthread_mutex_lock(&lock);
    for (size_t i = pin_count; i-- > 0;)
        if ((uintptr_t)pins[i] - (uintptr_t)start < size)
            pins[i] = pins[--pin_count];
    pthread_mutex_unlock(&lock);
    if (is_allocating)
        return;
    is_allocating = true;
    for (size_t bytes = 24; bytes < MIB; bytes *= 30) {
        void *const record = calloc(1, bytes);
        REQUIRE(record && is_all(record, bytes, 0));
        free(realloc(memset(record, 1, bytes), 2 * bytes));
    }
    is_allocating = false;
}

static void pin(const unsigned char *byte) {
    pthread_mutex_lock(&lock);
    pins[pin_count++] = byte;
    pthread_mutex_unlock(&lock);
}

/* A page that has left unheard holds zeros, or can't be read. */
static size_t check_pins(void) {
    pthread_mutex_lock(&lock);
    const size_t count = pin_count;
    for (size_t i = 0; i < count; i++)
        if (is_all(pins[i] - (uintptr_t)pins[i] % page_bytes(), page_bytes(), 0))
            FAIL("the page of %p has left unheard", (const void *)pins[i]);
    pthread_mutex_unlock(&lock);
    return count;
}

enum way { BY_FREE, BY_TRIM, BY_RECLAIMER, WAYS };

static void send_and_free(size_t size, enum way way) {
    static unsigned char *blocks[BLOCKS];
    const size_t count = size > 12 * MIB ? 2 : 24 * MIB / size;
    for (size_t i = 0; i < count; i++)
        blocks[i] = memset(take(size), CONTENTS, size);
    for (size_t i = 0; i < count; i++)
        pin(blocks[i] + size / 4 * 3);
    /* Shrinking and moving take pages away too. */
    if (size > MIB) {
        blocks[0] = require_block(realloc(blocks[0], size / 2), size / 2, 16);
        check_pins();
        blocks[1] = require_block(realloc(blocks[1], 3 * size), 3 * size, 16);
        check_pins();
    }
    for (size_t i = 0; i < count; i++)
        free(blocks[i]);
    check_pins();
    if (way == BY_TRIM)
        ebb_trim();
    pass_milliseconds(way == BY_RECLAIMER ? 3000 : 0);
    REQUIRE_AT_MOST(check_pins(), count / 2);
}

void require_every_page_heard_of(void (*listen)(void)) {
    const enum way way = variant % WAYS;
    pthread_mutexattr_t kind;
    start_with_options((const char *[]){"", "decay=off", "background=on"}[way]);
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_settype(&kind, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(&lock, &kind);
    hold_clock();
    listen();
    send_and_free((const size_t[]){7000, 100 * KIB, 3 * MIB, 34 * MIB}[variant / WAYS], way);
    use_every_path();
}
