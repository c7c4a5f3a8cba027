/* Logical threads: one real thread plays several, by swapping its cache and its entered heap. That
 * makes traffic between threads repeatable. The real thread starts as actor 0. */
#ifndef TESTS_HEAP_ACTORS_H
#define TESTS_HEAP_ACTORS_H

#include "base/build.h"

#define ACTORS 6

/* Stops the clock and rules out the reclaimer thread, so that the heap acts only when called. */
void actors_take_stage(void);

/* Sets the option and opens so many shards, as contention would in time. */
void use_shards(uint32_t count);

/* As when its threads keep meeting at its locks. */
void crowd_shard(uint32_t shard);

/* An actor gets a cache with its first call. Returns the one that was acting. */
size_t act_as(size_t actor);

/* The present actor's thread ends. Its next call is that of a new thread. */
void actor_exit(void);

void actors_exit_all(void);

#endif
