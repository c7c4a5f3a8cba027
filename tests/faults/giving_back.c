/* Memory goes back to the kernel: by decay, by trim, and after defragmenting. */
#include "blocks.h"
#include "crew.h"
#include "held_clock.h"
#include "process.h"

#define BURST_BYTES (64 * MIB)
#define SETTLED_BYTES (8 * MIB)
#define SHORT_DECAY "decay=100ms"

static void burst_and_sleep(size_t member) {
    (void)member;
    burst(BURST_BYTES / 4);
    crew_sleep();
}

static void burst_on_sleepers(void) {
    crew_start(4, burst_and_sleep);
    crew_await_sleepers();
}

/* The manual's promise, with default settings. The rest is the stacks of the threads. */
static void require_a_mib_within_two_seconds(size_t before) {
    pass_milliseconds(2000);
    REQUIRE_AT_MOST(anonymous_bytes(), before + MIB + 256 * KIB);
}

static size_t begin(void) {
    if (page_bytes() != 4 * KIB)
        skip_because("the promise is for pages of 4 KiB");
    hold_clock();
    return anonymous_bytes();
}

CASE(memory_goes_back_while_all_threads_sleep) {
    const size_t before = begin();
    burst_on_sleepers();
    chain_free(chain_take(40 * MIB, 40 * MIB));
    require_a_mib_within_two_seconds(before);
    crew_stop();
}

static void *handed_over[4];

static void build_and_sleep(size_t member) {
    handed_over[member] = chain_take(BURST_BYTES / 4, 100 << member);
    crew_sleep();
}

CASE_WITH(memory_goes_back_when_its_allocating_threads_sleep_or_have_ended, .variants = 2) {
    const size_t before = begin();
    crew_start(COUNT_OF(handed_over), build_and_sleep);
    crew_await_sleepers();
    if (variant == 1)
        crew_stop();
    REQUIRE_AT_MOST(BURST_BYTES, resident_bytes());
    for (size_t i = 0; i < COUNT_OF(handed_over); i++)
        chain_free(handed_over[i]);
    require_a_mib_within_two_seconds(before);
    crew_stop();
}

static void fill_cache_and_sleep(size_t member) {
    (void)member;
    void *const kept = take(500);
    mark(kept, 500, 1);
    churn(3000, 128 * KIB);
    crew_sleep();
    churn(300, 128 * KIB);
    REQUIRE(is_marked(kept, 500, 1));
    free(kept);
}

CASE(the_caches_of_sleeping_threads_are_emptied) {
    const size_t before = begin();
    crew_start(32, fill_cache_and_sleep);
    crew_await_sleepers();
    /* Each has a stack, a cache's tables and a live block. */
    require_a_mib_within_two_seconds(before + 32 * (32 * KIB));
    REQUIRE_AT_MOST(current_stats().cached_bytes, 64 * KIB);
    crew_stop();
}

static size_t resident_after_light_work(void) {
    churn(200, 64 * KIB);
    return resident_bytes();
}

static pthread_barrier_t all_have_built;

/* Threads that took turns would fetch memory again, and a process without a reclaimer keeps that.
 */
static void share_one_burst_and_sleep(size_t member) {
    static const size_t sizes[] = {200, 3000, 20000, 300 * KIB};
    void *chains[COUNT_OF(sizes)];
    (void)member;
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        chains[i] = chain_take(BURST_BYTES / 4 / COUNT_OF(sizes), sizes[i]);
    pthread_barrier_wait(&all_have_built);
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        chain_free(chains[i]);
    crew_sleep();
}

CASE_WITH(without_the_reclaimer_later_calls_give_memory_back, .variants = 2) {
    start_with_options(variant ? SHORT_DECAY ",background=off" : SHORT_DECAY);
    if (variant) {
        pthread_barrier_init(&all_have_built, NULL, 4);
        crew_start(4, share_one_burst_and_sleep);
        crew_await_sleepers();
    } else {
        burst(BURST_BYTES);
    }
    AWAIT_AT_MOST(resident_after_light_work(), SETTLED_BYTES);
    REQUIRE_EQUAL(task_count(), 1 + 4 * variant);
    crew_stop();
}

CASE(background_on_serves_a_single_threaded_program) {
    start_with_options("background=on");
    const size_t before = begin();
    burst(BURST_BYTES);
    require_a_mib_within_two_seconds(before);
}

CASE(decay_off_keeps_memory_until_it_is_switched_on) {
    start_with_options("decay=off,background=on");
    const size_t before = begin();
    chain_free(chain_take(BURST_BYTES, 3000));
    pass_milliseconds(5000);
    REQUIRE_AT_MOST(BURST_BYTES, resident_after_light_work());
    REQUIRE(ebb_configure("decay=1s"));
    require_a_mib_within_two_seconds(before);
}

static void trim(void) {
    if (variant)
        REQUIRE_EQUAL(malloc_trim(0), 1);
    else
        REQUIRE_AT_MOST(40 * MIB, ebb_trim());
    REQUIRE_EQUAL(malloc_trim(0), 0);
}

CASE_WITH(a_trim_from_another_thread_gives_everything_back_at_once, .variants = 2) {
    start_with_options("decay=off,background=off");
    burst_on_sleepers();
    crew_start(8, fill_cache_and_sleep);
    crew_await_sleepers();
    chain_free(chain_take(44 * MIB, 100 * KIB));
    run_on_thread(trim);
    REQUIRE_AT_MOST(resident_bytes(), 4 * MIB);
    REQUIRE_EQUAL(current_stats().cached_bytes, 0);
    crew_stop();
}

static void **survivors;
static size_t survivor_count;

/* Builds `total` bytes of blocks and keeps one in `share`, chosen at random. */
static void keep_one_in(size_t share, size_t total, size_t size) {
    const size_t count = total / size;
    survivors = map_scratch(count / share * 2 * sizeof *survivors);
    void *chain = chain_take(total, size);
    while (chain) {
        void *const block = chain;
        chain = *(void **)block;
        if (random_below(share) != 0) {
            free(block);
            continue;
        }
        mark(block, size, survivor_count);
        survivors[survivor_count++] = block;
    }
}

static void require_survivors_whole(size_t size) {
    for (size_t i = 0; i < survivor_count; i++)
        REQUIRE(is_marked(require_block(survivors[i], size, 16), size, i));
}

CASE(empty_pages_go_back_from_chunks_that_are_in_use) {
    const size_t size = 256;
    start_with_options(SHORT_DECAY ",background=on");
    /* Most chunks keep a block, but few pages do. */
    keep_one_in(25 * page_bytes() / size / 2, BURST_BYTES, size);
    AWAIT_AT_MOST(resident_bytes(), survivor_count * page_bytes() / 4 * 5 + SETTLED_BYTES);
    require_survivors_whole(size);
}

CASE_WITH(defragmenting_brings_memory_down_to_the_live_bytes, .variants = 4) {
    const size_t size = (const size_t[]){64, 208, 1024, 5120}[variant];
    keep_one_in(10, BURST_BYTES, size);
    size_t passes = 0;
    for (bool any_moved = true; any_moved; passes++) {
        REQUIRE_AT_MOST(passes, 50);
        any_moved = false;
        for (size_t i = 0; i < survivor_count; i++) {
            void *const block = survivors[i];
            survivors[i] = ebb_defrag(block);
            any_moved |= survivors[i] != block;
        }
    }
    ebb_trim();
    require_survivors_whole(size);
    note("%zu passes", passes);
    REQUIRE_AT_MOST(resident_bytes(), survivor_count * size / 4 * 5 + SETTLED_BYTES);
}

CASE(defragmenting_leaves_dense_and_large_blocks_where_they_are) {
    size_t count = 0, moved = 0;
    for (void *block = chain_take(4 * MIB, 128); block; count++) {
        void *const next = *(void **)block;
        moved += ebb_defrag(block) != block;
        block = next;
    }
    /* The last chunk is only partly full. */
    REQUIRE_AT_MOST(moved, count / 20);
    void *const large = take(40 * MIB);
    REQUIRE(ebb_defrag(large) == large);
}
