#include "tenants.h"

#include <pthread.h>
#include <string.h>

#define MAX_TENANTS 64

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static ebb_heap *heaps[MAX_TENANTS];

ebb_heap *tenants_heap(const char *name) {
    ebb_heap *found = NULL;
    pthread_mutex_lock(&lock);
    for (size_t i = 0; i < MAX_TENANTS && *name && !found; i++) {
        if (!heaps[i] && !(heaps[i] = ebb_heap_create(name, "limit=32M")))
            break;
        if (strcmp(ebb_heap_name(heaps[i]), name) == 0)
            found = heaps[i];
    }
    pthread_mutex_unlock(&lock);
    return found;
}

void tenants_close(void) {
    for (size_t i = 0; i < MAX_TENANTS; i++)
        ebb_heap_close(heaps[i]);
}
