/* The allocation calls, with their contract checked and each block filled with its own pattern.
 *
 * The pattern's key is kept outside the block, so a block that is handed out twice fails the check
 * of its first holder. Large blocks are marked only here and there, since first touches are slow.
 * Any thread may use these, and none of them calls libc's malloc unless it says so.
 */
#ifndef TESTS_HEAP_BLOCKS_H
#define TESTS_HEAP_BLOCKS_H

#include <ebbmalloc.h>

#include "base/build.h"

struct block {
    char *start; /* NULL if there is none */
    size_t size; /* usable */
    uint64_t key;
    ebb_heap *heap;
};

enum call {
    CALL_MALLOC,
    CALL_CALLOC,
    CALL_REALLOC,
    CALL_ALIGNED_ALLOC,
    CALL_POSIX_MEMALIGN,
    CALL_MEMALIGN,
    CALL_VALLOC,
    CALL_PVALLOC,
    CALL_KINDS
};

/* These two return false if the heap answered ENOMEM. `alignment` is for the calls that take one.
 */
bool block_allocate(struct block *block, enum call call, size_t size, size_t alignment);
bool block_resize(struct block *block, size_t size);

/* By ebb_heap_malloc, ebb_heap_calloc or ebb_heap_aligned_alloc, whichever is nearest the call. */
bool block_allocate_in(struct block *block, ebb_heap *heap, enum call call, size_t size,
                       size_t alignment);

/* From ebb_malloc, which must succeed. */
struct block block_new(size_t size);

/* Returns true if it moved. */
bool block_defrag(struct block *block);

/* These two accept a block that is not there. */
void block_check(const struct block *block);
void block_free(struct block *block);

void blocks_fill(struct block *blocks, size_t count, size_t size);
void blocks_free(struct block *blocks, size_t count);

/* Asserts that these are all the live blocks, intact and apart, and that each heap is sound and
 * counts just its own. Other threads must be out of the allocator. This one uses libc's malloc. */
void assert_heap_holds(const struct block *blocks, size_t count);

/* Asserts that nothing is live, and that a trim leaves nothing resident but tables. */
void assert_heap_drains(void);

#endif
