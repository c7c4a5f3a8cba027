#include "base/settings.h"

#include <string.h>

#include "base/values.h"

/* With the no-break and invisible spaces of web pages, and the byte-order mark. */
static const char blanks[] = " |\t|\xa0|\u00a0|\u2007|\u2009|\u200b|\u202f|\ufeff";
/* Files of variables and YAML leave these around whole settings, and word processors curl them. */
static const char quotes[] = "\"|'|\u2018|\u2019|\u201c|\u201d";

static int lower(char letter) {
    return letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter;
}

bool ebb_span_take(struct span *span, const char *words) {
    const char *longest = NULL;
    do {
        const char *at = span->start;
        for (; *words && *words != '|'; words++) {
            if (at && at < span->end &&
                (lower(*at) == lower(*words) || (*at == '-' && *words == '_')))
                at++;
            else if (*words != '_')
                at = NULL;
        }
        if (at && (!longest || at > longest))
            longest = at;
    } while (*words++);
    span->start = longest ? longest : span->start;
    return longest != NULL;
}

bool ebb_span_is(struct span span, const char *words) {
    return ebb_span_take(&span, words) && span.start == span.end;
}

bool ebb_span_take_blanks(struct span *span) {
    const char *const start = span->start;
    while (ebb_span_take(span, blanks))
        continue;
    return span->start > start;
}

/* Drops blanks and quotes, and returns whether there was a blank. */
static bool take_gap(struct span *span) {
    bool has_blank = ebb_span_take_blanks(span);
    while (ebb_span_take(span, quotes))
        has_blank |= ebb_span_take_blanks(span);
    return has_blank;
}

/* Takes a name with its sign, if it has one, and notes its index. Returns whether it has. */
static bool take_name(struct span *list, const struct rule *rules, size_t *index) {
    struct span name = {list->start, list->start};
    while ((lower(*name.end) >= 'a' && lower(*name.end) <= 'z') || *name.end == '_' ||
           *name.end == '-')
        name.end++;
    for (*index = 0; rules[*index].name && !ebb_span_is(name, rules[*index].name);)
        ++*index;
    struct span rest = {name.end, list->end};
    ebb_span_take_blanks(&rest);
    const bool has_sign = name.end > name.start && ebb_span_take(&rest, "=|:");
    list->start = has_sign ? rest.start : name.end;
    return has_sign;
}

/* No name starts with a digit, and a cut in 1,5G would apply a value that nobody meant. */
static bool is_at_end(struct span rest, bool after_digit) {
    if (!after_digit || !ebb_span_take(&rest, ","))
        return strchr(",;#\r\n", *rest.start) != NULL;
    ebb_span_take_blanks(&rest);
    return !is_at_digit(rest);
}

/* Takes the rest of the setting, less the gap at its end. A blank ends it only before another
 * setting, so that `512 mb` is one value, and `background off` is refused and doesn't mean on. */
static struct span take_plain(struct span *list, const struct rule *rules, bool may_part,
                              bool *is_odd) {
    struct span text = {list->start, list->start};
    for (bool after_digit = false;;) {
        const bool after_blank = take_gap(list);
        struct span next = *list;
        size_t index = 0;
        *is_odd |= !after_blank && *list->start == '#';
        if (is_at_end(*list, after_digit) ||
            (after_blank && may_part &&
             (take_name(&next, rules, &index) ||
              (rules[index].name && (take_gap(&next) || is_at_end(next, false))))))
            return text;
        *is_odd |= after_blank || *list->start == ',' || *list->start == '=';
        after_digit = is_at_digit(*list);
        /* A letter in UTF-8 is taken whole, since its last byte can look like a blank. */
        const bool leads = (uint8_t)*list->start++ >= 0xc0;
        while (leads && ((uint8_t)*list->start & 0xc0) == 0x80)
            list->start++;
        text.end = list->start;
    }
}

/* Returns whether the closing quote came. */
static bool take_quoted(struct span *list, struct setting *setting) {
    setting->quote = *list->start++;
    const char *at = list->start;
    while (*at && *at != setting->quote)
        at += setting->quote == '"' && *at == '\\' && at[1] ? 2 : 1;
    setting->value = (struct span){list->start, at};
    list->start = *at ? at + 1 : at;
    return *at != '\0';
}

bool ebb_settings_next(struct span *list, const struct rule *rules, struct setting *setting) {
    static const char on[] = "on";
    for (take_gap(list); *list->start && is_at_end(*list, false); take_gap(list))
        list->start += *list->start == '#' ? strcspn(list->start, "\r\n") : 1;
    *setting = (struct setting){.whole = *list, .value = {on, on + strlen(on)}};
    const bool has_sign = take_name(list, rules, &setting->index);
    if (has_sign)
        ebb_span_take_blanks(list);
    const bool is_quoted = has_sign && (*list->start == '"' || *list->start == '\'');
    const bool is_closed = !is_quoted || take_quoted(list, setting);
    if (has_sign && !is_quoted)
        take_gap(list);
    /* An unknown word takes what follows it along, lest `soft limit=1G` set the limit. */
    const bool may_part = has_sign || rules[setting->index].name;
    const struct span plain = take_plain(list, rules, may_part, &setting->needs_quotes);
    if (has_sign && !is_quoted)
        setting->value = plain;
    else if (plain.start < plain.end || !is_closed)
        setting->flaw = is_quoted ? "quotes must enclose the whole value" : "a value follows =";
    setting->whole.end = plain.end;
    return setting->whole.start < setting->whole.end;
}
