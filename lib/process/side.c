#include "process/side.h"

#include "base/bits.h"
#include "base/lone.h"
#include "base/poison.h"
#include "central/classes.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "pages/map.h"
#include "pages/usage.h"

#define FIRST_BYTES (32 * KIB)
#define MAX_FIRST_BLOCK (FIRST_BYTES / 4)

/* For each 16 bytes: 0 inside a block, and at its start its class plus one, or this. */
#define FREED UINT8_MAX

/* Blocks are taken only while the process has one thread. Relaxed: the program orders the rest as
 * it hands a block on, and the exchange picks one of two frees. */
static COLD_DATA struct {
    _Atomic uint8_t states[FIRST_BYTES / MIN_ALIGNMENT];
    _Alignas(MIN_ALIGNMENT) char bytes[FIRST_BYTES];
} first;

static size_t first_used;
static _Atomic bool first_is_allowed;

void ebb_first_allow(bool allowed) {
    atomic_store_explicit(&first_is_allowed, allowed, memory_order_relaxed);
}

void *ebb_first_take(size_t size) {
    if (!atomic_load_explicit(&first_is_allowed, memory_order_relaxed) || !never_had_threads() ||
        size > MAX_FIRST_BLOCK)
        return NULL;
    const uint32_t class = class_of_size(size);
    const size_t start = first_used;
    if (start + ebb_classes[class].size > FIRST_BYTES)
        return NULL;
    first_used += ebb_classes[class].size;
    atomic_store_explicit(&first.states[start / MIN_ALIGNMENT], (uint8_t)(class + 1),
                          memory_order_relaxed);
    ebb_usage_count_aside(ebb_classes[class].size);
    return first.bytes + start;
}

static enum side_place locate_first(const void *address, size_t *usable) {
    const size_t offset = (uintptr_t)address - (uintptr_t)first.bytes;
    if (offset >= first_used)
        return SIDE_ELSEWHERE;
    const uint8_t state =
        atomic_load_explicit(&first.states[offset / MIN_ALIGNMENT], memory_order_relaxed);
    if (state == 0 || offset % MIN_ALIGNMENT != 0)
        return SIDE_INSIDE;
    if (state == FREED)
        return SIDE_FREE;
    *usable = ebb_classes[state - 1].size;
    return SIDE_LIVE;
}

static bool give_first(void *block) {
    const size_t offset = (size_t)((char *)block - first.bytes);
    const uint8_t state = atomic_exchange_explicit(&first.states[offset / MIN_ALIGNMENT], FREED,
                                                   memory_order_relaxed);
    if (state != FREED)
        ebb_usage_count_aside(-(size_t)ebb_classes[state - 1].size);
    return state != FREED;
}

/* From here on the atomics are sequentially consistent: this is seldom used, and they pass blocks
 * from thread to thread. */

/* A word of a bitmap then stands for whole pages, which go back when it is empty. */
#define MIN_SLOT_SHIFT 6
#define SLOT_SIZES 10
#define WORD_SLOTS 64
#define FULL UINT64_MAX
_Static_assert(((size_t)1 << (MIN_SLOT_SHIFT + SLOT_SIZES - 1)) == MAX_SMALL_BYTES,
               "slots cover the small sizes");

/* Slab n of a size has 2^n words, so few slabs need be searched. They are never unmapped. */
#define SLABS 20

#define TABLE_BYTES (64 * KIB)

/* Words are numbered from 1 through all slabs of a size: slab n starts with word 2^n. */
static struct {
    _Atomic(char *) slabs[SLABS]; /* the slots, and then the bitmap */
    _Atomic size_t full_words;    /* where searches start; only a hint */
} sizes[SLOT_SIZES] COLD_DATA;

/* Claimed by its size, published by its start, and given up in the opposite order. */
struct entry {
    _Atomic size_t size;
    _Atomic(char *) start;
};

struct table {
    _Atomic(char *) next;
    _Atomic size_t reach; /* no entry from here on has ever been claimed */
    struct entry entries[TABLE_BYTES / sizeof(struct entry) - 1];
};

static _Atomic(char *) first_table;

/* No unit of the address map is shared with the heap proper. */
static size_t in_units(size_t bytes) {
    return align_up(bytes, max_size(UNIT_BYTES, ebb_kernel_page_size()));
}

static char *map(size_t bytes, size_t alignment) {
    char *const start = ebb_metadata_map(in_units(bytes), in_units(alignment));
    if (start)
        watch_for_pointers(start, in_units(bytes));
    return start;
}

static bool unmap(char *start, size_t bytes) {
    stop_watching(start, in_units(bytes));
    return ebb_metadata_unmap(start, in_units(bytes));
}

/* The mapping that `where` points to, which the first to need it makes. */
static char *map_once(_Atomic(char *) *where, size_t bytes, size_t alignment) {
    char *present = atomic_load(where);
    char *const fresh = present ? NULL : map(bytes, alignment);
    if (!fresh || atomic_compare_exchange_strong(where, &present, fresh))
        return fresh ? fresh : present;
    unmap(fresh, bytes);
    return present;
}

static size_t slot_bytes(size_t kind) {
    return (size_t)1 << (MIN_SLOT_SHIFT + kind);
}

static size_t slab_bytes(size_t kind, size_t slab) {
    return slot_bytes(kind) * WORD_SLOTS << slab;
}

static _Atomic uint64_t *bitmap_of(char *start, size_t kind, size_t slab) {
    return (void *)(start + slab_bytes(kind, slab));
}

static void *take_slot(size_t kind) {
    for (size_t number = atomic_load(&sizes[kind].full_words) + 1; number < bit(SLABS); number++) {
        const uint32_t slab = highest_bit(number);
        const size_t index = number - bit(slab);
        char *const start =
            map_once(&sizes[kind].slabs[slab], slab_bytes(kind, slab) + (sizeof(uint64_t) << slab),
                     slot_bytes(kind));
        if (!start)
            break;
        _Atomic uint64_t *const word = &bitmap_of(start, kind, slab)[index];
        for (uint64_t used = atomic_load(word); used != FULL;) {
            const uint32_t slot = lowest_bit(~used);
            if (atomic_compare_exchange_weak(word, &used, used | bit(slot)))
                return start + (index * WORD_SLOTS + slot) * slot_bytes(kind);
        }
        atomic_store(&sizes[kind].full_words, number);
    }
    /* A race may have left the hint beyond a word with room. */
    atomic_store(&sizes[kind].full_words, 0);
    return NULL;
}

struct slot {
    size_t kind, number;
    _Atomic uint64_t *word;
    uint64_t mask;
    char *start, *word_start;
};

static bool find_slot(const void *address, struct slot *slot) {
    for (size_t kind = 0; kind < SLOT_SIZES; kind++) {
        char *start = NULL;
        for (uint32_t slab = 0; slab < SLABS && (start = atomic_load(&sizes[kind].slabs[slab]));
             slab++) {
            const size_t offset = (uintptr_t)address - (uintptr_t)start;
            if (offset >= slab_bytes(kind, slab))
                continue;
            const size_t index = offset / slot_bytes(kind) / WORD_SLOTS;
            *slot = (struct slot){.kind = kind,
                                  .number = bit(slab) + index,
                                  .word = &bitmap_of(start, kind, slab)[index],
                                  .mask = bit(offset / slot_bytes(kind) % WORD_SLOTS),
                                  .start = start + align_down(offset, slot_bytes(kind)),
                                  .word_start = start + index * slab_bytes(kind, 0)};
            return true;
        }
    }
    return false;
}

static bool give_slot(const struct slot *slot) {
    const size_t page = ebb_kernel_page_size();
    const size_t size = slot_bytes(slot->kind);
    if (size >= page)
        ebb_os_purge(slot->start, size);
    if (!(atomic_fetch_and(slot->word, ~slot->mask) & slot->mask))
        return false;
    /* An empty word is claimed whole while its pages go back. The first is soon needed again. */
    uint64_t empty = 0;
    if (size < page && size * WORD_SLOTS >= page && slot->number > 1 &&
        atomic_compare_exchange_strong(slot->word, &empty, FULL)) {
        ebb_os_purge(slot->word_start, size * WORD_SLOTS);
        atomic_store(slot->word, 0);
    }
    if (atomic_load(&sizes[slot->kind].full_words) >= slot->number)
        atomic_store(&sizes[slot->kind].full_words, slot->number - 1);
    ebb_usage_count_aside(-size);
    return true;
}

static struct entry *claim_entry(size_t size) {
    struct table *table = NULL;
    for (_Atomic(char *) *link = &first_table; (table = (void *)map_once(link, TABLE_BYTES, 0));
         link = &table->next) {
        for (size_t i = 0; i < COUNT_OF(table->entries); i++) {
            size_t none = 0;
            size_t reach = i;
            if (atomic_load(&table->reach) == i)
                atomic_compare_exchange_strong(&table->reach, &reach, i + 1);
            if (atomic_load(&table->entries[i].size) == 0 &&
                atomic_compare_exchange_strong(&table->entries[i].size, &none, size))
                return &table->entries[i];
        }
    }
    return NULL;
}

static void *take_mapping(size_t size, size_t alignment) {
    struct entry *const entry = claim_entry(size);
    char *const start = entry ? map(size, alignment) : NULL;
    if (start)
        atomic_store(&entry->start, start);
    else if (entry)
        atomic_store(&entry->size, 0);
    return start;
}

/* The start is read on both sides of the size, since the entry may be changing hands. */
static struct entry *find_entry(const void *address) {
    for (struct table *table = (void *)atomic_load(&first_table); table;
         table = (void *)atomic_load(&table->next)) {
        for (size_t i = 0; i < atomic_load(&table->reach); i++) {
            struct entry *const entry = &table->entries[i];
            const char *const start = atomic_load(&entry->start);
            if (start && (uintptr_t)address - (uintptr_t)start < atomic_load(&entry->size) &&
                atomic_load(&entry->start) == start)
                return entry;
        }
    }
    return NULL;
}

static bool give_mapping(void *block) {
    struct entry *const entry = find_entry(block);
    char *start = block;
    if (!entry || !atomic_compare_exchange_strong(&entry->start, &start, NULL))
        return false;
    const size_t size = atomic_exchange(&entry->size, 0);
    if (unmap(start, size) || ebb_os_purge(start, size))
        ebb_usage_count_aside(-size);
    return true;
}

void *ebb_side_take(size_t size, size_t alignment) {
    const size_t least = max_size(max_size(size, alignment), slot_bytes(0));
    const bool is_slot = least <= MAX_SMALL_BYTES;
    size =
        is_slot ? power_of_two_above(least) : align_up(max_size(size, 1), ebb_kernel_page_size());
    void *const block =
        is_slot ? take_slot(highest_bit(size) - MIN_SLOT_SHIFT) : take_mapping(size, alignment);
    if (block)
        ebb_usage_count_aside(size);
    return block;
}

bool ebb_side_give(void *block) {
    struct slot slot;
    if (locate_first(block, &(size_t){0}) != SIDE_ELSEWHERE)
        return give_first(block);
    return find_slot(block, &slot) ? give_slot(&slot) : give_mapping(block);
}

enum side_place ebb_side_locate(const void *address, size_t *usable) {
    struct slot slot;
    const enum side_place place = locate_first(address, usable);
    if (place != SIDE_ELSEWHERE)
        return place;
    if (find_slot(address, &slot)) {
        *usable = slot_bytes(slot.kind);
        if (slot.start != address)
            return SIDE_INSIDE;
        return atomic_load(slot.word) & slot.mask ? SIDE_LIVE : SIDE_FREE;
    }
    struct entry *const entry = find_entry(address);
    if (!entry)
        return SIDE_ELSEWHERE;
    *usable = atomic_load(&entry->size);
    return atomic_load(&entry->start) == address ? SIDE_LIVE : SIDE_INSIDE;
}
