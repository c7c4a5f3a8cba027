/* The central layer without thread caches: lists, adoption, spares and aging. */
#include <pthread.h>
#include <sched.h>
#include <string.h>

#include "base/poison.h"
#include "central/shard.h"
#include "os/kernel.h"
#include "pages/usage.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/machine.h"
#include "support/runner.h"

#define SIZE 1024
#define CLASS class_of_size(SIZE)
#define PER_CHUNK ((size_t)ebb_classes[CLASS].blocks[CHUNK_SHORT])
#define MAX_BLOCKS 8192

/* In the order in which they were handed out. */
static void *blocks[MAX_BLOCKS];

static size_t refill_at(uint8_t shard, struct refill *refill) {
    struct request request = {.shard = shard, .may_grow = true};
    const size_t count = ebb_central_refill(refill, &request);
    return count == 0 && ebb_central_fetch(refill, &request) ? ebb_central_refill(refill, &request)
                                                             : count;
}

/* The block keeps its tag. */
static void *take_one(uint8_t shard, uint32_t class) {
    void *block = NULL;
    assert_int_equal(
        refill_at(shard, &(struct refill){.class = class, .slots = &block, .count = 1}), 1);
    return block;
}

static void give_one(uint32_t class, void *block) {
    set_tag(block, tag_by_map(block));
    ebb_central_dissolve(class, &block, 1);
}

static void flush_spares(void) {
    for (uint32_t shard = 0; shard < shard_count(); shard++)
        ebb_spares_flush(shard, &(struct sweep){0});
}

static void begin(void) {
    actors_take_stage();
    configure("huge_pages=off");
    use_shards(3);
}

/* So that its share of the budget holds the largest spare. */
static void begin_with_one_shard(void) {
    actors_take_stage();
    configure("huge_pages=off");
}

static void fill_chunks(size_t chunks) {
    begin();
    assert_true(chunks * PER_CHUNK <= MAX_BLOCKS);
    for (size_t i = 0; i < chunks * PER_CHUNK; i++)
        blocks[i] = take_one(0, CLASS);
    assert_int_equal(ebb_central_totals(CLASS).chunks, chunks);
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
    assert_int_equal(refill_at(0, &refill), refill.count);
    for (size_t i = 1; i < refill.count; i++)
        assert_ptr_equal(blocks[i - 1], (char *)blocks[i] + SIZE);
    assert_int_equal(ebb_central_totals(CLASS).free_blocks, PER_CHUNK - 1 - refill.count);
}

TEST(a_refill_touches_few_fresh_pages_ahead_of_the_program) {
    begin();
    struct refill refill = {.class = CLASS, .slots = blocks, .count = 4 * PER_CHUNK};
    assert_in_range(refill_at(0, &refill), 1, 2 * PAGE_BYTES / SIZE);
    assert_in_range(gauge(GAUGE_RESIDENT), PAGE_BYTES, 2 * PAGE_BYTES);
}

TEST(refills_take_from_the_fullest_chunk) {
    fill_chunks(3);
    thin_out(1, 1);
    thin_out(2, PER_CHUNK / 2);
    thin_out(0, PER_CHUNK - 1);
    assert_ptr_equal(map_chunk(take_one(0, CLASS)), chunk_number(1));
    assert_ptr_equal(map_chunk(take_one(0, CLASS)), chunk_number(2));
    assert_true(ebb_check());
}

TEST(one_dissolve_serves_blocks_from_many_homes) {
    begin();
    for (size_t i = 0; i < 300; i++) {
        blocks[i] = take_one((uint8_t)(i % 3), CLASS);
        assert_int_equal(home_of(blocks[i]), i % 3);
    }
    ebb_central_dissolve(CLASS, blocks, 300);
    assert_int_equal(ebb_central_totals(CLASS).chunks, 0);
    assert_true(ebb_check());
}

TEST(the_bitmaps_notice_a_second_free_even_after_the_chunk_has_gone) {
    fill_chunks(2);
    thin_out(0, 1);
    thin_out(1, PER_CHUNK);
    assert_true(!ebb_central_is_free(blocks[0], true) && !ebb_freed_twice);
    for (size_t i = PER_CHUNK - 1; i <= PER_CHUNK; i++) {
        assert_true(ebb_central_is_free(blocks[i], true));
        ebb_central_dissolve(CLASS, &(void *){blocks[i]}, 1);
        assert_ptr_equal(atomic_exchange(&ebb_freed_twice, NULL), blocks[i]);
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
    assert_int_equal(ebb_central_refill(&refill, &(struct request){0}), 0);
    assert_ptr_equal(refill.batch, sent);
    assert_int_equal(ebb_central_totals(CLASS).batches, 1);
}

TEST(statistics_count_waiting_batches_and_leave_them_there) {
    fill_chunks(1);
    send_block(blocks[0]);
    send_block(blocks[1]);
    assert_int_equal(heap_stats().live_bytes, (PER_CHUNK - 2) * SIZE);
    assert_int_equal(heap_stats().cross_thread_batches, 2);
    assert_false(ebb_queue_is_empty(&central_of(0, CLASS)->queue));
    ebb_central_drain_class(CLASS);
    assert_int_equal(heap_stats().live_bytes, (PER_CHUNK - 2) * SIZE);
    assert_int_equal(heap_stats().cross_thread_batches, 2);
}

TEST(queues_are_short_and_drain_into_their_chunks) {
    fill_chunks(4);
    size_t sent = 0;
    for (; ebb_central_has_room(0, CLASS); sent++) {
        assert_true(sent < 4 * PER_CHUNK);
        send_block(blocks[sent]);
    }
    assert_int_equal(ebb_central_totals(CLASS).free_blocks, 0);
    ebb_central_drain_class(CLASS);
    for (size_t i = 0; i < sent; i++)
        assert_true(ebb_central_is_free(blocks[i], true));
    assert_int_equal(ebb_central_totals(BATCH_CLASS).chunks, 0);
    assert_true(sent > 0 && ebb_central_has_room(0, CLASS) && ebb_check());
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
    struct central *const central = central_of(0, CLASS);
    lock_acquire(&central->lock, RANK_CLASS);
    struct batch *const batch = ebb_queue_pop(&central->queue);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, drain, NULL), 0);
    while (!has_drained && central->lock.state != LOCK_AWAITED)
        sched_yield();
    ebb_queue_push(&central->queue, batch);
    lock_release(&central->lock, RANK_CLASS);
    pthread_join(thread, NULL);
    assert_true(ebb_central_is_free(blocks[0], true));
}

/* Shard 0 fills chunks, and keeps one block of each. Shard 1 then needs half as many blocks. */
static void assert_sparse_chunks_are_adopted(size_t count) {
    begin();
    for (size_t i = 0; i < count; i++)
        blocks[i] = take_one(0, CLASS);
    const size_t chunks = ebb_central_totals(CLASS).chunks;
    size_t survivors = 0;
    for (size_t i = 0; i < count; i++) {
        if (blocks[i] == map_chunk(blocks[i])->first)
            blocks[survivors++] = blocks[i];
        else
            ebb_central_dissolve(CLASS, &blocks[i], 1);
    }
    flush_spares();
    for (size_t i = 0; i < count / 2; i++)
        assert_int_equal(home_of(take_one(1, CLASS)), 1);
    assert_int_equal(ebb_central_totals(CLASS).chunks, chunks);
    assert_true(ebb_check());
    /* The survivors of the adopted chunks find their new home. */
    ebb_central_dissolve(CLASS, blocks, survivors);
    assert_int_equal(heap_stats().live_bytes, count / 2 * SIZE);
    assert_true(ebb_check());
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
        const size_t unused = ebb_central_totals(CLASS).free_blocks;
        assert_true(unused < PER_CHUNK || unused < i / 4);
    }
    assert_int_equal(map_chunk(blocks[MAX_BLOCKS - 1])->blocks,
                     ebb_classes[CLASS].blocks[CHUNK_LONG]);
    assert_int_equal(heap_stats().live_bytes, MAX_BLOCKS * SIZE);
    assert_true(ebb_check());
}

TEST(a_block_is_offered_a_fuller_chunk_and_never_a_sparser_one) {
    fill_chunks(3);
    thin_out(0, PER_CHUNK - 1);
    thin_out(1, PER_CHUNK / 2);
    assert_null(ebb_central_find_denser(blocks[2 * PER_CHUNK]));
    assert_null(ebb_central_find_denser(blocks[PER_CHUNK]));
    assert_ptr_equal(map_chunk(ebb_central_find_denser(blocks[0])), chunk_number(1));
    assert_true(ebb_check());
}

TEST(an_empty_chunk_serves_another_class) {
    fill_chunks(1);
    const struct run *const run = chunk_number(0)->run;
    thin_out(0, PER_CHUNK);
    assert_true(ebb_central_spares().bytes >= run->size);
    assert_ptr_equal(map_chunk(take_one(0, 0))->run, run);
}

static struct run *take_block(size_t size) {
    struct request request = {.size = size, .alignment = PAGE_BYTES, .may_grow = true};
    struct run *const run = ebb_spares_take_block(&request);
    assert_true(run && run->use == RUN_BLOCK);
    assert_in_range(run->size, size, size + size / 2);
    return run;
}

TEST(every_size_of_spare_is_found_again) {
    begin_with_one_shard();
    for (size_t size = MIN_RUN_BYTES; size < MAX_SPARE_BYTES; size += PAGE_BYTES) {
        const size_t rounded = ebb_spares_round(size);
        assert_in_range(rounded - PAGE_BYTES, size, size + size / 8);
        assert_int_equal(ebb_spares_round(rounded - PAGE_BYTES), rounded);
        struct run *const run = take_block(rounded);
        assert_true(ebb_spares_give_block(run));
        assert_false(ebb_spares_give_block(run));
        assert_int_equal(ebb_central_spares().bytes, rounded);
        assert_ptr_equal(take_block(rounded), run);
        ebb_spares_give_block(run);
        flush_spares();
        assert_int_equal(ebb_pages_totals().used, 0);
    }
}

TEST(spares_are_bounded) {
    struct run *runs[256];
    begin_with_one_shard();
    for (size_t i = 0; i < COUNT_OF(runs); i++)
        runs[i] = take_block(MAX_SPARE_BYTES);
    for (size_t i = 0; i < COUNT_OF(runs); i++)
        ebb_spares_give_block(runs[i]);
    assert_in_range(ebb_central_spares().bytes, 1, COUNT_OF(runs) * MAX_SPARE_BYTES / 4);
}

static bool sweep_chunks_after(uint32_t milliseconds) {
    static uint32_t pass;
    struct sweep sweep = {.min_age = 500,
                          .pass = ++pass,
                          .goal = SIZE_MAX,
                          .work = SIZE_MAX,
                          .reach = REACH_HUGE_PAGES};
    machine_pass_time(milliseconds);
    ebb_clock_advance();
    for (uint32_t class = 0; class < CLASSES; class ++)
        assert_true(ebb_central_sweep(0, class, &sweep));
    return sweep.pending;
}

/* One chunk, all touched, with only its first block live. */
static const struct run *leave_one_survivor(void) {
    if (ebb_kernel_page_size() >= UNIT_BYTES)
        skip_because("a short chunk is within one page here");
    fill_chunks(1);
    const struct run *const run = chunk_number(0)->run;
    unpoison(run->start, run->size);
    memset(run->start, 1, run->size);
    thin_out(0, PER_CHUNK - 1);
    return run;
}

TEST(old_free_pages_leave_a_chunk_that_is_in_use) {
    const struct run *const run = leave_one_survivor();
    assert_true(sweep_chunks_after(100));
    assert_int_equal(machine_resident_bytes(run->start, run->size), run->size);
    assert_false(sweep_chunks_after(1000));
    assert_int_equal(machine_resident_bytes(run->start, run->size), ebb_kernel_page_size());
    assert_int_equal(gauge(GAUGE_RESIDENT), ebb_kernel_page_size());
    assert_int_equal(((char *)blocks[0])[SIZE - 1], 1);
    for (size_t i = 1; i < PER_CHUNK; i++)
        assert_ptr_equal(take_one(0, CLASS), blocks[i]);
    assert_int_equal(gauge(GAUGE_RESIDENT), run->size);
    assert_true(ebb_check());
}

/* As after a second free, by way of which the block has been handed out again. */
static char *make_live_behind_the_bitmaps_back(void) {
    char *const block = blocks[PER_CHUNK - 1];
    unpoison(block, SIZE);
    return memset(block, 1, SIZE);
}

TEST(no_hole_is_made_where_a_block_has_lost_its_tag) {
    leave_one_survivor();
    const char *const block = make_live_behind_the_bitmaps_back();
    sweep_chunks_after(1000);
    assert_ptr_equal(atomic_exchange(&ebb_lost_its_tag, NULL), block);
    assert_null(memchr(block, 0, SIZE));
}

TEST(a_chunk_is_not_released_while_a_block_has_lost_its_tag) {
    const struct run *const run = leave_one_survivor();
    const char *const block = make_live_behind_the_bitmaps_back();
    give_one(CLASS, blocks[0]);
    assert_ptr_equal(atomic_exchange(&ebb_lost_its_tag, NULL), block);
    assert_int_equal(run->use, RUN_CHUNK);
    assert_ptr_not_equal(map_chunk(take_one(0, CLASS))->run, run);
}

/* The bytes of the kernel's pages that lie wholly in a chunk and hold no block in use. */
static size_t purgeable_bytes(const struct chunk *chunk, size_t page_size) {
    size_t bytes = 0;
    for (const char *page = align_pointer_up(chunk->run->start, page_size);
         page + page_size <= run_end(chunk->run); page += page_size) {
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
        unpoison(chunks[i]->run->start, chunks[i]->run->size);
        memset(chunks[i]->run->start, 1, chunks[i]->run->size);
    }
    for (size_t i = 0; i < CHUNKS; i++) {
        blocks[i] = chunks[i]->first + i % chunks[i]->blocks * BLOCK;
        for (char *block = chunks[i]->first; block + BLOCK <= run_end(chunks[i]->run);
             block += BLOCK)
            if (block != blocks[i])
                give_one(class, block);
        total += purgeable[i] = purgeable_bytes(chunks[i], page_size);
    }
    sweep_chunks_after(1000);
    for (size_t i = 0; i < CHUNKS; i++) {
        const struct run *const run = chunks[i]->run;
        assert_int_equal(machine_resident_bytes(run->start, run->size), run->size - purgeable[i]);
        assert_null(memchr(blocks[i], 0, BLOCK));
    }
    assert_true(total > CHUNKS * page_size / 2 && ebb_check());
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
        assert_true(sweep_chunks_after(300));
        take_one(0, CLASS);
    }
    assert_int_equal(machine_calls(SYSTEM_PURGE), purges);
}

static bool use_chunk_meanwhile(enum system_call kind) {
    if (kind == SYSTEM_PURGE) {
        machine.refuses = NULL;
        blocks[1] = take_one(0, CLASS);
        assert_ptr_not_equal(map_chunk(blocks[1]), chunk_number(0));
        give_one(CLASS, blocks[0]);
        give_one(CLASS, blocks[1]);
    }
    return false;
}

TEST(a_chunk_under_purge_takes_frees_but_hands_out_nothing) {
    leave_one_survivor();
    machine.refuses = use_chunk_meanwhile;
    sweep_chunks_after(1000);
    assert_true(!machine.refuses);
    assert_int_equal(ebb_central_totals(CLASS).chunks, 0);
    assert_true(ebb_check());
}
