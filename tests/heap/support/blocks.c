#include "blocks.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "cache/cache.h"
#include "central/heaps.h"
#include "checks.h"
#include "machine.h"
#include "os/kernel.h"
#include "process/side.h"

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

/* During a fork, an entered heap's blocks may come from the side heap. */
static bool missed_its_heap(const void *start, const ebb_heap *heap) {
    return heap && load_flag(&heap->was_entered) &&
           ebb_side_locate(start, map_slot(start)).size > 0;
}

static void adopt(struct block *block, ebb_heap *heap, char *start, size_t least,
                  size_t alignment) {
    const size_t size = ebb_usable_size(start);
    const uint64_t key = new_key();
    if (size < max_size(least, WORD) || (uintptr_t)start % max_size(alignment, 16) != 0)
        FAIL("asked for %zu bytes aligned to %zu, got %zu at %p", least, alignment, size,
             (void *)start);
    for (size_t at = 0; at < size; at = next_mark(at, size))
        memcpy(start + at, &(uint64_t){key + at}, WORD);
    *block = (struct block){start, size, key, missed_its_heap(start, heap) ? NULL : heap};
    REQUIRE(ebb_heap_of(start) == block->heap);
}

/* Looks for the first `length` bytes of the block's pattern at `start`. */
static void check_marks(const struct block *block, const char *start, size_t length) {
    for (size_t at = 0; at < length; at = next_mark(at, block->size)) {
        const uint64_t mark = block->key + at;
        if (word_at(start + at) != mark &&
            memcmp(start + at, &mark, min_size(WORD, length - at)) != 0)
            FAIL("the block of %zu bytes at %p holds %#lx at offset %zu, not %#lx", block->size,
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
            FAIL("calloc's block at %p is not zero after offset %zu", (const void *)start, at);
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
        REQUIRE((errno == 0) == (result != NULL));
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

static bool accept_result(struct block *block, ebb_heap *heap, char *start, bool is_zeroed,
                          size_t size, size_t alignment) {
    if (!start) {
        REQUIRE_EQUAL(errno, ENOMEM);
        return false;
    }
    if (is_zeroed)
        check_zeros(start, size);
    adopt(block, heap, start, size, alignment);
    return true;
}

bool block_allocate(struct block *block, enum call call, size_t size, size_t alignment) {
    errno = 0;
    char *const start = make_call(call, size, alignment);
    if (call < CALL_ALIGNED_ALLOC)
        alignment = 1;
    if (call >= CALL_VALLOC)
        alignment = ebb_kernel_page_size();
    return accept_result(block, ebb_entered, start, call == CALL_CALLOC,
                         call == CALL_PVALLOC ? align_up(size, alignment) : size, alignment);
}

bool block_allocate_in(struct block *block, ebb_heap *heap, enum call call, size_t size,
                       size_t alignment) {
    const bool is_aligned = call >= CALL_ALIGNED_ALLOC;
    errno = 0;
    char *const start = is_aligned            ? ebb_heap_aligned_alloc(heap, alignment, size)
                        : call == CALL_CALLOC ? ebb_heap_calloc(heap, 1, size)
                                              : ebb_heap_malloc(heap, size);
    return accept_result(block, heap, start, call == CALL_CALLOC, size, is_aligned ? alignment : 1);
}

struct block block_new(size_t size) {
    struct block block = {0};
    REQUIRE(block_allocate(&block, CALL_MALLOC, size, 1));
    return block;
}

bool block_resize(struct block *block, size_t size) {
    block_check(block);
    errno = 0;
    char *const start = ebb_realloc(block->start, size);
    if (size == 0) {
        REQUIRE(!start);
        *block = (struct block){0};
    } else if (start) {
        check_marks(block, start, min_size(block->size, size));
        adopt(block, block->heap, start, size, 1);
    } else {
        REQUIRE_EQUAL(errno, ENOMEM);
        REQUIRE_EQUAL(ebb_usable_size(block->start), block->size);
        block_check(block);
    }
    return start || size == 0;
}

bool block_defrag(struct block *block) {
    const char *const before = block->start;
    block->start = ebb_defrag(block->start);
    REQUIRE_EQUAL(ebb_usable_size(block->start), block->size);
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
        FAIL("free changed errno to %d", errno);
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

static void assert_counts(ebb_heap *heap, const struct block *live, size_t count) {
    const struct ebb_heap_stats stats = stats_of(heap);
    size_t bytes = 0, blocks = 0;
    for (size_t i = 0; i < count; i++) {
        bytes += live[i].heap == heap ? live[i].size : 0;
        blocks += live[i].heap == heap;
    }
    if (stats.live_bytes != bytes || (heap && stats.live_blocks != blocks))
        FAIL("heap %s counts %ju bytes in %ju blocks, not %zu in %zu", ebb_heap_name(heap),
             stats.live_bytes, stats.live_blocks, bytes, blocks);
    if (heap)
        REQUIRE_AT_MOST(stats.live_bytes + stats.cached_bytes, stats.held_bytes);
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
        REQUIRE(i == 0 || live[i - 1].start + live[i - 1].size <= live[i].start);
        REQUIRE(ebb_owns(live[i].start) && ebb_owns(live[i].start + live[i].size - 1));
        REQUIRE_EQUAL(ebb_usable_size(live[i].start), live[i].size);
        REQUIRE(ebb_heap_of(live[i].start) == live[i].heap);
        block_check(&live[i]);
        bytes += live[i].size;
    }
    REQUIRE(ebb_check());
    EACH_HOME (home)
        if (home == 0 || is_named(home))
            assert_counts(heap_at(home), live, found);
    free(live);
    REQUIRE_EQUAL(heap_stats().live_bytes, bytes);
}

void assert_heap_drains(void) {
    ebb_trim();
    assert_heap_holds(NULL, 0);
    const struct ebb_stats stats = heap_stats();
    REQUIRE_EQUAL(stats.cached_bytes, 0);
    REQUIRE_EQUAL(stats.free_resident_bytes, 0);
    EACH_HOME (home)
        if (is_named(home))
            REQUIRE_EQUAL(stats_of(heap_at(home)).held_bytes, 0);
}
