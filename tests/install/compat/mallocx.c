/* Mixes jemalloc's allocation calls with malloc's family. */
#include <jemalloc/jemalloc.h>
#include <stdint.h>

#include "check.h"

static bool holds(const char *bytes, size_t size, char value) {
    return size == 0 || (bytes[0] == value && memcmp(bytes, bytes + 1, size - 1) == 0);
}

static void soil(size_t size, int flags) {
    char *const block = mallocx(size, flags);
    memset(block, 'x', malloc_usable_size(block));
    sdallocx(block, size, flags);
}

static void exercise(size_t size, int log_alignment) {
    const int flags = MALLOCX_LG_ALIGN(log_alignment) | MALLOCX_TCACHE_NONE;
    const size_t alignment = (size_t)1 << log_alignment;
    soil(size, flags);
    char *block = mallocx(size, flags | MALLOCX_ZERO);
    const size_t usable = malloc_usable_size(block);
    CHECK((uintptr_t)block % alignment == 0 && holds(block, usable, 0));
    CHECK(sallocx(block, 0) == usable && xallocx(block, size, 0, flags) >= size);
    CHECK(nallocx(size, flags) >= size && nallocx(size, flags) <= usable);

    memset(block, 'y', usable);
    CHECK(rallocx(block, SIZE_MAX / 2, flags) == NULL);
    soil(usable * 3, flags);
    block = rallocx(block, usable * 3, flags | MALLOCX_ZERO);
    CHECK((uintptr_t)block % alignment == 0 && holds(block, usable, 'y'));
    CHECK(holds(block + usable, malloc_usable_size(block) - usable, 0));
    block = rallocx(block, 1, flags);
    CHECK((uintptr_t)block % alignment == 0 && block[0] == 'y');
    free(block);
    dallocx(malloc(size), MALLOCX_TCACHE_NONE);
    sdallocx(malloc(size), size, 0);
}

/* Programs fill as much as nallocx says, of a block from any call. */
static void check_promise(size_t size, int log_alignment) {
    const int flags = MALLOCX_LG_ALIGN(log_alignment);
    const size_t promised = nallocx(size, flags);
    CHECK(promised >= size && nallocx(promised, flags) == promised);
    void *const blocks[] = {
        mallocx(size, flags),
        mallocx(size, flags | MALLOCX_ZERO),
        rallocx(mallocx(size + size / 8, flags), size, flags),
        rallocx(malloc(size - size / 8), size, flags),
        log_alignment ? aligned_alloc((size_t)1 << log_alignment, size) : malloc(size),
        log_alignment ? mallocx(size, flags) : realloc(valloc(size), size),
    };
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) {
        CHECK(sallocx(blocks[i], 0) >= promised);
        CHECK((uintptr_t)blocks[i] % ((size_t)1 << log_alignment) == 0);
        free(blocks[i]);
    }
}

static void check_exactness(void) {
    for (size_t size = 1; size <= 32768; size += 7) {
        void *const block = malloc(size);
        CHECK(nallocx(size, 0) == malloc_usable_size(block));
        free(block);
    }
}

int main(int count, char **words) {
    for (size_t size = 1; size < 1000000; size = size * 7 + 2)
        for (int log_alignment = 0; log_alignment <= 16; log_alignment += 4)
            exercise(size, log_alignment);
    for (size_t size = 1; size < 12 * MIB; size += 1 + size / 24)
        for (int log_alignment = 0; log_alignment <= 15; log_alignment += size < MIB ? 3 : 12)
            check_promise(size, log_alignment);
    for (size_t size = 4096; size <= 32768; size += 4096)
        check_promise(size, 0);
    /* A sampled block is larger than others. */
    if (count < 2 || strcmp(words[1], "sampled") != 0)
        check_exactness();
    const volatile size_t too_much = SIZE_MAX;
    CHECK(mallocx(too_much, MALLOCX_ZERO) == NULL && nallocx(too_much, 0) == 0);
    CHECK(mallocx(1, MALLOCX_LG_ALIGN(63)) == NULL && nallocx(1, MALLOCX_LG_ALIGN(63)) == 0);
    return finish();
}
