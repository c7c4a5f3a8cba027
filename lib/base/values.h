/* The values that each option takes, from text to number and back. */
#ifndef EBB_BASE_VALUES_H
#define EBB_BASE_VALUES_H

#include "base/options.h"
#include "base/settings.h"

#define SECOND ((uint64_t)1000)

/* One value on its way from text to number. */
struct reading {
    const struct setting *setting;
    struct span text;
    uint64_t (*memory_bytes)(void);
    bool has_control; /* it is on, or the list goes on to set it */
    uint64_t value;
    bool is_path;          /* the setting's value names a file or a directory */
    const char *objection; /* if the option's usual one would mislead */
};

struct rule {
    const char *name;
    bool (*read)(struct reading *reading);
    void (*put)(struct text *text, uint64_t value); /* any but OPTION_OFF and OPTION_AUTO */
    const char *allowed;
    const char *elsewhere; /* other allocators' names for something like it, or NULL */
};

extern INTERNAL const struct rule ebb_rules[OPTION_COUNT];

#endif
