#include "hunt/blocks.h"

#include "harness/blocks.h"
#include "hunt/calls.h"
#include "hunt/load.h"
#include "hunt/source.h"

/* What TOUCH_START writes: a cache line. */
#define START_BYTES 64
/* A heap keeps its links in a free block's first two words, so those are checked in full. */
#define HEAD_BYTES 16
/* Reading every byte would hide the allocator's time. This reaches each page four times. */
#define CHECK_STRIDE 1024
#define SMALLEST_ROOM 16
/* A block that will be shrunk to fit starts so many times as large. */
#define SHRINK_FACTOR 3

static size_t smaller(size_t one, size_t other) {
    return one < other ? one : other;
}

size_t block_written(const struct block *block) {
    if (block->touch == TOUCH_ALL)
        return block->size;
    return block->touch == TOUCH_HALF ? block->size / 2 : smaller(block->size, START_BYTES);
}

void block_check(const struct block *block) {
    const size_t written = block_written(block);
    int differences = block->bytes[written - 1] ^ block->mark;
    for (size_t at = 0; at < smaller(written, HEAD_BYTES); at++)
        differences |= block->bytes[at] ^ block->mark;
    for (size_t at = CHECK_STRIDE; at < written; at += CHECK_STRIDE)
        differences |= block->bytes[at] ^ block->mark;
    if (differences != 0)
        fail("a live block was overwritten");
}

static void write_up_to(const struct block *block, size_t from, size_t to) {
    to = smaller(to, block_written(block));
    if (from < to)
        memset(block->bytes + from, block->mark, to - from);
}

static void start(struct block *block, size_t room) {
    block->bytes = source_allocate(room);
    const size_t zeros = load.call == CALL_CALLOC ? smaller(room, block_written(block)) : 0;
    /* A read and then a write would take two faults for a page. No other thread knows the block. */
    for (size_t at = 0; at < zeros; at += CHECK_STRIDE)
        if (__atomic_exchange_n(&block->bytes[at], block->mark, __ATOMIC_RELAXED) != 0)
            fail("a zeroed block holds something else");
    write_up_to(block, 0, room);
}

static void add(_Atomic uint64_t *tally, uint64_t amount) {
    atomic_store_explicit(tally, atomic_load_explicit(tally, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}

static void resize(struct block *block, size_t from, size_t to, struct copying *copying) {
    const uintptr_t before = (uintptr_t)block->bytes;
    const uint64_t remapped = calls_remapped_bytes();
    const size_t kept = smaller(from, to);
    block->bytes = must(realloc(block->bytes, to));
    if ((uintptr_t)block->bytes != before)
        add(&copying->copied, kept - smaller(kept, calls_remapped_bytes() - remapped));
    if (block->bytes[0] != block->mark ||
        block->bytes[smaller(kept, block_written(block)) - 1] != block->mark)
        fail("realloc lost a block's contents");
    write_up_to(block, from, to);
}

/* What the block is resized to from `room`, which is 0 at first. At the end it is `room` again. */
static size_t next_room(const struct block *block, size_t room) {
    const size_t size = block->size;
    if (load.resize == RESIZE_SHRINK)
        return room == 0 ? size * SHRINK_FACTOR : size;
    if (load.resize == RESIZE_DOUBLE)
        return room == 0 ? SMALLEST_ROOM : room < size ? 2 * room : room;
    return smaller(size, room + (room == 0 ? SMALLEST_ROOM : size / load.steps + 1));
}

void blocks_make(struct block *blocks, size_t count, struct copying *copying) {
    if (load.resize == RESIZE_NONE) {
        for (size_t index = 0; index < count; index++)
            start(&blocks[index], blocks[index].size);
        return;
    }
    size_t rooms[MOST_ABREAST];
    for (size_t index = 0; index < count; index++) {
        rooms[index] = next_room(&blocks[index], 0);
        start(&blocks[index], rooms[index]);
        add(&copying->resized, blocks[index].size);
    }
    for (bool changing = true; changing;) {
        changing = false;
        for (size_t index = 0; index < count; index++) {
            const size_t room = next_room(&blocks[index], rooms[index]);
            if (room == rooms[index])
                continue;
            resize(&blocks[index], rooms[index], room, copying);
            rooms[index] = room;
            changing = true;
        }
    }
}
