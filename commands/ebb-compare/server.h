/* Measures a server: starts it, waits until it is ready, loads it, lets it settle and ends it. */
#ifndef EBB_COMPARE_SERVER_H
#define EBB_COMPARE_SERVER_H

#include "plan.h"

/* Fills in the samples, with one server running at a time. */
void measure_server(struct plan *plan);

#endif
