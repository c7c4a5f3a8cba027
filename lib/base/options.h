/* The settings, and the parser of their text. docs/reference.md describes each one.
 *
 * Settings change under the RANK_OPTIONS lock. Numbers are read without it, with relaxed loads:
 * each stands alone, and a reader that sees the old value merely acts a moment earlier.
 */
#ifndef EBB_BASE_OPTIONS_H
#define EBB_BASE_OPTIONS_H

#include <stdatomic.h>

#include "base/text.h"

enum option {
    OPTION_DECAY,            /* milliseconds that free pages are kept, or OPTION_OFF */
    OPTION_BACKGROUND,       /* 1, OPTION_OFF or OPTION_AUTO */
    OPTION_LIMIT,            /* bytes, or OPTION_OFF */
    OPTION_SOFT_LIMIT,       /* bytes, OPTION_OFF, or OPTION_AUTO to follow the container */
    OPTION_HUGE_PAGES,       /* 1 or OPTION_OFF */
    OPTION_FREE_TAGS,        /* 1, OPTION_STRICT or OPTION_OFF */
    OPTION_SHARDS,           /* 1 to MAX_SHARDS, or OPTION_AUTO */
    OPTION_SANDBOX,          /* 1 to make only the system calls of glibc's malloc, or OPTION_OFF */
    OPTION_STATS,            /* an enum ebb_stats_format, or OPTION_OFF */
    OPTION_CONTROL,          /* 1, perhaps with an ebb_option_control_directory, or OPTION_OFF */
    OPTION_PROFILE,          /* 1, perhaps with an ebb_option_profile_path, or OPTION_OFF */
    OPTION_PROFILE_RATE,     /* mean bytes between samples */
    OPTION_PROFILE_INTERVAL, /* milliseconds between profiles, or OPTION_OFF */
    OPTION_PROFILE_PEAK,     /* 1 to write a profile at each new peak, or OPTION_OFF */
    OPTION_PROFILE_SIGNAL,   /* a signal's number, or OPTION_OFF */
    OPTION_GUARD,            /* one block in so many, OPTION_AUTO for `on`, or OPTION_OFF */
    OPTION_FILL,             /* 1 or OPTION_OFF */
    OPTION_COUNT
};

#define OPTION_OFF UINT64_MAX
#define OPTION_AUTO (UINT64_MAX - 1)
#define OPTION_STRICT 2
#define MAX_SHARDS 128
#define MAX_CONTROL_DIRECTORY_BYTES 75 /* with a socket's name, the 108 bytes of its address */
#define OPTIONS_TEXT_BYTES 768         /* room for what ebb_options_describe puts */

extern INTERNAL _Atomic uint64_t ebb_options[OPTION_COUNT];

static inline uint64_t option(enum option which) {
    return atomic_load_explicit(&ebb_options[which], memory_order_relaxed);
}

static inline bool option_is_on(enum option which) {
    return option(which) != OPTION_OFF;
}

/* Applies "name=value,...". Each bad setting gets one line on standard error, and the rest still
 * apply. Returns true if all were good. A percentage is a share of what `memory_bytes` returns;
 * it is called only for those, and 0 means unknown. The caller holds the RANK_OPTIONS lock. */
bool ebb_options_parse(const char *text, uint64_t (*memory_bytes)(void));

struct heap_options {
    uint64_t limit; /* bytes, or OPTION_OFF */
    bool dump;
};

/* The same for a named heap. It changes only the fields that the text names, and needs no lock. */
bool ebb_heap_options_parse(const char *text, uint64_t (*memory_bytes)(void),
                            struct heap_options *options);

/* Shows `see` each setting that ebb_options_parse may apply, and changes and prints nothing. */
struct reading;
void ebb_options_preview(const char *text, uint64_t (*memory_bytes)(void),
                         void (*see)(const struct reading *reading, void *context), void *context);

/* Puts every setting as it would be typed, in printable ASCII. A long file name is cut short. The
 * caller holds the RANK_OPTIONS lock. */
void ebb_options_describe(struct text *text);

/* Empty if there is none. Guarded by the RANK_OPTIONS lock. */
const char *ebb_option_profile_path(void);
const char *ebb_option_control_directory(void);

/* How often `profile` has been set, perhaps to the same file. Guarded by the same lock. */
uint64_t ebb_option_profile_generation(void);

#endif
