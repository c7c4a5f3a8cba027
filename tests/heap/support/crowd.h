/* Real threads that allocate, check and free blocks, and pass trays of them to one another.
 *
 * Swapping a tray is all that orders the workers, so that the heap's own ordering is what TSan
 * gets to judge.
 */
#ifndef TESTS_HEAP_CROWD_H
#define TESTS_HEAP_CROWD_H

#include <ebbmalloc.h>

#include "base/build.h"

#define MAX_WORKERS 24
#define MAX_MEDDLERS 3

struct crowd {
    size_t workers;
    size_t steps;        /* of each worker; about one call each */
    size_t lives;        /* if above 1, so many threads in turn make each worker's steps */
    size_t largest;      /* request */
    bool uses_heaps;     /* named ones, both shared and short-lived */
    void (*habit)(void); /* each worker calls it now and then */
    /* Each is called over and over, on a thread of its own, until the workers are done. */
    void (*meddlers[MAX_MEDDLERS])(void);
};

/* Ends by checking that the live bytes are exact and that everything can be given back.
 * Returns the statistics from before that. */
struct ebb_stats crowd_run(struct crowd crowd);

/* Whether the workers have ended. It orders nothing. */
bool crowd_is_done(void);

void meddle_by_trimming(void);
void meddle_by_ticking(void);
void meddle_by_inspecting(void);

/* The child checks the heap, frees the blocks on the trays that nobody held, and allocates. */
void meddle_by_forking(void);

#endif
