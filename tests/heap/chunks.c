/* Size classes, the bitmaps of one chunk, and a return queue. */
#include <pthread.h>
#include <sched.h>

#include "api/slow.h"
#include "central/chunk.h"
#include "central/queue.h"

#include "process/call.h"
#include "support/checks.h"
#include "support/pages.h"

#define MAX_BLOCKS ((size_t)64 * 64)

/* Every class in each length. */
#define SHAPES (CHUNK_LENGTHS * CLASSES)

TEST(each_size_gets_the_smallest_class_that_holds_it) {
    for (size_t size = 0; size <= MAX_SMALL_BYTES; size++) {
        const uint32_t class = class_of_size(size);
        REQUIRE(class < PROGRAM_CLASSES && bin_offset_of_size(size) == BIN_OFFSET(class));
        REQUIRE(ebb_classes[class].size >= size);
        REQUIRE(class == 0 || ebb_classes[class - 1].size < size);
        REQUIRE(ebb_classes[class].size - size <=
                max_size(MIN_ALIGNMENT, size / 8) +
                    (size > MAX_UNSTAGGERED_BYTES ? CACHE_LINE : 0));
    }
    REQUIRE_EQUAL(class_of_size(MAX_SMALL_BYTES), PROGRAM_CLASSES - 1);
}

TEST(a_multiple_of_an_alignment_rounds_to_another) {
    for (size_t alignment = MIN_ALIGNMENT; alignment <= UNIT_BYTES; alignment *= 2) {
        for (size_t size = alignment; size <= MAX_SMALL_BYTES; size += alignment) {
            const size_t rounded = ebb_classes[class_for(size, alignment)].size;
            REQUIRE(rounded >= size && rounded % alignment == 0);
        }
    }
}

TEST(chunks_waste_little) {
    for (uint32_t shape = 0; shape < SHAPES; shape++) {
        const struct size_class *const info = &ebb_classes[shape % CLASSES];
        const size_t bytes = info->units[shape / CLASSES] * UNIT_BYTES;
        const size_t blocks = info->blocks[shape / CLASSES];

        REQUIRE_EQUAL(blocks, bytes / info->size);
        REQUIRE(bytes % info->size <= bytes / (shape < CLASSES && info->size > PAGE_BYTES ? 5 : 8));
    }
}

static struct chunk *new_chunk(uint32_t shape) {
    const struct size_class *const info = &ebb_classes[shape % CLASSES];
    request_for(info->units[shape / CLASSES] * UNIT_BYTES, UNIT_BYTES)->descriptor =
        chunk_descriptor_bytes(info->blocks[shape / CLASSES]);
    struct run *const run = ebb_pages_take(&last_request);
    REQUIRE(run);
    return ebb_chunk_format(run, shape % CLASSES);
}

static void drop_chunk(struct chunk *chunk) {
    ebb_chunk_unformat(chunk);
    REQUIRE(!map_chunk(chunk->first));
    REQUIRE_EQUAL(map_unit(chunk->first)->bin, 0);
    ebb_pages_give(&chunk->run);
}

TEST(the_reciprocal_finds_the_starts_of_blocks_and_nothing_else) {
    struct cache *const cache = ebb_call_begin();
    for (uint32_t shape = 0; shape < SHAPES; shape++) {
        const uint32_t class = shape % CLASSES;
        struct chunk *const chunk = new_chunk(shape);
        const char *next = class == BATCH_CLASS ? NULL : chunk->first;
        const char *const end = chunk->first + (size_t)chunk->blocks * ebb_classes[class].size;
        for (const char *start = chunk->run.start; start < run_end(&chunk->run);
             start += UNIT_BYTES) {
            const struct unit *const unit = map_unit(start);
            const struct unit copy = {.chunk_end = unit->chunk_end};
            const uint32_t reciprocal = bin_at(cache, unit->bin)->reciprocal;
            for (const char *at = start; at < start + UNIT_BYTES; at++) {
                if (unit_starts_block(&copy, reciprocal, at) != (at == next && at < end))
                    FAIL("class %u is wrong %td bytes before its end", class, end - at);
                if (at == next && at < end)
                    next += ebb_classes[class].size;
            }
        }
        REQUIRE(class == BATCH_CLASS || next == end);
        drop_chunk(chunk);
    }
}

/* One chunk, and which of its blocks ought to be in use. */
struct replica {
    struct chunk *chunk;
    struct size_class info;
    bool used[MAX_BLOCKS];
    void *blocks[MAX_BLOCKS];
};

static void take_lowest(struct replica *replica, size_t wanted) {
    const size_t count = min_size(wanted, replica->chunk->free);
    void **out = replica->blocks + MAX_BLOCKS;
    REQUIRE_EQUAL(ebb_chunk_take(replica->chunk, out, wanted), count);
    for (size_t i = 0, found = 0; found < count; i++) {
        if (!replica->used[i]) {
            REQUIRE(*--out == replica->chunk->first + i * replica->info.size);
            replica->used[i] = true;
            found++;
        }
    }
}

/* Frees a stretch of blocks, perhaps with gaps, from either end. */
static void put_some(struct replica *replica) {
    const size_t first = random_below(replica->chunk->blocks);
    const size_t odds = 1 + random_below(2);
    size_t count = 0;
    void *twice = NULL;
    for (size_t i = first + 1 + random_below(replica->chunk->blocks - first); i-- > first;) {
        if (replica->used[i] && random_below(odds) == 0) {
            replica->blocks[count++] = replica->chunk->first + i * replica->info.size;
            replica->used[i] = false;
        }
    }
    for (size_t i = 0, turned = random_below(2) * count / 2; i < turned; i++) {
        void *const other = replica->blocks[count - 1 - i];
        replica->blocks[count - 1 - i] = replica->blocks[i];
        replica->blocks[i] = other;
    }
    if (count > 0)
        REQUIRE_EQUAL(chunk_put(replica->chunk, &replica->info, replica->blocks, count, &twice),
                      count);
    REQUIRE(!twice);
}

static void compare(const struct replica *replica) {
    const struct run *const run = &replica->chunk->run;
    uint64_t free_pages = bit_range(0, (uint32_t)(run->size / PAGE_BYTES));
    for (size_t i = 0; i < replica->chunk->blocks; i++) {
        const size_t offset = (size_t)(replica->chunk->first - run->start) + i * replica->info.size;
        REQUIRE(chunk_is_free(replica->chunk, i) != replica->used[i]);
        for (size_t page = offset / PAGE_BYTES;
             replica->used[i] && page * PAGE_BYTES < offset + replica->info.size; page++)
            free_pages &= ~bit((uint32_t)page);
    }
    REQUIRE_EQUAL(ebb_chunk_free_pages(replica->chunk), free_pages);
    REQUIRE(ebb_chunk_check(replica->chunk));
}

TEST(bitmaps_hand_out_the_lowest_blocks_and_know_their_free_pages) {
    static struct replica replica;
    for (uint32_t shape = 0; shape < SHAPES; shape++) {
        replica = (struct replica){.chunk = new_chunk(shape), .info = ebb_classes[shape % CLASSES]};
        for (size_t round = 0; round < 24; round++) {
            take_lowest(&replica, random_below(replica.chunk->blocks + 2U));
            compare(&replica);
            put_some(&replica);
            compare(&replica);
        }
        drop_chunk(replica.chunk);
    }
}

TEST(a_put_notices_a_repeat_and_stops_at_the_chunks_ends) {
    const struct size_class *const info = &ebb_classes[class_of_size(48)];
    struct chunk *const chunk = new_chunk(class_of_size(48));
    void *blocks[2];
    void *twice = NULL;
    ebb_chunk_take(chunk, blocks + 2, 2);
    REQUIRE_EQUAL(chunk_put(chunk, info, (void *[]){blocks[0], chunk->first - 48}, 2, &twice), 1);
    REQUIRE(!twice);
    REQUIRE_EQUAL(
        chunk_put(chunk, info, (void *[]){blocks[1], blocks[0], run_end(&chunk->run)}, 3, &twice),
        2);
    REQUIRE(twice == blocks[0]);
    REQUIRE(chunk->free == chunk->blocks && ebb_chunk_check(chunk));
    drop_chunk(chunk);
}

TEST(a_stretch_notices_a_repeat_and_stops_at_the_chunks_ends) {
    const struct size_class *const info = &ebb_classes[class_of_size(512)];
    for (size_t downwards = 0; downwards < 2; downwards++) {
        struct chunk *const chunk = new_chunk(class_of_size(512));
        void *row[64];
        void *twice = NULL;
        REQUIRE_EQUAL(ebb_chunk_take(chunk, row + 64, 64), 32);
        for (size_t i = 0; i < COUNT_OF(row); i++)
            row[i] = downwards ? run_end(&chunk->run) - 512 * (i + 1) : chunk->first + 512 * i;
        REQUIRE_EQUAL(chunk_put(chunk, info, row + 9, 1, &twice), 1);
        REQUIRE_EQUAL(chunk_put(chunk, info, row, COUNT_OF(row), &twice), 32);
        REQUIRE(twice == row[9]);
        REQUIRE(chunk->free == 32 && ebb_chunk_check(chunk));
        drop_chunk(chunk);
    }
}

#define PRODUCERS 4
#define BATCHES_EACH 250

static struct queue queue;
static struct batch batches[PRODUCERS][BATCHES_EACH];

TEST(a_queue_gives_its_newest_batch_first_and_keeps_count) {
    ebb_queue_init(&queue);
    REQUIRE(ebb_queue_is_empty(&queue) && !ebb_queue_pop(&queue));
    for (size_t i = 0; i < 5; i++)
        ebb_queue_push(&queue, &batches[0][i]);
    for (size_t left = 5; left > 0; left--) {
        REQUIRE(queue_length(&queue) == left && !ebb_queue_is_empty(&queue));
        REQUIRE(ebb_queue_pop(&queue) == &batches[0][left - 1]);
    }
    REQUIRE(ebb_queue_is_empty(&queue) && queue_length(&queue) == 0);
}

/* liburcu's push swaps the head, and then sets the link. */
TEST(a_pop_does_not_wait_for_a_half_done_push_and_loses_nothing) {
    struct batch *const three = batches[0];
    ebb_queue_init(&queue);
    ebb_queue_push(&queue, &three[0]);
    ebb_queue_push(&queue, &three[1]);
    three[1].node.next = NULL;
    REQUIRE(!ebb_queue_pop(&queue));
    ebb_queue_push(&queue, &three[2]);
    REQUIRE(!ebb_queue_pop(&queue) && !ebb_queue_is_empty(&queue));
    three[1].node.next = &three[0].node;
    REQUIRE(ebb_queue_pop(&queue) == &three[1]);
    REQUIRE(ebb_queue_pop(&queue) == &three[0]);
    REQUIRE(ebb_queue_pop(&queue) == &three[2]);
}

static void *produce(void *row) {
    for (struct batch *batch = row; batch < (struct batch *)row + BATCHES_EACH; batch++) {
        batch->count = 1;
        ebb_queue_push(&queue, batch);
    }
    return NULL;
}

TEST(batches_from_many_threads_arrive_once_each) {
    pthread_t threads[PRODUCERS];
    ebb_queue_init(&queue);
    for (size_t i = 0; i < PRODUCERS; i++)
        REQUIRE_EQUAL(pthread_create(&threads[i], NULL, produce, batches[i]), 0);
    for (size_t received = 0; received < (size_t)PRODUCERS * BATCHES_EACH;) {
        struct batch *const batch = ebb_queue_pop(&queue);
        if (batch)
            REQUIRE_EQUAL(batch->count--, 1);
        else
            sched_yield();
        received += batch != NULL;
    }
    for (size_t i = 0; i < PRODUCERS; i++)
        pthread_join(threads[i], NULL);
    REQUIRE(ebb_queue_is_empty(&queue));
}
