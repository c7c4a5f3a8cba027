/* Where blocks lie, and how much room they take after realloc. */
#include "gauges.h"

#define LINE_BYTES 64
#define CACHE_SETS 64
#define CACHE_WAYS 8 /* the fewest lines in a set of today's first-level caches */

CASE_WITH(arrays_that_are_walked_in_step_start_in_different_cache_sets, .variants = 7) {
    const size_t size =
        (const size_t[]){8 * KIB, 16 * KIB, 32 * KIB, 40 * KIB, 100000, 256 * KIB, MIB}[variant];
    size_t in_set[CACHE_SETS] = {0};
    for (size_t column = 0; column < CACHE_SETS; column++)
        REQUIRE_AT_MOST(++in_set[(uintptr_t)take(size) / LINE_BYTES % CACHE_SETS], CACHE_WAYS);
}

static char *resized(char *block, size_t size) {
    return require_block(realloc(block, size), size, 16);
}

static void build_vectors(char *(*grow)(size_t length)) {
    const size_t longest = (const size_t[]){600, 3000, 40000}[variant];
    const size_t before = own_bytes();
    size_t written = 0;
    for (size_t length = 0; written < (longest > 32 * KIB ? 200 : 48) * MIB; written += length) {
        length = 200 + random_below(longest - 200);
        memset(grow(length), 1, length);
    }
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(written));
}

static char *double_and_shrink(size_t length) {
    char *vector = NULL;
    for (size_t room = 32; room < 2 * length; room *= 2)
        vector = resized(vector, room);
    return resized(memset(vector, 1, length), length);
}

CASE_WITH(vectors_that_are_shrunk_to_fit_give_up_the_rest, .variants = 3) {
    build_vectors(double_and_shrink);
}

static char *append_exactly(size_t length) {
    const size_t piece = 1 + length / 20;
    char *text = NULL;
    for (size_t size = piece; size < length; size += piece)
        text = resized(text, size);
    return resized(text, length);
}

CASE_WITH(blocks_that_grow_by_exact_steps_keep_little_room_to_spare, .variants = 3) {
    build_vectors(append_exactly);
}
