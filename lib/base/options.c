#include "base/options.h"

#include <limits.h>
#include <string.h>

#include "base/bits.h"
#include "base/fault.h"
#include "base/values.h"

/* How much of a bad setting its message repeats, and of a path the description. */
enum { SHOWN_BYTES = 120 };

_Atomic uint64_t ebb_options[OPTION_COUNT] = {
    [OPTION_DECAY] = 1000,
    [OPTION_BACKGROUND] = OPTION_AUTO,
    [OPTION_LIMIT] = OPTION_OFF,
    [OPTION_SOFT_LIMIT] = OPTION_AUTO,
    [OPTION_HUGE_PAGES] = 1,
    [OPTION_FREE_TAGS] = 1,
    [OPTION_SHARDS] = OPTION_AUTO,
    [OPTION_SANDBOX] = OPTION_OFF,
    [OPTION_STATS] = OPTION_OFF,
    [OPTION_CONTROL] = OPTION_OFF,
    [OPTION_PROFILE] = OPTION_OFF,
    [OPTION_PROFILE_RATE] = 512 * KIB,
    [OPTION_PROFILE_INTERVAL] = OPTION_OFF,
    [OPTION_PROFILE_PEAK] = OPTION_OFF,
    [OPTION_PROFILE_SIGNAL] = OPTION_OFF,
    [OPTION_GUARD] = OPTION_OFF,
    [OPTION_FILL] = OPTION_OFF,
};

static COLD_DATA char profile_path[PATH_MAX];
static char control_directory[MAX_CONTROL_DIRECTORY_BYTES + 1];
static uint64_t profile_generation;
static char *const paths[OPTION_COUNT] = {
    [OPTION_CONTROL] = control_directory, [OPTION_PROFILE] = profile_path};

static struct span span_of(const char *text) {
    text = text ? text : "";
    return (struct span){text, text + strlen(text)};
}

static COLD void refuse(const struct rule *rules, const struct reading *reading) {
    const struct rule *const rule = &rules[reading->setting->index];
    const struct span typed = reading->setting->whole;
    char line[512];
    struct text text = text_to_buffer(line, sizeof line);
    ebb_text_put_visibly(&text, typed.start, (size_t)(typed.end - typed.start), SHOWN_BYTES);
    if (rule->name && reading->flaw)
        ebb_text_format(&text, "': %s, and %s takes %s", reading->flaw, rule->name, rule->allowed);
    else if (rule->name)
        ebb_text_format(&text, "': %s takes %s", rule->name, rule->allowed);
    else if ((uint8_t)*typed.start >= 0xfe)
        ebb_text_format(&text, "': this is UTF-16; save the settings as UTF-8");
    else
        for (const struct rule *known = rules; known->name; known++)
            ebb_text_format(&text, "%s%s", known > rules ? ", " : "': the options are ",
                            known->name);
    ebb_text_finish(&text);
    ebb_complain("ignoring '%s", line);
}

/* `store` gets each good setting and the rest of the list, and may still refuse it. */
static bool parse(const char *text, const struct rule *rules, uint64_t (*memory_bytes)(void),
                  bool (*store)(const struct reading *, struct span rest, void *), void *target) {
    bool all_good = true;
    struct span list = span_of(text);
    for (struct setting setting; ebb_settings_next(&list, rules, &setting);) {
        struct reading reading = {.setting = &setting, .memory_bytes = memory_bytes};
        if (!ebb_value_read(&rules[setting.index], &reading) || !store(&reading, list, target)) {
            refuse(rules, &reading);
            all_good = false;
        }
    }
    return all_good;
}

static bool may_have_control(struct span rest) {
    for (struct setting setting; ebb_settings_next(&rest, ebb_rules, &setting);)
        if (setting.index == OPTION_CONTROL)
            return true;
    return option_is_on(OPTION_CONTROL);
}

static bool store_option(const struct reading *reading, struct span rest, void *unused) {
    (void)unused;
    const size_t which = reading->setting->index;
    /* With no file, only the control socket could ask for the samples. */
    if (which == OPTION_PROFILE && reading->value == 1 && !reading->is_path &&
        !may_have_control(rest))
        return false;
    if (paths[which])
        paths[which][reading->is_path ? ebb_value_copy(reading->setting, paths[which]) : 0] = '\0';
    profile_generation += which == OPTION_PROFILE;
    /* Relaxed: each number stands alone, and the paths are guarded by the caller's lock. */
    atomic_store_explicit(&ebb_options[which], reading->value, memory_order_relaxed);
    return true;
}

bool ebb_options_parse(const char *text, uint64_t (*memory_bytes)(void)) {
    return parse(text, ebb_rules, memory_bytes, store_option, NULL);
}

static bool store_heap_option(const struct reading *reading, struct span rest, void *target) {
    (void)rest;
    struct heap_options *const options = target;
    if (reading->setting->index == HEAP_OPTION_LIMIT)
        options->limit = reading->value;
    else
        options->dump = reading->value != OPTION_OFF;
    return true;
}

bool ebb_heap_options_parse(const char *text, uint64_t (*memory_bytes)(void),
                            struct heap_options *options) {
    return parse(text, ebb_heap_rules, memory_bytes, store_heap_option, options);
}

void ebb_options_preview(const char *text, uint64_t (*memory_bytes)(void),
                         void (*see)(const struct reading *reading, void *context), void *context) {
    struct span list = span_of(text);
    for (struct setting setting; ebb_settings_next(&list, ebb_rules, &setting);) {
        struct reading reading = {.setting = &setting, .memory_bytes = memory_bytes};
        if (ebb_value_read(&ebb_rules[setting.index], &reading))
            see(&reading, context);
    }
}

static void put_path(struct text *text, const char *path) {
    const size_t before = text->length;
    ebb_text_format(text, "\"");
    for (; *path && text->length - before < SHOWN_BYTES; path++) {
        if (*path == '"' || *path == '\\')
            ebb_text_format(text, "\\");
        ebb_text_put_visibly(text, path, 1, 1);
    }
    ebb_text_format(text, "%s\"", *path ? "..." : "");
}

void ebb_options_describe(struct text *text) {
    for (enum option which = 0; which < OPTION_COUNT; which++) {
        ebb_text_format(text, "%s%s=", which > 0 ? "," : "", ebb_rules[which].name);
        if (paths[which] && paths[which][0] != '\0')
            put_path(text, paths[which]);
        else
            ebb_value_put(&ebb_rules[which], option(which), text);
    }
}

const char *ebb_option_profile_path(void) {
    return profile_path;
}

const char *ebb_option_control_directory(void) {
    return control_directory;
}

uint64_t ebb_option_profile_generation(void) {
    return profile_generation;
}
