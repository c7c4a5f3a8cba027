/* Closing, resetting and destroying. */
#include "heaps.h"

static ebb_heap *shared;

CASE_WITH(a_reset_frees_all_blocks_of_one_heap, .variants = 2 * SAMPLE_COUNT) {
    const size_t size = sample_sizes[variant % SAMPLE_COUNT];
    if (variant >= SAMPLE_COUNT)
        REQUIRE(ebb_profile_start(KIB));
    ebb_heap *const heap = create("request", NULL);
    void *const bystander = take_from(create("other", NULL), size);
    mark(bystander, size, 7);
    const uint64_t before = current_stats().live_bytes;
    for (size_t round = 0; round < 4; round++) {
        chain_free(fill(heap, many_of(size) / 2, size));
        fill(heap, many_of(size), size);
        REQUIRE_EQUAL(stats_of(heap).live_blocks, many_of(size));
        REQUIRE(ebb_heap_reset(heap) && ebb_check());
        REQUIRE_EQUAL(stats_of(heap).live_bytes + stats_of(heap).live_blocks, 0);
        REQUIRE_EQUAL(current_stats().live_bytes, before);
    }
    REQUIRE(is_marked(bystander, size, 7));
}

CASE(blocks_after_a_reset_are_distinct_and_can_be_freed) {
    static struct {
        void *block;
        size_t size;
    } held[1500];
    ebb_heap *const heap = create("request", NULL);
    for (size_t round = 0; round < 200; round++) {
        const size_t count = random_below(COUNT_OF(held)), largest = (size_t)32 << random_below(9);
        size_t live = count;
        for (size_t i = 0; i < count; i++) {
            held[i].size = random_size(largest);
            mark(held[i].block = take_from(heap, held[i].size), held[i].size, i);
        }
        for (size_t i = 0; i < count; i++) {
            REQUIRE(is_marked(held[i].block, held[i].size, i));
            const bool frees = round % 4 == 0 && random_below(2);
            free(frees ? held[i].block : NULL);
            live -= frees;
        }
        REQUIRE_EQUAL(stats_of(heap).live_blocks, live);
        REQUIRE(ebb_heap_reset(heap) && (round % 20 != 0 || ebb_check()));
    }
}

static void leave_blocks_and_sleep(size_t member) {
    chain_free(fill(shared, 500, 100 + 100 * member));
    fill(shared, 500, 100 + 100 * member);
    crew_sleep();
}

CASE_WITH(a_reset_takes_what_other_threads_have_cached, .variants = 2) {
    shared = create("request", NULL);
    crew_start(4, leave_blocks_and_sleep);
    crew_await_sleepers();
    REQUIRE(variant ? ebb_heap_destroy(shared) : ebb_heap_reset(shared));
    shared = variant ? create("next", NULL) : shared;
    void *const chain = fill(shared, 5000, 100);
    crew_stop();
    REQUIRE_EQUAL(stats_of(shared).live_blocks, 5000);
    chain_free(chain);
    REQUIRE(ebb_check());
}

static void enter_and_leave(void) {
    ebb_heap_enter(ebb_heap_enter(shared));
}

CASE(a_heap_that_was_ever_entered_is_not_freed_at_once) {
    shared = create("tenant", NULL);
    void *const block = take_from(shared, 100);
    mark(block, 100, 7);
    run_on_thread(enter_and_leave);
    REQUIRE(!ebb_heap_reset(shared) && errno == EBUSY);
    REQUIRE(!ebb_heap_destroy(shared) && errno == EBUSY);
    REQUIRE(!ebb_heap_reset(NULL) && errno == EINVAL && !ebb_heap_destroy(NULL));
    fill(shared, 1000, 100);
    REQUIRE(is_marked(block, 100, 7) && stats_of(shared).live_blocks == 1001);
    free(block);
}

CASE_WITH(a_free_after_the_end_is_reported, .variants = 4 * SAMPLE_COUNT) {
    const size_t size = sample_sizes[variant / 4];
    ebb_heap *const heap = create("request", NULL);
    for (size_t round = 0; round < 3 && variant & 1; round++) {
        REQUIRE(ebb_heap_reset(heap));
        fill(heap, many_of(size), size);
    }
    void *const block = memset(take_from(heap, size), 1, size);
    REQUIRE(variant & 2 ? ebb_heap_destroy(heap) : ebb_heap_reset(heap));
    expect_report("double free", block);
    expect_report("pointer inside a block", block);
    expect_report("pointer not from this heap", block);
    free(block);
}

CASE_WITH(a_double_free_is_reported, .variants = 4) {
    ebb_heap *const heap = create("tenant", NULL);
    fill(heap, variant & 1 ? 300 : 0, 100);
    ebb_heap_enter(variant & 2 ? heap : NULL);
    void *const block = take_from(heap, 100);
    free(block);
    expect_report("double free", block);
    free(block);
}

CASE_WITH(a_closed_heap_ends_with_its_last_block, EACH_SIZE) {
    const size_t size = sample_sizes[variant];
    ebb_heap *const heap = create("closed", NULL);
    void *const chain = fill(heap, many_of(size), size);
    void *last = take_from(heap, size);
    mark(last, size, 7);
    ebb_heap_close(heap);
    chain_free(chain);
    ebb_heap *const next = create("next", NULL);
    fill(next, many_of(size), size);
    REQUIRE(next != heap && is_marked(last, size, 7));
    last = realloc(last, 2 * size);
    REQUIRE(ebb_heap_of(last) == heap && strstr(report(EBB_STATS_JSON), "\"closed\""));
    free(last);
    REQUIRE(!strstr(report(EBB_STATS_JSON), "\"closed\""));
}

/* More than there can be at a time, and with nothing that would tidy up in the meantime. */
CASE_WITH(heaps_can_come_and_go_without_end, .variants = 4) {
    start_with_options("decay=off");
    for (size_t i = 0; i < EBB_HEAPS_MAX + 1000; i++) {
        ebb_heap *const heap = create("request", NULL);
        void *const chain = fill(heap, 20, 100);
        if (variant == 0) {
            REQUIRE(ebb_heap_destroy(heap));
            continue;
        }
        if (variant == 1)
            REQUIRE(ebb_heap_reset(heap));
        if (variant == 2)
            chain_free(chain);
        ebb_heap_close(heap);
        if (variant == 3)
            chain_free(chain);
    }
    REQUIRE_AT_MOST(current_stats().resident_bytes, 4 * MIB);
}

CASE(a_new_heap_inherits_nothing_from_one_that_has_ended) {
    ebb_heap *const first = create("first", "limit=1M");
    REQUIRE(!ebb_heap_malloc(first, 2 * MIB));
    ebb_heap_enter(ebb_heap_enter(first));
    ebb_heap_close(first);
    ebb_heap *const second = create("second", NULL);
    REQUIRE_EQUAL(stats_of(second).limit_bytes + stats_of(second).limit_hits, 0);
    take_from(second, 2 * MIB);
    REQUIRE(strcmp(ebb_heap_name(second), "second") == 0 && ebb_heap_destroy(second));
}
