/* The values that each option takes, from text to number and back. */
#ifndef EBB_BASE_VALUES_H
#define EBB_BASE_VALUES_H

#include "base/options.h"
#include "base/settings.h"

/* Spellings, as for ebb_span_take, and what they stand for. A table ends with an empty entry. */
struct word {
    const char *spellings;
    uint64_t value;
};

struct rule {
    const char *name;
    const char *allowed;
    const struct word *words; /* or NULL */
    const struct word *units; /* in rising order, or NULL if it takes no number */
    uint64_t least, most;     /* of a number; a size up to PTRDIFF_MAX may also be a share */
    size_t path_bytes;        /* the longest path that it takes, or 0 */
};

/* One value on its way from text to number. */
struct reading {
    const struct setting *setting;
    uint64_t (*memory_bytes)(void);
    uint64_t value;
    bool is_path;     /* the setting's value names a file or a directory */
    const char *flaw; /* why it is refused, if what the rule allows doesn't show that */
};

enum heap_option { HEAP_OPTION_LIMIT, HEAP_OPTION_DUMP, HEAP_OPTION_COUNT };

extern INTERNAL const struct rule ebb_rules[OPTION_COUNT + 1];
extern INTERNAL const struct rule ebb_heap_rules[HEAP_OPTION_COUNT + 1];

bool ebb_value_read(const struct rule *rule, struct reading *reading);
void ebb_value_put(const struct rule *rule, uint64_t value, struct text *text);

/* Resolves escapes and returns the length, adding no NUL. With no buffer it only counts. */
size_t ebb_value_copy(const struct setting *setting, char *buffer);

#endif
