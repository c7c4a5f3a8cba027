/* Shows a process what its caller may do. The kernel vouches for both kinds of evidence. */
#ifndef EBB_CTL_PROOF_H
#define EBB_CTL_PROOF_H

#include <stdint.h>

#include "search.h"

/* Root sends it in the name of the process's user, which takes CAP_SETUID. A process that refuses
 * does so without reading, so a failure here shows in the reply. */
void send_request(const struct connection *connection, const char *words);

/* Sends the secret of the ticket at this address in the process. False if the ticket cannot be
 * read, or is not one for this request. */
bool send_proof(const struct connection *connection, const char *request, uintptr_t address);

#endif
