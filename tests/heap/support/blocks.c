#include "blocks.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "machine.h"
#include "os/kernel.h"
#include "runner.h"

#define WORD sizeof(uint64_t)
#define PAGE (4 * KIB)

/* A block is marked in full this far, then at intervals, and in its last word. */
#define SOLID_BYTES 512
#define EVERY_PAGE_BYTES (128 * KIB)
#define SPARSE_MARKS 8

static uint64_t new_key(void) {
    static _Atomic uint64_t threads;
    static _Thread_local uint64_t state;
    if (state == 0)
        state = (atomic_fetch_add_explicit(&threads, 1, memory_order_relaxed) + 1) << 40;
    return next_random(&state);
}

static size_t next_mark(size_t offset, size_t size) {
    if (offset + WORD < SOLID_BYTES || offset + WORD == size)
        return offset + WORD;
    const size_t stride = size <= EVERY_PAGE_BYTES ? PAGE : power_of_two_above(size) / SPARSE_MARKS;
    return min_size(align_up(offset + 1, stride), size - WORD);
}

static uint64_t word_at(const char *address) {
    uint64_t word = 0;
    memcpy(&word, address, WORD);
    return word;
}

static void adopt(struct block *block, char *start, size_t least, size_t alignment) {
    const size_t size = ebb_usable_size(start);
    const uint64_t key = new_key();
    if (size < max_size(least, WORD) || (uintptr_t)start % max_size(alignment, 16) != 0)
        fail_msg("asked for %zu bytes aligned to %zu, got %zu at %p", least, alignment, size,
                 (void *)start);
    for (size_t at = 0; at < size; at = next_mark(at, size))
        memcpy(start + at, &(uint64_t){key + at}, WORD);
    *block = (struct block){start, size, key};
}

/* Looks for the first `length` bytes of the block's pattern at `start`. */
static void check_marks(const struct block *block, const char *start, size_t length) {
    for (size_t at = 0; at < length; at = next_mark(at, block->size)) {
        const uint64_t mark = block->key + at;
        if (word_at(start + at) != mark &&
            memcmp(start + at, &mark, min_size(WORD, length - at)) != 0)
            fail_msg("the block of %zu bytes at %p holds %#lx at offset %zu, not %#lx", block->size,
                     (const void *)start, word_at(start + at), at, mark);
    }
}

void block_check(const struct block *block) {
    check_marks(block, block->start, block->size);
}

static void check_zero_range(const char *start, size_t from, size_t to) {
    static const char zeros[PAGE];
    for (size_t at = from; at < to; at += PAGE)
        if (memcmp(start + at, zeros, min_size(PAGE, to - at)) != 0)
            fail_msg("calloc's block at %p is not zero after offset %zu", (const void *)start, at);
}

/* Earlier blocks left their marks only on resident pages. */
static void check_zeros(const char *start, size_t size) {
    for (size_t part = 0; part < size; part += EVERY_PAGE_BYTES) {
        const size_t end = min_size(part + EVERY_PAGE_BYTES, size);
        if (size <= EVERY_PAGE_BYTES || machine_resident_bytes(start + part, end - part) > 0)
            check_zero_range(start, part, end);
    }
}

static void *make_call(enum call call, size_t size, size_t alignment) {
    void *result = NULL;
    switch (call) {
    case CALL_CALLOC:
        return size % 8 ? ebb_calloc(1, size) : ebb_calloc(size / 8, 8);
    case CALL_REALLOC:
        return ebb_realloc(NULL, size);
    case CALL_ALIGNED_ALLOC:
        return ebb_aligned_alloc(alignment, size);
    case CALL_POSIX_MEMALIGN:
        errno = ebb_posix_memalign(&result, max_size(alignment, sizeof result), size);
        assert_true((errno == 0) == (result != NULL));
        return result;
    case CALL_MEMALIGN:
        /* It must round this up. */
        return ebb_memalign(alignment - alignment / 4, size);
    case CALL_VALLOC:
        return ebb_valloc(size);
    case CALL_PVALLOC:
        return ebb_pvalloc(size);
    default:
        return ebb_malloc(size);
    }
}

bool block_allocate(struct block *block, enum call call, size_t size, size_t alignment) {
    errno = 0;
    char *const start = make_call(call, size, alignment);
    if (!start) {
        assert_int_equal(errno, ENOMEM);
        return false;
    }
    if (call == CALL_CALLOC)
        check_zeros(start, size);
    if (call < CALL_ALIGNED_ALLOC)
        alignment = 1;
    if (call >= CALL_VALLOC)
        alignment = ebb_kernel_page_size();
    adopt(block, start, call == CALL_PVALLOC ? align_up(size, alignment) : size, alignment);
    return true;
}

struct block block_new(size_t size) {
    struct block block = {0};
    assert_true(block_allocate(&block, CALL_MALLOC, size, 1));
    return block;
}

bool block_resize(struct block *block, size_t size) {
    block_check(block);
    errno = 0;
    char *const start = ebb_realloc(block->start, size);
    if (size == 0) {
        assert_null(start);
        *block = (struct block){0};
    } else if (start) {
        check_marks(block, start, min_size(block->size, size));
        adopt(block, start, size, 1);
    } else {
        assert_int_equal(errno, ENOMEM);
        assert_int_equal(ebb_usable_size(block->start), block->size);
        block_check(block);
    }
    return start || size == 0;
}

bool block_defrag(struct block *block) {
    const char *const before = block->start;
    block->start = ebb_defrag(block->start);
    assert_int_equal(ebb_usable_size(block->start), block->size);
    block_check(block);
    return block->start != before;
}

void block_free(struct block *block) {
    block_check(block);
    errno = EDOM;
    if (block->key % 8 > 1)
        ebb_free(block->start);
    else if (block->key % 8 == 1)
        ebb_free_sized(block->start, block->size);
    else
        ebb_free_aligned_sized(block->start, 16, block->size);
    if (errno != EDOM)
        fail_msg("free changed errno to %d", errno);
    *block = (struct block){0};
}

void blocks_fill(struct block *blocks, size_t count, size_t size) {
    for (size_t i = 0; i < count; i++)
        blocks[i] = block_new(size);
}

void blocks_free(struct block *blocks, size_t count) {
    for (size_t i = 0; i < count; i++)
        block_free(&blocks[i]);
}

static int by_address(const void *a, const void *b) {
    const uintptr_t first = (uintptr_t)((const struct block *)a)->start;
    const uintptr_t second = (uintptr_t)((const struct block *)b)->start;
    return (first > second) - (first < second);
}

void assert_heap_holds(const struct block *blocks, size_t count) {
    struct block *const live = calloc(count + 1, sizeof *live);
    size_t found = 0;
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++)
        if (blocks[i].start)
            live[found++] = blocks[i];
    qsort(live, found, sizeof *live, by_address);
    for (size_t i = 0; i < found; i++) {
        assert_true(i == 0 || live[i - 1].start + live[i - 1].size <= live[i].start);
        assert_true(ebb_owns(live[i].start) && ebb_owns(live[i].start + live[i].size - 1));
        assert_int_equal(ebb_usable_size(live[i].start), live[i].size);
        block_check(&live[i]);
        bytes += live[i].size;
    }
    free(live);
    assert_true(ebb_check());
    assert_int_equal(heap_stats().live_bytes, bytes);
}

void assert_heap_drains(void) {
    ebb_trim();
    assert_heap_holds(NULL, 0);
    const struct ebb_stats stats = heap_stats();
    assert_int_equal(stats.cached_bytes, 0);
    assert_int_equal(stats.free_resident_bytes, 0);
}
