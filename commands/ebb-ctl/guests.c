#include "guests.h"

#include <pthread.h>
#include <stdint.h>
#include <sys/socket.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/* Guarded by the lock. */
static struct guest {
    enum { VACANT, IDLE, BUSY, TURNED_OUT } state;
    int fd;
    uint64_t last_event;
} guests[MAX_CONNECTIONS];
static uint64_t events;

struct guest *guest_arrive(int fd) {
    struct guest *vacant = NULL;
    struct guest *idlest = NULL;
    size_t present = 0;
    pthread_mutex_lock(&lock);
    for (struct guest *guest = guests; guest < guests + MAX_CONNECTIONS; guest++) {
        present += guest->state == IDLE;
        if (guest->state == VACANT)
            vacant = guest;
        if (guest->state == IDLE && (!idlest || guest->last_event < idlest->last_event))
            idlest = guest;
    }
    if (idlest && present >= MAX_GUESTS) {
        shutdown(idlest->fd, SHUT_RDWR);
        idlest->state = TURNED_OUT;
    }
    if (vacant)
        *vacant = (struct guest){IDLE, fd, ++events};
    pthread_mutex_unlock(&lock);
    return vacant;
}

void guest_leave(struct guest *guest) {
    pthread_mutex_lock(&lock);
    if (guest)
        guest->state = VACANT;
    pthread_mutex_unlock(&lock);
}

void guest_set_busy(struct guest *guest, bool is_busy) {
    pthread_mutex_lock(&lock);
    if (guest && guest->state != TURNED_OUT)
        *guest = (struct guest){is_busy ? BUSY : IDLE, guest->fd, ++events};
    pthread_mutex_unlock(&lock);
}
