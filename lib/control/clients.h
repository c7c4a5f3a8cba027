/* The open connections. No call here waits for a client, so a slow one holds up nobody. Only the
 * control thread touches them. Times are in milliseconds. */
#ifndef EBB_CONTROL_CLIENTS_H
#define EBB_CONTROL_CLIENTS_H

#include <poll.h>

#include "base/build.h"

/* One more turns out another. */
#define MAX_CLIENTS 16

/* Takes a waiting connection. False if the listener should rest: the process is short of
 * descriptors or memory, or has refused many callers. */
bool ebb_clients_accept(int listener, uint64_t now);

/* Fills in what to wait for. Returns when the first would be dropped, or UINT64_MAX with none. */
uint64_t ebb_clients_prepare(struct pollfd events[MAX_CLIENTS]);

/* Reads, answers and writes as far as the events allow, and drops the silent. */
void ebb_clients_serve(const struct pollfd events[MAX_CLIENTS], uint64_t now);

void ebb_clients_drop_all(void);

/* The child has no buffers, and has the sockets only if they were in the program's table. */
void ebb_clients_reset_in_child(void);

#endif
