/* What heaps cost in memory, as the kernel counts it. */
#include "heaps.h"

#define MANY_HEAPS 10000
#define MANY_THREADS 64

static ebb_heap *heaps[EBB_HEAPS_MAX];

CASE(a_heap_with_a_few_blocks_costs_under_32_kib) {
    const size_t count = 1000;
    free(take(16));
    const size_t before = anonymous_bytes();
    for (size_t i = 0; i < count; i++) {
        ebb_heap *const heap = create("tenant", NULL);
        for (size_t size = 16; size <= KIB; size *= 2)
            fill(heap, 1, size);
    }
    note("%zu bytes each", (anonymous_bytes() - before) / count);
    REQUIRE_AT_MOST(anonymous_bytes() - before, count * 32 * KIB);
}

static void visit_all(size_t member) {
    for (size_t i = 0; i < MANY_HEAPS; i++) {
        const size_t which = (i + member * 157) % MANY_HEAPS;
        ebb_heap_enter(heaps[which]);
        void *const block = memset(take(48), 1, 48);
        REQUIRE(ebb_heap_of(block) == heaps[which]);
        free((which + member) % 8 ? block : NULL);
    }
    ebb_heap_enter(NULL);
}

CASE(ten_thousand_heaps_serve_sixty_four_threads) {
    skip_if_emulated("it ends by measuring memory");
    for (size_t i = 0; i < MANY_HEAPS; i++)
        heaps[i] = create("tenant", NULL);
    crew_start(MANY_THREADS, visit_all);
    crew_stop();
    for (size_t i = 0; i < MANY_HEAPS; i++)
        REQUIRE_EQUAL(stats_of(heaps[i]).live_bytes, (size_t)MANY_THREADS / 8 * 48);
    REQUIRE(ebb_check());
    note("%zu bytes each", anonymous_bytes() / MANY_HEAPS);
    REQUIRE_AT_MOST(anonymous_bytes(), 32 * KIB * MANY_HEAPS);
}

CASE(one_heap_too_many_is_refused_until_another_ends) {
    for (size_t i = 0; i < EBB_HEAPS_MAX; i++)
        heaps[i] = create("tenant", NULL);
    REQUIRE(!ebb_heap_create("one more", NULL) && errno == ENOMEM);
    void *const block = take_from(heaps[EBB_HEAPS_MAX - 1], 100);
    ebb_heap_close(heaps[EBB_HEAPS_MAX - 1]);
    REQUIRE(!ebb_heap_create("one more", NULL) && errno == ENOMEM);
    free(block);
    take_from(create("one more", NULL), 100);
}

#define WORKERS 8
#define BURST_BYTES (256 * MIB)

static void *temporaries[WORKERS];

static void build_and_sleep(size_t member) {
    for (size_t bytes = 0; bytes < BURST_BYTES / WORKERS;) {
        const size_t size = 16 + random_below(1009);
        if (random_below(100) == 0)
            fill(heaps[0], 1, size);
        else
            temporaries[member] = chain_link(temporaries[member], memset(take(size), 1, size));
        bytes += size;
    }
    crew_sleep();
}

CASE(survivors_in_a_heap_of_their_own_pin_nothing_else) {
    heaps[0] = create("sessions", NULL);
    crew_start(WORKERS, build_and_sleep);
    crew_await_sleepers();
    for (size_t i = 0; i < WORKERS; i++)
        chain_free(temporaries[i]);
    const size_t live = stats_of(heaps[0]).live_bytes;
    REQUIRE_AT_MOST(BURST_BYTES / 128, live);
    AWAIT_AT_MOST(resident_bytes(), live + live / 4 + 4 * MIB);
    note("%zu bytes resident for %zu", resident_bytes(), live);
    crew_stop();
}

static void burst_in_a_heap_and_sleep(size_t member) {
    ebb_heap_enter(heaps[member % 4]);
    burst(8 * MIB);
    crew_sleep();
}

CASE_WITH(threads_that_sleep_in_a_heap_keep_nothing, .variants = 2) {
    for (size_t i = 0; i < 4; i++)
        heaps[i] = create("tenant", variant ? "dump=off" : NULL);
    crew_start(16, burst_in_a_heap_and_sleep);
    crew_await_sleepers();
    AWAIT_AT_MOST(anonymous_bytes(), 6 * MIB);
    for (size_t i = 0; i < 4; i++)
        AWAIT_AT_MOST(stats_of(heaps[i]).held_bytes, 0);
    crew_stop();
}

CASE_WITH(memory_goes_back_after_a_reset, .variants = 4) {
    crew_start(variant & 1, crew_idle);
    ebb_heap *const heap = create("request", NULL);
    fill(heap, 128 * KIB, KIB);
    REQUIRE(variant & 2 ? ebb_heap_destroy(heap) : ebb_heap_reset(heap));
    AWAIT_AT_MOST(anonymous_bytes(), 6 * MIB);
    crew_stop();
}

static void call_at_each(size_t member) {
    (void)member;
    for (size_t i = 0; i < 16; i++)
        chain_free(fill(heaps[i], 50, 64));
    crew_sleep();
}

CASE(threads_that_make_a_few_calls_in_many_heaps_cost_little) {
    for (size_t i = 0; i < 16; i++)
        heaps[i] = create("tenant", NULL);
    crew_start(200, call_at_each);
    crew_await_sleepers();
    REQUIRE_AT_MOST(anonymous_bytes(), 64 * KIB * 200);
    crew_stop();
}

CASE(growth_takes_back_the_pages_between_the_survivors_of_closed_heaps) {
    const size_t size = 4 * KIB, bytes = 64 * MIB, waves = 6;
    for (size_t wave = 0; wave < waves; wave++) {
        ebb_heap *const heap = create("wave", NULL);
        void *chain = NULL;
        for (size_t i = 0; i < bytes / size; i++) {
            void *const block = memset(take_from(heap, size), 1, size);
            chain = i % 16 ? chain_link(chain, block) : chain;
        }
        REQUIRE_AT_MOST(anonymous_bytes(), 5 * bytes / 2);
        chain_free(chain);
        ebb_heap_close(heap);
    }
}
