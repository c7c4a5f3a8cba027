/* Whether the heap may grow: within `limit`, and in steps. Before each step the layers above look
 * for unused memory, and after it they give back what they could not use. */
#ifndef EBB_PAGES_GROWTH_H
#define EBB_PAGES_GROWTH_H

#include "pages/run.h"
#include "pages/usage.h"

/* Set when a step has begun, and cleared by the reclaim layer. */
extern INTERNAL _Atomic bool ebb_has_grown;

/* The bytes that the calling thread may add before the heap is at `limit`. */
size_t ebb_growth_room(void);

/* While a thread has the claim, there is no room for any other. The caller takes turns. */
void ebb_growth_claim_room(bool claiming);

/* Whether a request may take so many fresh bytes, as its may_grow and `limit` have it. If not, it
 * is told why. They are taken off the present step. */
bool ebb_growth_admit(struct request *request, size_t fresh);

/* Takes bytes off the step that no request asked for. */
void ebb_growth_debit(size_t bytes);

/* Counts bytes as resident, unless that would pass `limit`. */
bool ebb_growth_charge(size_t bytes);

#endif
