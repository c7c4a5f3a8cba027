#include "table.h"

#include <stdlib.h>
#include <string.h>

#include "base/bits.h"
#include "output.h"

void *with_room(void *items, size_t count, size_t item_bytes) {
    return count == 0 || is_power_of_two(count)
               ? needed(reallocarray(items, max_size(2 * count, 1), item_bytes))
               : items;
}

static size_t *slot_for(const struct table *table, const void *bytes, size_t length) {
    /* Seeded by where the slots lie, so that no file can be made to collide. */
    uint64_t hash = length ^ (uintptr_t)table->slots;
    for (size_t i = 0; i < length; i += sizeof hash) {
        uint64_t word = 0;
        memcpy(&word, (const char *)bytes + i, min_size(length - i, sizeof word));
        hash = next_random(&hash) ^ word;
    }
    for (size_t at = next_random(&hash);; at++) {
        size_t *const slot = &table->slots[at & (table->slot_count - 1)];
        if (*slot == 0 || (table->keys[*slot - 1].length == length &&
                           memcmp(table->keys[*slot - 1].bytes, bytes, length) == 0))
            return slot;
    }
}

size_t table_number(struct table *table, const void *bytes, size_t length) {
    table->keys = with_room(table->keys, table->count, sizeof *table->keys);
    if (2 * table->count >= table->slot_count) {
        free(table->slots);
        table->slot_count = max_size(2 * table->slot_count, 64);
        table->slots = needed(calloc(table->slot_count, sizeof *table->slots));
        for (size_t i = 0; i < table->count; i++)
            *slot_for(table, table->keys[i].bytes, table->keys[i].length) = i + 1;
    }
    size_t *const slot = slot_for(table, bytes, length);
    if (*slot == 0) {
        table->keys[table->count] =
            (struct key){memcpy(needed(calloc(length + 1, 1)), bytes, length), length};
        *slot = ++table->count;
    }
    return *slot - 1;
}

const char *table_string(struct table *table, const char *string) {
    const size_t number = table_number(table, string, strlen(string));
    return table->keys[number].bytes;
}

void table_free(struct table *table) {
    for (size_t i = 0; i < table->count; i++)
        free(table->keys[i].bytes);
    free(table->keys);
    free(table->slots);
    *table = (struct table){0};
}
