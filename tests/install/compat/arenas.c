/* Uses jemalloc's arenas and a thread's counts as databases and their libraries do. */
#include <errno.h>
#include <jemalloc/jemalloc.h>
#include <pthread.h>
#include <stdint.h>
#include <sys/mman.h>

#include "check.h"

#define IN_ARENA(arena) (MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE)

static const char *named(const char *format, unsigned arena) {
    static char name[64];
    snprintf(name, sizeof name, format, arena);
    return name;
}

static int command(const char *format, unsigned arena) {
    return mallctl(named(format, arena), NULL, NULL, NULL, 0);
}

static size_t figure(const char *format, unsigned arena) {
    size_t value = 0;
    CHECK(mallctl(named(format, arena), &value, &(size_t){sizeof value}, NULL, 0) == 0);
    return value;
}

static size_t allocated_in(unsigned arena) {
    CHECK(mallctl("epoch", NULL, NULL, &(uint64_t){1}, sizeof(uint64_t)) == 0);
    return figure("stats.arenas.%u.small.allocated", arena) +
           figure("stats.arenas.%u.large.allocated", arena);
}

static unsigned ask_with(const char *name, void *pointer) {
    unsigned arena = 0;
    CHECK(mallctl(name, &arena, &(size_t){sizeof arena}, pointer ? &pointer : NULL,
                  pointer ? sizeof pointer : 0) == 0);
    return arena;
}

static unsigned arena_of(void *block) {
    return ask_with("arenas.lookup", block);
}

static unsigned bind_to(unsigned arena) {
    unsigned left = 0;
    CHECK(mallctl("thread.arena", &left, &(size_t){sizeof left}, &arena, sizeof arena) == 0);
    return left;
}

static void load(unsigned arena) {
    for (size_t i = 0; i < LOAD_BLOCKS; i++)
        memset(mallocx(LOAD_BLOCK_BYTES, IN_ARENA(arena)), 1, LOAD_BLOCK_BYTES);
}

static void check_counting_and_freeing(void) {
    const unsigned one = ask_with("arenas.create", NULL), other = ask_with("arenas.create", NULL);
    const size_t elsewhere = allocated_in(0);
    char *const kept = mallocx(MIB, IN_ARENA(other) | MALLOCX_ZERO | MALLOCX_ALIGN(256));
    load(one);
    CHECK_FIGURE(allocated_in(one) == LOAD_BYTES && allocated_in(other) == sallocx(kept, 0));
    CHECK_FIGURE(allocated_in(0) == elsewhere);
    CHECK_FIGURE(differs_by_load(0, figure("stats.arenas.%u.resident", one)));
    CHECK(command("arena.%u.reset", one) == 0 && command("arena.%u.purge", one) == 0);
    CHECK_FIGURE(allocated_in(one) == 0 && figure("stats.arenas.%u.resident", one) == 0);
    CHECK_FIGURE(resident_bytes() < LOAD_BYTES / 4);
    load(one);
    CHECK(command("arena.%u.destroy", one) == 0);
    CHECK(command("arena.%u.destroy", one) == EFAULT);
    CHECK_FIGURE(allocated_in(MALLCTL_ARENAS_ALL) < 2 * MIB);
    CHECK(command("arena.%u.reset", 0) == EFAULT && command("arena.%u.destroy", 0) == EFAULT);
    CHECK(ask_with("arenas.create", NULL) == one && allocated_in(one) == 0);
    CHECK(arena_of(kept) == other && kept[MIB - 1] == 0 && (uintptr_t)kept % 256 == 0);
    CHECK(arena_of(rallocx(kept, 4 * MIB, IN_ARENA(other) | MALLOCX_ALIGN(256))) == other);
    CHECK(arena_of(rallocx(mallocx(10, 0), 5000, IN_ARENA(one))) == one);
}

static void check_binding(void) {
    const unsigned arena = ask_with("arenas.create", NULL);
    const unsigned left = bind_to(arena);
    CHECK(command("thread.tcache.flush", 0) == 0);
    void **const blocks = take_load();
    void *const zeroed = mallocx(100, MALLOCX_ZERO), *const outside = mallocx(100, IN_ARENA(left));
    CHECK(arena_of(blocks[0]) == arena && arena_of(zeroed) == arena && arena_of(outside) == left);
    CHECK(command("arena.%u.destroy", arena) == EFAULT && bind_to(left) == arena);
    if (ebb_owns)
        CHECK(command("arena.%u.reset", arena) == EFAULT);
    drop_load(blocks);
    free(zeroed);
    CHECK(command("thread.tcache.flush", 0) == 0 && allocated_in(arena) == 0);
    CHECK_FIGURE(figure("stats.arenas.%u.pactive", arena) == 0);
    CHECK(command("arena.%u.destroy", arena) == 0);
    CHECK(mallctl("thread.arena", NULL, NULL, &(unsigned){4000}, sizeof(unsigned)) == EFAULT);
}

static extent_hooks_t usual;

static void *map_undumped(extent_hooks_t *hooks, void *wanted, size_t size, size_t alignment,
                          bool *is_zeroed, bool *is_committed, unsigned arena) {
    void *const start = usual.alloc(hooks, wanted, size, alignment, is_zeroed, is_committed, arena);
    if (start)
        madvise(start, size, MADV_DONTDUMP);
    return start;
}

static bool is_dumped(const void *block) {
    char line[512];
    bool is_here = false;
    FILE *const file = fopen("/proc/self/smaps", "r");
    while (fgets(line, sizeof line, file) && !(is_here && strncmp(line, "VmFlags:", 8) == 0)) {
        char *rest = NULL;
        const uintptr_t start = strtoull(line, &rest, 16);
        if (*rest == '-')
            is_here = (uintptr_t)block >= start && (uintptr_t)block < strtoull(rest + 1, NULL, 16);
    }
    fclose(file);
    return !strstr(line, " dd");
}

static int set_hooks(unsigned arena, extent_hooks_t *hooks) {
    return mallctl(named("arena.%u.extent_hooks", arena), NULL, NULL, &hooks, sizeof(void *));
}

static void check_hooks(void) {
    static extent_hooks_t wrapped, pooled;
    unsigned arenas[2] = {ask_with("arenas.create", NULL)};
    wrapped = pooled = usual = *(extent_hooks_t *)figure("arena.%u.extent_hooks", arenas[0]);
    wrapped.alloc = map_undumped;
    CHECK(set_hooks(arenas[0], &wrapped) == 0);
    arenas[1] = ask_with("arenas.create", &wrapped);
    for (size_t i = 0; i < 2; i++) {
        CHECK(figure("arena.%u.extent_hooks", arenas[i]) == (uintptr_t)&wrapped);
        for (size_t size = 16; size <= 64 * MIB; size *= 4)
            CHECK(!is_dumped(mallocx(size, IN_ARENA(arenas[i]))) && is_dumped(malloc(size)));
        CHECK(command("arena.%u.destroy", arenas[i]) == 0);
    }
    if (!ebb_owns)
        return;
    pooled.dalloc = NULL;
    CHECK(set_hooks(ask_with("arenas.create", NULL), &pooled) == EINVAL);
    CHECK(mallctl("arenas.create", NULL, NULL, &(void *){&pooled}, sizeof(void *)) == EINVAL);
}

static void *check_counts(void *unused) {
    const volatile uint64_t *const taken = (uint64_t *)figure("thread.allocatedp", 0);
    const volatile uint64_t *const freed = (uint64_t *)figure("thread.deallocatedp", 0);
    const int flags[] = {0, MALLOCX_ZERO, MALLOCX_ALIGN(4096), IN_ARENA(1)};
    for (size_t i = 0; i < 400; i++) {
        const uint64_t taken_before = *taken, freed_before = *freed;
        void *const block = mallocx((size_t)8 << i / 4 % 20, flags[i % 4]);
        const size_t size = sallocx(block, 0);
        CHECK(*taken == taken_before + size && *freed == freed_before);
        free(block);
        CHECK(*taken == taken_before + size && *freed == freed_before + size);
    }
    CHECK(figure("thread.allocated", 0) == *taken && figure("thread.deallocated", 0) == *freed);
    return unused;
}

static void check_sparse_table(void) {
    const size_t before = resident_bytes();
    char *const table = mallocx(256 * MIB, MALLOCX_ALIGN(64) | MALLOCX_ZERO);
    CHECK(table[0] == 0 && table[sallocx(table, 0) - 1] == 0);
    CHECK_FIGURE(resident_bytes() < before + 16 * MIB);
    free(table);
}

int main(void) {
    pthread_t thread;
    check_counting_and_freeing();
    check_binding();
    check_hooks();
    check_sparse_table();
    pthread_create(&thread, NULL, check_counts, NULL);
    pthread_join(thread, NULL);
    check_counts(NULL);
    return finish();
}
