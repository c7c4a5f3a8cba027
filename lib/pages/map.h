/* The address map: from any address to the chunk that covers it, or the run that starts there.
 *
 * It has an entry for each unit of 16 KiB. Those of the addresses where regions are likeliest to
 * lie are in one flat table, the window, which spares free a dependent load. The others, and those
 * of all large blocks, are in hashed leaves. Neither ever shrinks, so lookups take no lock.
 *
 * An entry is written by the holder of the memory that it describes, and is read through pointers
 * that the holder gave out afterwards. So the program's own hand-over of a block orders the two,
 * and the atomics can be relaxed: they are atomic for the sake of ebb_owns, and of the fields that
 * change under a live block, which are only hints until a lock confirms them.
 */
#ifndef EBB_PAGES_MAP_H
#define EBB_PAGES_MAP_H

#include <stdatomic.h>

#include "pages/run.h"

/* The kernel hands out no higher address unless asked to. */
#define ADDRESS_BITS 48

/* A slot holds 0, or a descriptor plus its kind. */
enum slot_kind { SLOT_RUN, SLOT_CHUNK, SLOT_SIDE, SLOT_KINDS = 4 };

/* All but the slot is what free needs to know of a small block, or of a binned run. */
struct unit {
    uint32_t chunk_end;   /* the low half of the address where the blocks end or the run's starts */
    _Atomic uint16_t bin; /* the offset of its bin in a thread cache; 0 if free must look closer */
    _Atomic uint16_t home;
    _Atomic uintptr_t slot;
};

_Static_assert(UNIT_BYTES <= MIN_RUN_BYTES, "no two runs in use start in one unit");

/* It covers `extent` bytes from `last` down, as the kernel maps downwards. The extent grows before
 * a region in it is used, so no block's entry ever moves. Relaxed: `last` races only with a free of
 * NULL, which is outside the window before and after. */
struct window {
    _Alignas(CACHE_LINE) _Atomic uintptr_t last;
    _Atomic size_t extent;
    uintptr_t origin; /* where the unit of address 0 would lie */
    struct unit *end; /* of the table; NULL if there is none */
};

#define WINDOW_BYTES (16 * GIB)

/* Set up once, before any range is covered. */
extern INTERNAL struct window ebb_map_window;
void ebb_map_open_window(void);
void ebb_map_place_window(uintptr_t end);

/* Makes the entries for a region. Returns false if there is no memory for them. */
bool ebb_map_cover(const char *start, size_t size);

/* A large block's address is not known until it is too late to fail. So borrow a leaf first, which
 * may give NULL, and then cover the address with it, or NULL to hand it back. */
struct leaf *ebb_map_borrow_leaf(void);
void ebb_map_cover_with(const char *address, struct leaf *leaf);

/* For part of a region: gives back the map's own pages if it has no entries left, or makes them
 * resident. */
void ebb_map_forget(const char *start, size_t size);
void ebb_map_populate(const char *start, size_t size);

/* NULL if no leaf covers the address. */
struct unit *ebb_map_leaf_unit(const void *address);

static ALWAYS_INLINE bool is_in_window(const void *address) {
    return atomic_load_explicit(&ebb_map_window.last, memory_order_relaxed) - (uintptr_t)address <
           atomic_load_explicit(&ebb_map_window.extent, memory_order_relaxed);
}

static ALWAYS_INLINE struct unit *window_unit(const void *address) {
    return (struct unit *)(ebb_map_window.origin +
                           ((uintptr_t)address / UNIT_BYTES) * sizeof(struct unit));
}

/* Never NULL for an address in a region. */
static ALWAYS_INLINE struct unit *map_unit(const void *address) {
    return LIKELY(is_in_window(address)) ? window_unit(address) : ebb_map_leaf_unit(address);
}

/* Blocks are packed against `chunk_end`, so an address starts a block exactly if its distance from
 * there is a multiple of the block size. The product's low half tells. `reciprocal` is that of the
 * unit's class. With 0 no address passes, and with 1 only a run's block. */
static ALWAYS_INLINE bool unit_starts_block(const struct unit *unit, uint32_t reciprocal,
                                            const void *address) {
    return (unit->chunk_end - (uint32_t)(uintptr_t)address) * reciprocal < reciprocal;
}

static ALWAYS_INLINE size_t unit_bin(const struct unit *unit) {
    return atomic_load_explicit(&unit->bin, memory_order_relaxed);
}

static inline void unit_set_bin(struct unit *unit, size_t bin) {
    atomic_store_explicit(&unit->bin, (uint16_t)bin, memory_order_relaxed);
}

static ALWAYS_INLINE uint16_t unit_home(const struct unit *unit) {
    return atomic_load_explicit(&unit->home, memory_order_relaxed);
}

static inline void unit_set_home(struct unit *unit, uint16_t home) {
    atomic_store_explicit(&unit->home, home, memory_order_relaxed);
}

/* For a block in a chunk, or a binned run. */
static ALWAYS_INLINE uint16_t home_of(const void *block) {
    return unit_home(map_unit(block));
}

static ALWAYS_INLINE uintptr_t unit_slot(const struct unit *unit) {
    return unit ? atomic_load_explicit(&unit->slot, memory_order_relaxed) : 0;
}

static inline void unit_set_slot(struct unit *unit, uintptr_t value) {
    atomic_store_explicit(&unit->slot, value, memory_order_relaxed);
}

/* A large block is entered under an address that no memory has. Those lie closer together, so that
 * thousands of barely touched blocks don't cost a page of the map each. */
static inline const char *key_of_large(const void *start) {
    return (const char *)((uintptr_t)start / (MIN_LARGE_BYTES / UNIT_BYTES) | bit(ADDRESS_BITS));
}

/* Such an entry has this for its home, since other memory may lie before the block. */
static inline uint16_t page_in_entry(const void *address) {
    return (uint16_t)((uintptr_t)address % MIN_LARGE_BYTES / PAGE_BYTES);
}

static inline uintptr_t map_slot(const void *address) {
    if ((uintptr_t)address >> ADDRESS_BITS)
        return 0;
    uintptr_t slot = unit_slot(map_unit(address));
    if (slot || (slot = unit_slot(ebb_map_leaf_unit(address))))
        return slot;
    const struct unit *const large = ebb_map_leaf_unit(key_of_large(address));
    return large && page_in_entry(address) >= unit_home(large) ? unit_slot(large) : 0;
}

/* The slot's descriptor if it is of this kind, or NULL. */
static ALWAYS_INLINE void *slot_as(uintptr_t slot, enum slot_kind kind) {
    return slot % SLOT_KINDS == kind ? (void *)(slot - kind) : NULL;
}

/* The run or large block whose block starts at an address which the caller holds, or NULL. */
static inline struct run *map_run(const void *address) {
    struct run *const run = slot_as(map_slot(address), SLOT_RUN);
    return run && run_block(run) == address ? run : NULL;
}

#endif
