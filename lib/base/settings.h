/* Cuts "name=value,..." into settings, by ASCII's rules: the locale may not be set up yet. */
#ifndef EBB_BASE_SETTINGS_H
#define EBB_BASE_SETTINGS_H

#include "base/build.h"

/* A piece of a longer text, which has a NUL somewhere at or beyond `end`. */
struct span {
    const char *start, *end;
};

struct setting {
    struct span whole; /* as typed, for messages */
    size_t index;      /* of its rule; past the last one for an unknown name */
    struct span value; /* without its quotes, but with its backslashes; "on" for a name alone */
    char quote;        /* the one around the value, or 0 */
    bool needs_quotes; /* if the value is a path */
    const char *flaw;  /* what is wrong whatever the option takes, or NULL */
};

static inline bool is_at_digit(struct span span) {
    return span.start < span.end && *span.start >= '0' && *span.start <= '9';
}

/* Drops the longest of `words`, which are parted by |, that the span starts with. Case is
 * ignored, and an underscore may be typed as a dash or left out. */
bool ebb_span_take(struct span *span, const char *words);
bool ebb_span_is(struct span span, const char *words);
bool ebb_span_take_blanks(struct span *span);

/* Takes the next setting off the list, or returns false. `rules` end with one that has no name. */
struct rule;
bool ebb_settings_next(struct span *list, const struct rule *rules, struct setting *setting);

#endif
