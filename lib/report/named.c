#include "report/named.h"

#include <string.h>

#include "base/busy.h"
#include "central/heaps.h"
#include "os/mapping.h"
#include "report/fields.h"
#include "report/stats.h"

/* Whole pages of any size. */
#define MAPPING_STEP (64 * KIB)

/* Finds rows by their names. At least half of its slots are NULL. */
struct index {
    struct named_row **slots;
    size_t size;
};

static void add(struct named_row *sum, const struct named_row *row) {
    const bool is_limited = row->stats.limit_bytes && (sum->stats.limit_bytes || !sum->count);
    sum->stats.limit_bytes = is_limited ? sum->stats.limit_bytes + row->stats.limit_bytes : 0;
    sum->count += row->count;
    sum->stats.live_bytes += row->stats.live_bytes;
    sum->stats.live_blocks += row->stats.live_blocks;
    sum->stats.cached_bytes += row->stats.cached_bytes;
    sum->stats.held_bytes += row->stats.held_bytes;
    sum->stats.limit_hits += row->stats.limit_hits;
}

static struct named_row *row_for(struct named_rows *rows, struct index index, const char *name) {
    size_t hash = 0;
    for (const char *at = name; *at; at++)
        hash = hash * 0x9e3779b1 + (uint8_t)*at;
    size_t slot = next_random(&(uint64_t){hash}) % index.size;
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

struct named_rows ebb_named_gather(void) {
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
        add(row_for(&rows, index, DEFAULT_HEAP_NAME), &row);
    }
    bring_largest_forward(&rows);
    while (rows.count > MAX_NAMES)
        add(&others, &rows.items[--rows.count]);
    if (others.count > 0)
        rows.items[rows.count++] = others;
    return rows;
}

void ebb_named_release(const struct named_rows *rows) {
    if (rows->items)
        ebb_os_unmap(rows->items, rows->mapped_bytes);
}
