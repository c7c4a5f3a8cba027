/* Limits, and the callbacks that come before a refusal. */
#include <fcntl.h>
#include <unistd.h>

#include "heaps.h"

#define LIMIT (16 * MIB)
#define LIMIT_TEXT "limit=16M"

static ebb_heap *capped;

static void *take_all(ebb_heap *heap, size_t size, size_t *total) {
    ebb_heap *const left = ebb_heap_enter(heap);
    void *const chain = chain_take_all(size, false, total);
    ebb_heap_enter(left);
    return chain;
}

CASE(a_limit_refuses_its_heap_alone_and_is_usable_by_any_size) {
    static const size_t sizes[] = {16, 1024, 4 * KIB, 32 * KIB, 100 * KIB, MIB, 48};
    ebb_heap *const other = create("other", NULL);
    capped = create("capped", LIMIT_TEXT);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        size_t total = 0;
        void *const chain = take_all(capped, sizes[i], &total);
        REQUIRE_AT_MOST(LIMIT * 3 / 4, total);
        REQUIRE_AT_MOST(stats_of(capped).held_bytes, LIMIT);
        REQUIRE_EQUAL(stats_of(capped).limit_hits, i + 1);
        free(take_from(other, 2 * LIMIT));
        free(take_from(NULL, 2 * LIMIT));
        chain_free(chain);
    }
    REQUIRE_EQUAL(stats_of(capped).limit_bytes, LIMIT);
    REQUIRE_EQUAL(stats_of(other).limit_hits + current_stats().limit_hits, 0);
}

CASE(realloc_beyond_a_limit_leaves_the_block_whole) {
    capped = create("capped", LIMIT_TEXT);
    for (size_t size = 16; size < LIMIT; size *= 4) {
        void *const block = take_from(capped, size);
        mark(block, size, size);
        REQUIRE(!realloc(block, LIMIT + 1) && errno == ENOMEM && is_marked(block, size, size));
        free(block);
    }
}

static void use_and_sleep(size_t member) {
    ebb_heap_enter(capped);
    for (size_t round = 0; round < 20; round++)
        chain_free(chain_take(128 * KIB, 256 + 256 * member));
    crew_sleep();
}

CASE(what_other_threads_have_cached_does_not_use_up_a_limit) {
    start_with_options("decay=off");
    capped = create("capped", LIMIT_TEXT);
    crew_start(16, use_and_sleep);
    crew_await_sleepers();
    size_t total = 0;
    take_all(capped, 16, &total);
    REQUIRE_AT_MOST(LIMIT - 256 * KIB, total);
    crew_stop();
}

static void take_until_refused(size_t member) {
    take_all(capped, (size_t)64 << member, &(size_t){0});
}

CASE(racing_threads_do_not_pass_a_limit) {
    capped = create("capped", LIMIT_TEXT);
    crew_start(12, take_until_refused);
    crew_stop();
    REQUIRE_AT_MOST(stats_of(capped).live_bytes, LIMIT);
    REQUIRE_AT_MOST(LIMIT * 3 / 4, stats_of(capped).live_bytes);
}

struct rescue {
    void *reserve;
    size_t calls;
};

/* This would hang if the refused thread held a lock. */
static void use_every_lock(void) {
    ebb_trim();
    REQUIRE(ebb_check() && strstr(report(EBB_STATS_TEXT), "ebbmalloc"));
}

/* It frees the reserve, then raises the limit, and then gives up. */
static bool rescue(ebb_heap *heap, size_t size, void *context) {
    struct rescue *const state = context;
    REQUIRE(heap == capped && size == 100 * KIB);
    REQUIRE(!ebb_heap_malloc(heap, 4 * LIMIT));
    run_on_thread(use_every_lock);
    if (++state->calls == 1)
        chain_free(state->reserve);
    else if (state->calls == 2)
        REQUIRE(ebb_heap_configure(heap, "limit=32M"));
    return state->calls < 3;
}

CASE_WITH(a_callback_may_free_memory_or_raise_the_limit, .variants = 2) {
    start_with_options(variant ? LIMIT_TEXT ",background=off" : "");
    run_on_thread(use_every_lock);
    capped = variant ? NULL : create("capped", LIMIT_TEXT);
    struct rescue state = {.reserve = fill(capped, 80, 100 * KIB)};
    ebb_heap_on_limit(capped, rescue, &state);
    size_t total = 0;
    take_all(capped, 100 * KIB, &total);
    REQUIRE_EQUAL(state.calls, 3);
    REQUIRE(total > LIMIT * 3 / 2 && total <= 2 * LIMIT);
}

CASE(the_processs_limit_holds_for_named_heaps) {
    start_with_options(LIMIT_TEXT);
    size_t total = 0;
    chain_free(take_all(create("unlimited", NULL), KIB, &total));
    REQUIRE(total > LIMIT / 2 && total <= LIMIT);
}

CASE(bad_names_and_options_are_refused) {
    char name[EBB_HEAP_NAME_MAX + 2] = "", complaints[1024] = "";
    REQUIRE(!ebb_heap_create(memset(name, 'n', sizeof name - 1), NULL) && errno == ENAMETOOLONG);
    REQUIRE(strcmp(ebb_heap_name(create(name + 1, "")), name + 1) == 0);
    int ends[2];
    REQUIRE(pipe2(ends, O_NONBLOCK) == 0 && dup2(ends[1], STDERR_FILENO) == STDERR_FILENO);
    REQUIRE(!ebb_heap_create("bad", "limit=much") && errno == EINVAL);
    REQUIRE(!ebb_heap_create("bad", "decay=1s") && errno == EINVAL);
    REQUIRE(!ebb_heap_configure(create("good", NULL), "dump=off"));
    REQUIRE(read(ends[0], complaints, sizeof complaints - 1) > 0);
    REQUIRE(strstr(complaints, "limit=much") && strstr(complaints, "decay") &&
            strstr(complaints, "dump only when"));
}
