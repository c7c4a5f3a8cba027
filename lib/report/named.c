#include "report/named.h"

#include <string.h>

#include "base/busy.h"
#include "central/heaps.h"
#include "os/mapping.h"
#include "report/fields.h"
#include "report/stats.h"

/* Whole pages of any size. */
#define MAPPING_STEP (64 * KIB)

/* So many names get a series at once. Later ones have to last this long first. */
#define PROMPT_NAMES 1000
#define LASTING_MILLISECONDS 60000

/* Their hashes, or 0. Relaxed: nothing else is passed on with them. */
static _Atomic size_t prompt_names[PROMPT_NAMES] COLD_DATA;

/* Finds rows by their names. At least half of its slots are NULL. */
struct index {
    struct named_row **slots;
    size_t size;
};

static void add(struct named_row *sum, const struct named_row *row) {
    const bool is_limited = row->stats.limit_bytes && (sum->stats.limit_bytes || !sum->count);
    sum->stats.limit_bytes = is_limited ? sum->stats.limit_bytes + row->stats.limit_bytes : 0;
    sum->count += row->count;
    sum->has_lasted |= row->has_lasted;
    sum->stats.live_bytes += row->stats.live_bytes;
    sum->stats.live_blocks += row->stats.live_blocks;
    sum->stats.cached_bytes += row->stats.cached_bytes;
    sum->stats.held_bytes += row->stats.held_bytes;
    sum->stats.limit_hits += row->stats.limit_hits;
}

static size_t hash_of(const char *name) {
    uint64_t hash = 0;
    for (; *name; name++)
        hash = next_random(&(uint64_t){hash + (uint8_t)*name});
    return hash;
}

static bool may_have_series(const struct named_row *row) {
    const size_t hash = hash_of(row->name) | 1;
    for (size_t i = 0; i < PROMPT_NAMES; i++) {
        size_t known = load_count(&prompt_names[i]);
        if ((known == 0 &&
             atomic_compare_exchange_strong_explicit(&prompt_names[i], &known, hash,
                                                     memory_order_relaxed, memory_order_relaxed)) ||
            known == hash)
            return true;
    }
    return row->has_lasted;
}

static struct named_row *row_for(struct named_rows *rows, struct index index, const char *name) {
    size_t slot = hash_of(name) % index.size;
    while (index.slots[slot] && strcmp(index.slots[slot]->name, name) != 0)
        slot = (slot + 1) % index.size;
    if (!index.slots[slot]) {
        index.slots[slot] = &rows->items[rows->count++];
        memcpy(index.slots[slot]->name, name, strlen(name) + 1);
    }
    return index.slots[slot];
}

/* False for one that has ended. */
static bool look_at(struct ebb_heap *heap, struct named_row *row) {
    if (heap_has_ended(heap))
        return false;
    const struct pause pause = busy_begin();
    ebb_heaps_lock();
    memcpy(row->name, heap->name, sizeof row->name);
    row->has_lasted = age_of(heap->created_at) >= LASTING_MILLISECONDS;
    ebb_heaps_unlock();
    busy_end(pause);
    ebb_name_mend(row->name);
    row->stats = ebb_stats_gather_heap(heap);
    return row->stats.live_blocks > 0 || !load_flag(&heap->is_closed);
}

static void bring_largest_forward(const struct named_rows *rows) {
    struct named_row *const end = rows->items + rows->count;
    for (struct named_row *next = rows->items; next < end && next < rows->items + MAX_NAMES;
         next++) {
        struct named_row *largest = next;
        for (struct named_row *row = next; row < end; row++)
            largest = row->stats.live_bytes > largest->stats.live_bytes ? row : largest;
        const struct named_row displaced = *next;
        *next = *largest;
        *largest = displaced;
    }
}

struct named_rows ebb_named_gather(bool starts_series) {
    /* Acquire, as in next_home. Heaps that come later wait for the next report. */
    const size_t heaps = atomic_load_explicit(&ebb_named_heaps, memory_order_acquire);
    const size_t room = heaps + 2;
    struct named_rows rows = {
        .mapped_bytes = align_up(room * (sizeof *rows.items + 2 * sizeof(void *)), MAPPING_STEP)};
    if (heaps == 0 || !(rows.items = ebb_os_map(rows.mapped_bytes, 0)))
        return rows;
    const struct index index = {(void *)(rows.items + room), 2 * room};
    struct named_row others = {.name = OTHER_NAMES}, row = {.count = 1};
    for (size_t i = 0; i < heaps; i++)
        if (look_at(heap_at(MAX_SHARDS + i), &row))
            add(strcmp(row.name, OTHER_NAMES) == 0 ? &others : row_for(&rows, index, row.name),
                &row);
    if (rows.count > 0 || others.count > 0) {
        row.stats = ebb_stats_gather_heap(NULL);
        row.has_lasted = true;
        add(row_for(&rows, index, DEFAULT_HEAP_NAME), &row);
    }
    bring_largest_forward(&rows);
    size_t shown = 0;
    for (size_t i = 0; i < rows.count; i++) {
        if (i < MAX_NAMES && (!starts_series || may_have_series(&rows.items[i])))
            rows.items[shown++] = rows.items[i];
        else
            add(&others, &rows.items[i]);
    }
    rows.count = shown;
    if (others.count > 0)
        rows.items[rows.count++] = others;
    return rows;
}

void ebb_named_release(const struct named_rows *rows) {
    if (rows->items)
        ebb_os_unmap(rows->items, rows->mapped_bytes);
}
