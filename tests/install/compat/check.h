/* These programs are written against a peer's own headers. They print each check that fails. */
#ifndef EBB_TESTS_COMPAT_CHECK_H
#define EBB_TESTS_COMPAT_CHECK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) ((condition) ? (void)0 : (void)printf("%d: %s\n", __LINE__, #condition))

#define MIB ((size_t)1 << 20)
#define LOAD_BLOCKS 20000
#define LOAD_BLOCK_BYTES 1024
#define LOAD_BYTES ((size_t)LOAD_BLOCKS * LOAD_BLOCK_BYTES)

/* NULL on the peer itself, where a program runs to show that it asks for nothing else than the
 * peer does. */
#ifdef __cplusplus
extern "C"
#endif
    __attribute__((weak)) bool
    ebb_owns(const void *address);

/* For amounts of memory. A peer must answer the same questions, but its figures are its own affair,
 * and vary with its release, the number of cores and where the kernel maps it. */
#define CHECK_FIGURE(condition)                                                                    \
    ((condition) || !ebb_owns ? (void)0 : (void)printf("%d: %s\n", __LINE__, #condition))

static inline void **take_load(void) {
    void **const blocks = (void **)malloc(LOAD_BLOCKS * sizeof *blocks);
    for (size_t i = 0; i < LOAD_BLOCKS; i++)
        blocks[i] = memset(malloc(LOAD_BLOCK_BYTES), 1, LOAD_BLOCK_BYTES);
    return blocks;
}

static inline void drop_load(void **blocks) {
    for (size_t i = 0; i < LOAD_BLOCKS; i++)
        free(blocks[i]);
    free(blocks);
}

/* Whether a figure has grown by the load, and by little more. */
static inline bool differs_by_load(size_t less, size_t more) {
    return more + MIB > less + LOAD_BYTES && more < less + LOAD_BYTES + MIB;
}

/* As the kernel sees it. */
static inline size_t resident_bytes(void) {
    char line[256];
    size_t kib = 0;
    FILE *const file = fopen("/proc/self/smaps_rollup", "r");
    while (fgets(line, sizeof line, file))
        if (strncmp(line, "Anonymous:", 10) == 0)
            kib = strtoul(line + 10, NULL, 10);
    fclose(file);
    return kib * 1024;
}

static inline int finish(void) {
    return puts(ebb_owns ? "ebbmalloc" : "peer") == EOF;
}

#endif
