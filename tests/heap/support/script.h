/* Reads any bytes as a sequence of calls by several actors, and checks it against the model.
 * The random tests and the fuzzer share this, so a fuzzer's input is also a test. */
#ifndef TESTS_HEAP_SCRIPT_H
#define TESTS_HEAP_SCRIPT_H

#include "base/build.h"

struct script {
    const uint8_t *bytes;
    size_t length;
    /* Requests above the size classes turn small once they add up to this, to bound the time. */
    size_t big_bytes;
    bool changes_options, uses_heaps;
};

void script_play(struct script script);

/* The same with `length` bytes made from a seed. */
void script_play_random(uint64_t seed, struct script script);

/* Leaves no live block, heap or actor, and resets the options that a script may change. */
void script_end(void);

#endif
