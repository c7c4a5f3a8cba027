/* What an RDMA library keeps: the pages that it has pinned, each until it hears that one leaves. */
#ifndef MEMORY_PINS_H
#define MEMORY_PINS_H

#include <stddef.h>

/* For a listener, before the pages go. It allocates, as real ones do. */
void unpin(const void *start, size_t size);

#define PIN_VARIANTS 12

/* Pins pages of blocks, and has the heap give them back in the way of this variant. Fails the case
 * if one leaves while it is pinned. `listen` is called once the options are in force. */
void require_every_page_heard_of(void (*listen)(void));

#endif
