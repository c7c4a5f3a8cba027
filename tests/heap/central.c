/* The central layer without thread caches: lists, adoption and aging. */
#include <pthread.h>
#include <sched.h>
#include <string.h>

#include "central/shard.h"
#include "central/tag.h"
#include "os/kernel.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"
#include "support/pages.h"

#define SIZE 1024
#define CLASS class_of_size(SIZE)
#define PER_CHUNK ((size_t)ebb_classes[CLASS].blocks[CHUNK_SHORT])
#define MAX_BLOCKS 8192

/* In the order in which they were handed out. */
static void *blocks[MAX_BLOCKS];

static size_t refill_at(uint8_t shard, struct refill *refill) {
    struct request request = {.pages = page_heap_of(shard), .home = shard, .may_grow = true};
    const size_t count = ebb_central_refill(refill, &request);
    return count == 0 && ebb_central_fetch(refill, &request) ? ebb_central_refill(refill, &request)
                                                             : count;
}

static void *take_one(uint8_t shard, uint32_t class) {
    void *block = NULL;
    REQUIRE_EQUAL(refill_at(shard, &(struct refill){.class = class, .slots = &block, .count = 1}),
                  1);
    return block;
}

static void give_one(uint32_t class, void *block) {

    ebb_central_dissolve(class, &block, 1);
}

static void begin(void) {
    actors_take_stage();
    configure("huge_pages=off");
    use_shards(3);
}

static void fill_chunks(size_t chunks) {
    begin();
    REQUIRE(chunks * PER_CHUNK <= MAX_BLOCKS);
    for (size_t i = 0; i < chunks * PER_CHUNK; i++)
        blocks[i] = take_one(0, CLASS);
    REQUIRE_EQUAL(totals_of(CLASS).chunks, chunks);
}

/* Frees the last `count` blocks of one of those chunks. */
static void thin_out(size_t chunk, size_t count) {
    for (size_t i = (chunk + 1) * PER_CHUNK - count; i < (chunk + 1) * PER_CHUNK; i++)
        give_one(CLASS, blocks[i]);
}

static struct chunk *chunk_number(size_t chunk) {
    return map_chunk(blocks[chunk * PER_CHUNK]);
}

TEST(a_refill_is_in_address_order_with_the_first_block_on_top) {
    fill_chunks(1);
    thin_out(0, PER_CHUNK - 1);
    struct refill refill = {.class = CLASS, .slots = blocks, .count = PER_CHUNK / 2};
    REQUIRE_EQUAL(refill_at(0, &refill), refill.count);
    for (size_t i = 1; i < refill.count; i++)
        REQUIRE(blocks[i - 1] == (char *)blocks[i] + SIZE);
    REQUIRE_EQUAL(totals_of(CLASS).free_blocks, PER_CHUNK - 1 - refill.count);
}

TEST(a_refill_touches_few_fresh_pages_ahead_of_the_program) {
    begin();
    struct refill refill = {.class = CLASS, .slots = blocks, .count = 4 * PER_CHUNK};
    REQUIRE_BETWEEN(refill_at(0, &refill), 1, 2 * PAGE_BYTES / SIZE);
    REQUIRE_BETWEEN(gauge(GAUGE_RESIDENT), PAGE_BYTES, 2 * PAGE_BYTES);
}

TEST(refills_take_from_the_fullest_chunk) {
    fill_chunks(3);
    thin_out(1, 1);
    thin_out(2, PER_CHUNK / 2);
    thin_out(0, PER_CHUNK - 1);
    REQUIRE(map_chunk(take_one(0, CLASS)) == chunk_number(1));
    REQUIRE(map_chunk(take_one(0, CLASS)) == chunk_number(2));
    REQUIRE(ebb_check());
}

TEST(one_dissolve_serves_blocks_from_many_homes) {
    begin();
    for (size_t i = 0; i < 300; i++) {
        blocks[i] = take_one((uint8_t)(i % 3), CLASS);
        REQUIRE_EQUAL(home_of(blocks[i]), i % 3);
    }
    ebb_central_dissolve(CLASS, blocks, 300);
    REQUIRE_EQUAL(totals_of(CLASS).chunks, 0);
    REQUIRE(ebb_check());
}

TEST(the_bitmaps_notice_a_second_free_even_after_the_chunk_has_gone) {
    fill_chunks(2);
    thin_out(0, 1);
    thin_out(1, PER_CHUNK);
    REQUIRE(!ebb_central_is_free(blocks[0], true) && !ebb_freed_twice);
    for (size_t i = PER_CHUNK - 1; i <= PER_CHUNK; i++) {
        REQUIRE(ebb_central_is_free(blocks[i], true));
        ebb_central_dissolve(CLASS, &(void *){blocks[i]}, 1);
        REQUIRE(atomic_exchange(&ebb_freed_twice, NULL) == blocks[i]);
    }
}

static struct batch *send_block(void *block) {
    struct batch *const batch = take_one(1, BATCH_CLASS);
    batch->count = 1;
    batch->blocks[0] = block;
    ebb_central_send(0, CLASS, batch);
    return batch;
}

TEST(a_refill_takes_a_waiting_batch_first) {
    fill_chunks(1);
    thin_out(0, 1);
    const struct batch *const sent = send_block(blocks[0]);
    struct refill refill = {.class = CLASS, .slots = blocks, .count = 1, .takes_batch = true};
    REQUIRE_EQUAL(ebb_central_refill(&refill, &(struct request){0}), 0);
    REQUIRE(refill.batch == sent);
    REQUIRE_EQUAL(totals_of(CLASS).batches, 1);
}

TEST(statistics_count_waiting_batches_and_leave_them_there) {
    fill_chunks(1);
    send_block(blocks[0]);
    send_block(blocks[1]);
    REQUIRE_EQUAL(heap_stats().live_bytes, (PER_CHUNK - 2) * SIZE);
    REQUIRE_EQUAL(heap_stats().cross_thread_batches, 2);
    REQUIRE(!ebb_queue_is_empty(&ebb_shards[0]->inboxes[CLASS].queue));
    ebb_central_drain_class(CLASS);
    REQUIRE_EQUAL(heap_stats().live_bytes, (PER_CHUNK - 2) * SIZE);
    REQUIRE_EQUAL(heap_stats().cross_thread_batches, 2);
}

TEST(queues_are_short_and_drain_into_their_chunks) {
    fill_chunks(MAX_QUEUE_LENGTH / PER_CHUNK + 2);
    size_t sent = 0;
    for (; ebb_central_has_room(0, CLASS); sent++) {
        REQUIRE(sent <= MAX_QUEUE_LENGTH);
        send_block(blocks[sent]);
    }
    REQUIRE_EQUAL(totals_of(CLASS).free_blocks, 0);
    ebb_central_drain_class(CLASS);
    for (size_t i = 0; i < sent; i++)
        REQUIRE(ebb_central_is_free(blocks[i], true));
    REQUIRE_EQUAL(totals_of(BATCH_CLASS).chunks, 0);
    REQUIRE(sent > 0 && ebb_central_has_room(0, CLASS) && ebb_check());
}

static _Atomic bool has_drained;

static void *drain(void *unused) {
    ebb_central_drain_class(CLASS);
    has_drained = true;
    return unused;
}

/* The search for a block that is freed twice depends on this. */
TEST(draining_a_class_waits_for_a_pop_that_is_detaching_the_batches) {
    fill_chunks(1);
    send_block(blocks[0]);
    struct central *const central = central_of(ebb_shards[0], CLASS);
    struct queue *const queue = &ebb_shards[0]->inboxes[CLASS].queue;
    lock_acquire(&central->lock, RANK_CLASS);
    struct batch *const batch = ebb_queue_pop(queue);
    pthread_t thread;
    REQUIRE_EQUAL(pthread_create(&thread, NULL, drain, NULL), 0);
    while (!has_drained && central->lock.state != LOCK_AWAITED)
        sched_yield();
    ebb_queue_push(queue, batch);
    lock_release(&central->lock, RANK_CLASS);
    pthread_join(thread, NULL);
    REQUIRE(ebb_central_is_free(blocks[0], true));
}

/* Shard 0 fills chunks, and keeps one block of each. Shard 1 then needs half as many blocks. */
static void assert_sparse_chunks_are_adopted(size_t count) {
    begin();
    for (size_t i = 0; i < count; i++)
        blocks[i] = take_one(0, CLASS);
    const size_t chunks = totals_of(CLASS).chunks;
    size_t survivors = 0;
    for (size_t i = 0; i < count; i++) {
        if (blocks[i] == map_chunk(blocks[i])->first)
            blocks[survivors++] = blocks[i];
        else
            ebb_central_dissolve(CLASS, &blocks[i], 1);
    }

    for (size_t i = 0; i < count / 2; i++)
        REQUIRE_EQUAL(home_of(take_one(1, CLASS)), 1);
    REQUIRE_EQUAL(totals_of(CLASS).chunks, chunks);
    REQUIRE(ebb_check());
    /* The survivors of the adopted chunks find their new home. */
    ebb_central_dissolve(CLASS, blocks, survivors);
    REQUIRE_EQUAL(heap_stats().live_bytes, count / 2 * SIZE);
    REQUIRE(ebb_check());
}

TEST(a_shard_adopts_sparse_short_chunks_before_the_heap_grows) {
    assert_sparse_chunks_are_adopted(16 * PER_CHUNK);
}

TEST(a_shard_adopts_sparse_long_chunks_before_the_heap_grows) {
    assert_sparse_chunks_are_adopted(128 * PER_CHUNK);
}

TEST(a_class_moves_on_from_short_chunks_to_long_ones) {
    begin();
    for (size_t i = 0; i < MAX_BLOCKS; i++) {
        blocks[i] = take_one(0, CLASS);
        const size_t unused = totals_of(CLASS).free_blocks;
        REQUIRE(unused < PER_CHUNK || unused < i / 4);
    }
    REQUIRE_EQUAL(map_chunk(blocks[MAX_BLOCKS - 1])->blocks, ebb_classes[CLASS].blocks[CHUNK_LONG]);
    REQUIRE_EQUAL(heap_stats().live_bytes, MAX_BLOCKS * SIZE);
    REQUIRE(ebb_check());
}

TEST(a_block_is_offered_a_fuller_chunk_and_never_a_sparser_one) {
    fill_chunks(3);
    thin_out(0, PER_CHUNK - 1);
    thin_out(1, PER_CHUNK / 2);
    REQUIRE(!ebb_central_find_denser(blocks[2 * PER_CHUNK], CLASS));
    REQUIRE(!ebb_central_find_denser(blocks[PER_CHUNK], CLASS));
    REQUIRE(map_chunk(ebb_central_find_denser(blocks[0], CLASS)) == chunk_number(1));
    REQUIRE(ebb_check());
}

TEST(an_empty_chunk_serves_another_class) {
    fill_chunks(1);
    const char *const start = chunk_number(0)->run.start;
    thin_out(0, PER_CHUNK);
    REQUIRE(map_chunk(take_one(0, 0))->run.start == start);
}

/* Between the fetch and the refill, another thread frees a block. */
TEST(one_trim_gives_back_a_new_chunk_that_was_not_needed_after_all) {
    void *block = NULL;
    struct refill refill = {.class = CLASS, .slots = &block, .count = 1};
    fill_chunks(2);
    configure("decay=off");
    thin_out(1, PER_CHUNK);
    REQUIRE(ebb_central_fetch(&refill, request_for(0, 0)));
    thin_out(0, 1);
    REQUIRE_EQUAL(ebb_central_refill(&refill, &last_request), 1);
    REQUIRE(block == blocks[PER_CHUNK - 1]);
    thin_out(0, PER_CHUNK);
    assert_heap_drains();
}

static bool sweep_chunks_after(uint32_t milliseconds) {

    struct sweep sweep = {.min_age = 500,

                          .goal = SIZE_MAX,

                          .reach = REACH_HUGE_PAGES};
    machine_pass_time(milliseconds);
    ebb_clock_advance();
    ebb_central_sweep(0, &sweep);
    return sweep.pending;
}

/* One chunk, all touched, with only its first block live. */
static const struct run *leave_one_survivor(void) {
    if (ebb_kernel_page_size() >= UNIT_BYTES)
        skip_because("a short chunk is within one page here");
    fill_chunks(1);
    const struct run *const run = &chunk_number(0)->run;
    unpoison(run->start, run->size);
    memset(run->start, 1, run->size);
    thin_out(0, PER_CHUNK - 1);
    return run;
}

TEST(old_free_pages_leave_a_chunk_that_is_in_use) {
    const struct run *const run = leave_one_survivor();
    REQUIRE(sweep_chunks_after(100));
    REQUIRE_EQUAL(machine_resident_bytes(run->start, run->size), run->size);
    REQUIRE(!sweep_chunks_after(1000));
    REQUIRE_EQUAL(machine_resident_bytes(run->start, run->size), ebb_kernel_page_size());
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), ebb_kernel_page_size());
    REQUIRE_EQUAL(((uint8_t *)blocks[0])[SIZE - 1], 1);
    for (size_t i = 1; i < PER_CHUNK; i++)
        REQUIRE(take_one(0, CLASS) == blocks[i]);
    REQUIRE_EQUAL(gauge(GAUGE_RESIDENT), run->size);
    REQUIRE(ebb_check());
}

/* The bytes of the kernel's pages that lie wholly in a chunk and hold no block in use. */
static size_t purgeable_bytes(const struct chunk *chunk, size_t page_size) {
    size_t bytes = 0;
    for (const char *page = align_pointer_up(chunk->run.start, page_size);
         page + page_size <= run_end(&chunk->run); page += page_size) {
        bool is_free = true;
        for (const char *at = page; at < page + page_size; at += CACHE_LINE)
            is_free &= at < chunk->first || chunk_index(chunk, at) >= chunk->blocks ||
                       chunk_is_free(chunk, chunk_index(chunk, at));
        bytes += is_free ? page_size : 0;
    }
    return bytes;
}

/* Chunks start anywhere within such a page, and the machine rejects a purge of part of one. */
static void assert_only_whole_pages_are_purged(size_t page_size) {
    enum { CHUNKS = 48, BLOCK = 13 * KIB + CACHE_LINE };
    const uint32_t class = class_of_size(BLOCK);
    struct chunk *chunks[CHUNKS];
    size_t purgeable[CHUNKS];
    size_t total = 0;
    machine.page_size = page_size;
    begin();
    for (size_t i = 0; i < CHUNKS; i++) {
        chunks[i] = map_chunk(take_one(0, class));
        while (chunks[i]->free > 0) {
            /* These shift the chunks that follow. */
            take_one(0, CLASS);
            take_one(0, class);
        }
        unpoison(chunks[i]->run.start, chunks[i]->run.size);
        memset(chunks[i]->run.start, 1, chunks[i]->run.size);
    }
    for (size_t i = 0; i < CHUNKS; i++) {
        blocks[i] = chunks[i]->first + i % chunks[i]->blocks * BLOCK;
        for (char *block = chunks[i]->first; block + BLOCK <= run_end(&chunks[i]->run);
             block += BLOCK)
            if (block != blocks[i])
                give_one(class, block);
        total += purgeable[i] = purgeable_bytes(chunks[i], page_size);
    }
    sweep_chunks_after(1000);
    for (size_t i = 0; i < CHUNKS; i++) {
        const struct run *const run = &chunks[i]->run;
        REQUIRE_EQUAL(machine_resident_bytes(run->start, run->size), run->size - purgeable[i]);
        REQUIRE(!memchr(blocks[i], 0, BLOCK));
    }
    REQUIRE(total > CHUNKS * page_size / 2 && ebb_check());
}

TEST(old_free_pages_leave_chunks_on_pages_of_16_kib) {
    assert_only_whole_pages_are_purged(16 * KIB);
}

TEST(old_free_pages_leave_chunks_on_pages_of_64_kib) {
    assert_only_whole_pages_are_purged(64 * KIB);
}

TEST(a_chunk_that_refills_still_use_keeps_its_pages) {
    leave_one_survivor();
    const size_t purges = machine_calls(SYSTEM_PURGE);
    for (size_t i = 0; i < 4; i++) {
        REQUIRE(sweep_chunks_after(300));
        take_one(0, CLASS);
    }
    REQUIRE_EQUAL(machine_calls(SYSTEM_PURGE), purges);
}

static bool use_chunk_meanwhile(enum system_call kind) {
    if (kind == SYSTEM_PURGE) {
        machine.refuses = NULL;
        blocks[1] = take_one(0, CLASS);
        REQUIRE(map_chunk(blocks[1]) != chunk_number(0));
        give_one(CLASS, blocks[0]);
        give_one(CLASS, blocks[1]);
    }
    return false;
}

TEST(a_chunk_under_purge_takes_frees_but_hands_out_nothing) {
    leave_one_survivor();
    machine.refuses = use_chunk_meanwhile;
    sweep_chunks_after(1000);
    REQUIRE(!machine.refuses);
    REQUIRE_EQUAL(totals_of(CLASS).chunks, 0);
    REQUIRE(ebb_check());
}
