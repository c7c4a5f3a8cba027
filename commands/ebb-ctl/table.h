/* Numbers keys in the order in which they are first seen, and keeps a copy of each. */
#ifndef EBB_CTL_TABLE_H
#define EBB_CTL_TABLE_H

#include <stddef.h>

/* All zeros while it is empty. */
struct table {
    struct key {
        char *bytes; /* with a NUL after them; they never move */
        size_t length;
    } * keys;
    size_t count;
    size_t *slots; /* a key's number plus one, or 0 */
    size_t slot_count;
};

/* A key is new if its number is the count before the call. */
size_t table_number(struct table *table, const void *bytes, size_t length);

/* The table's copy. Equal strings give the same pointer. */
const char *table_string(struct table *table, const char *string);

void table_free(struct table *table);

/* Returns an array of `count` items, which only this function has grown, with room for one more. */
__attribute__((returns_nonnull)) void *with_room(void *items, size_t count, size_t item_bytes);

#endif
