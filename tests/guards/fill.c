/* fill=on. */
#include <string.h>

#include "calls.h"
#include "crew.h"
#include "victim.h"

enum { NEW_BYTE = 0xa5, FREED_BYTE = 0x5a, TAG_END = 16 };

static void *require_filled(char *block) {
    REQUIRE(is_all(block, malloc_usable_size(block), NEW_BYTE));
    return memset(block, 1, malloc_usable_size(block));
}

static void fill_each_size(void) {
    for (size_t i = 0; sample_sizes[i / 3] <= 5 * MIB; i++)
        free(require_filled(take(sample_sizes[i / 3])));
}

CASE_WITH(new_blocks_are_filled_from_the_first_on, .variants = 3) {
    start_with_options(variant == 1 ? "fill=on,guard=2" : "fill=on");
    REQUIRE(variant != 2 || ebb_profile_start(4 * KIB));
    fill_each_size();
    run_on_thread(fill_each_size);
    free(require_filled(memalign(4 * KIB, 100)));
    free(require_filled(ebb_heap_malloc(ebb_heap_create("requests", ""), 100)));
    REQUIRE(ebb_check());
}

CASE_WITH(freed_blocks_are_filled, .variants = RELEASER_COUNT) {
    start_with_options("fill=on");
    for (size_t i = 1; sample_sizes[i] <= 100 * KIB; i++) {
        const size_t size = sample_sizes[i];
        char *const block = memset(take(size), 1, size);
        release(variant, block, size);
        REQUIRE(is_all(block, TAG_END / 2, FREED_BYTE));
        REQUIRE(is_all(block + TAG_END, size - TAG_END, FREED_BYTE));
    }
}

CASE(calloc_still_gives_zeros) {
    start_with_options("fill=on");
    for (size_t i = 0; sample_sizes[i] <= 5 * MIB; i++) {
        free(take(sample_sizes[i]));
        char *const block = calloc(1, sample_sizes[i]);
        REQUIRE(is_all(block, sample_sizes[i], 0));
        free(block);
    }
}

CASE(realloc_fills_what_it_adds) {
    start_with_options("fill=on");
    char *block = require_filled(take(1));
    for (size_t kept = 0; (kept = malloc_usable_size(block)) < 40 * MIB;) {
        block = require_block(realloc(block, kept + kept / 2), kept + kept / 2, 16);
        const size_t added = malloc_usable_size(block) - kept;
        REQUIRE(is_all(block, kept, 1) && is_all(block + kept, added, NEW_BYTE));
        memset(block + kept, 1, added);
    }
    free(block);
}

CASE(it_can_be_switched_on_and_off) {
    churn(100, 100);
    REQUIRE(ebb_configure("fill=on"));
    fill_each_size();
    REQUIRE(ebb_configure("fill=off"));
    char *const block = memset(take(100), 1, 100);
    free(block);
    REQUIRE(is_all(block + TAG_END, 100 - TAG_END, 1));
}

CASE(a_double_free_is_still_reported) {
    start_with_options("fill=on");
    char *const block = take(100);
    free(block);
    expect_report("double free", block);
    free(block);
}
