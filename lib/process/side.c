/* Small blocks are pieces of arenas. A thread cuts from an arena only while it has claimed it, and
 * passes over those that are claimed. So a fork may cut a thread off anywhere: the child then lacks
 * that arena's free space. A larger block has an arena to itself.
 *
 * The atomics are sequentially consistent: this is seldom used, and they pass blocks between
 * threads.
 */
#include "process/side.h"

#include "base/lone.h"
#include "base/poison.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/map.h"
#include "pages/usage.h"

#define FIRST_BYTES (32 * KIB)
#define ARENA_BYTES (256 * KIB)
/* A new arena is mapped after so many that were full or claimed. */
#define ARENAS_TRIED 8

/* It lies behind its blocks, after a gap, and its pieces after it. */
struct arena {
    struct arena *next; /* constant */
    struct extent blocks;
    size_t mapped; /* 0 unless it is for one block */
    _Atomic bool is_claimed;
    _Atomic size_t live; /* bytes */
};

static COLD_DATA struct {
    _Alignas(MIN_ALIGNMENT) char head[sizeof(struct arena) + PIECES_BYTES(FIRST_BYTES)];
    _Alignas(MIN_ALIGNMENT) char bytes[FIRST_BYTES];
} first;

/* What may yet be taken as first blocks. Only a process with one thread does. */
static _Atomic size_t first_left;

static _Atomic(struct arena *) newest, rover;

static struct pieces *pieces_of(struct arena *arena) {
    return (void *)(arena + 1);
}

static void *take_from(struct arena *arena, size_t size, size_t alignment) {
    void *block = NULL;
    if (atomic_exchange(&arena->is_claimed, true))
        return NULL;
    if (ebb_pieces_take(pieces_of(arena), size, alignment, &block + 1, 1,
                        &(struct leads){.pages = UINT64_MAX}) > 0) {
        arena->live += size;
        ebb_usage_count_aside(size);
    }
    arena->is_claimed = false;
    return block;
}

void ebb_first_allow(bool allowed) {
    first_left = allowed ? FIRST_BYTES : 0;
}

void *ebb_first_take(size_t size) {
    struct arena *const arena = (void *)first.head;
    if (size > FIRST_BYTES / 4 || whole_size(size) > first_left || !never_had_threads())
        return NULL;
    /* Asking the arena would fault its page in twice. */
    if (first_left == FIRST_BYTES) {
        arena->blocks = (struct extent){first.bytes, FIRST_BYTES};
        ebb_pieces_open(pieces_of(arena), arena->blocks);
    }
    first_left -= whole_size(size);
    return take_from(arena, whole_size(size), MIN_ALIGNMENT);
}

/* No unit of the address map is shared with the heap proper. */
static size_t in_units(size_t bytes) {
    return align_up(bytes, max_size(UNIT_BYTES, ebb_kernel_page_size()));
}

/* Each huge page of it may lie in another leaf. */
static bool cover(const char *start, size_t size) {
    for (const char *at = start; at < start + size;
         at = align_pointer_up((char *)(uintptr_t)at + 1, HUGE_BYTES)) {
        struct leaf *const leaf = ebb_map_leaf_unit(at) ? NULL : ebb_map_borrow_leaf();
        if (leaf)
            ebb_map_cover_with(at, leaf);
        if (!ebb_map_leaf_unit(at))
            return false;
    }
    return true;
}

static void enter_in_map(struct arena *arena, uintptr_t slot) {
    for (size_t offset = 0; offset < arena->blocks.size; offset += UNIT_BYTES)
        unit_set_slot(ebb_map_leaf_unit(arena->blocks.start + offset), slot);
}

/* For one block of `size`, or with 0 for many. */
static struct arena *map_arena(size_t size, size_t alignment) {
    const size_t bytes = size ? size : ARENA_BYTES;
    const size_t mapped =
        in_units(bytes + PAGE_BYTES + sizeof(struct arena) + PIECES_BYTES(ARENA_BYTES));
    char *const start = ebb_metadata_map(mapped, in_units(alignment));
    if (!start)
        return NULL;
    if (!cover(start, bytes)) {
        ebb_metadata_unmap(start, mapped);
        return NULL;
    }
    watch_for_pointers(start, mapped);
    struct arena *const arena = (void *)(start + bytes + PAGE_BYTES);
    *arena = (struct arena){.blocks = {start, bytes}, .mapped = size ? mapped : 0, .live = size};
    if (!size)
        ebb_pieces_open(pieces_of(arena), arena->blocks);
    ebb_usage_count_aside(size);
    enter_in_map(arena, (uintptr_t)arena + SLOT_SIDE);
    return arena;
}

void *ebb_side_take(size_t size, size_t alignment) {
    size = align_up(max_size(size, 1), GRAIN);
    if (size > MAX_SMALL_BYTES + CACHE_LINE || alignment > MAX_SMALL_BYTES) {
        const struct arena *const arena = map_arena(size, alignment);
        return arena ? arena->blocks.start : NULL;
    }
    struct arena *arena = rover;
    for (size_t tries = 0; arena && tries < ARENAS_TRIED; tries++) {
        void *const block = take_from(arena, size, alignment);
        if (block)
            return block;
        rover = arena = arena->next ? arena->next : newest;
    }
    if (!(arena = map_arena(0, ARENA_BYTES)))
        return NULL;
    void *const block = take_from(arena, size, alignment);
    arena->next = newest;
    while (!atomic_compare_exchange_weak(&newest, &arena->next, arena))
        continue;
    rover = arena;
    return block;
}

static struct arena *arena_at(const void *address, uintptr_t slot) {
    struct arena *const arena = (uintptr_t)address - (uintptr_t)first.bytes < FIRST_BYTES
                                    ? (void *)first.head
                                    : slot_as(slot, SLOT_SIDE);
    return arena && (uintptr_t)address - (uintptr_t)arena->blocks.start < arena->blocks.size ? arena
                                                                                             : NULL;
}

struct piece ebb_side_locate(const void *address, uintptr_t slot) {
    struct arena *const arena = arena_at(address, slot);
    return !arena          ? (struct piece){0}
           : arena->mapped ? (struct piece){arena->blocks.start, arena->blocks.size, false}
                           : ebb_pieces_at(pieces_of(arena), address);
}

static bool unmap_arena(struct arena *arena) {
    const struct extent mapping = {arena->blocks.start, arena->mapped};
    const size_t size = atomic_exchange(&arena->live, 0);
    if (size == 0)
        return false;
    enter_in_map(arena, 0);
    stop_watching(mapping.start, mapping.size);
    if (ebb_metadata_unmap(mapping.start, mapping.size) ||
        ebb_os_purge(mapping.start, mapping.size))
        ebb_usage_count_aside(-size);
    return true;
}

bool ebb_side_give(void *block) {
    struct arena *const arena = arena_at(block, map_slot(block));
    if (!arena || arena->mapped)
        return arena && unmap_arena(arena);
    const size_t size = ebb_pieces_at(pieces_of(arena), block).size;
    if (!ebb_pieces_give(pieces_of(arena), block))
        return false;
    ebb_usage_count_aside(-size);
    /* An empty arena's pages go back. The oldest is soon needed again. */
    if (atomic_fetch_sub(&arena->live, size) == size && arena->next &&
        !atomic_exchange(&arena->is_claimed, true)) {
        if (arena->live == 0)
            ebb_os_purge(arena->blocks.start, arena->blocks.size);
        arena->is_claimed = false;
    }
    return true;
}
