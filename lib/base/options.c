#include "base/options.h"

#include <limits.h>
#include <string.h>

#include "base/bits.h"
#include "base/fault.h"
#include "base/text.h"
#include "base/values.h"

/* Room for any value but a path. */
#define VALUE_BYTES 64
/* How much of a bad setting its message repeats, and of a path the description. */
#define SHOWN_BYTES 120
#define SHOWN_ROOM (SHOWN_BYTES + sizeof "\\xff...")

_Atomic uint64_t ebb_options[OPTION_COUNT] = {
    [OPTION_DECAY] = SECOND,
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
};

static COLD_DATA char profile_path[PATH_MAX];
static char control_directory[MAX_CONTROL_DIRECTORY_BYTES + 1];
static uint64_t profile_generation;

_Static_assert(PATH_MAX == 4096 && MAX_CONTROL_DIRECTORY_BYTES == 75,
               "the messages state these bounds");

static const struct path {
    char *buffer; /* NULL for an option that takes none */
    size_t capacity;
    const char *objection;
} paths[OPTION_COUNT] = {
    [OPTION_CONTROL] = {control_directory, sizeof control_directory,
                        "a directory of at most 75 bytes, since a socket's address is short"},
    [OPTION_PROFILE] = {profile_path, sizeof profile_path, "a file name of at most 4095 bytes"},
};

static struct name name_at(size_t index) {
    return index < OPTION_COUNT ? (struct name){ebb_rules[index].name, paths[index].buffer != NULL}
                                : (struct name){0};
}

static COLD void refuse(const struct setting *setting, struct text *cause) {
    char shown[SHOWN_ROOM];
    struct text text = text_to_buffer(shown, sizeof shown);
    ebb_text_put_visibly(&text, setting->whole.start, span_length(setting->whole), SHOWN_BYTES);
    ebb_text_finish(&text);
    ebb_text_finish(cause);
    ebb_complain("ignoring '%s': %s", shown, cause->buffer);
}

static COLD void explain_name(struct text *cause, struct span name) {
    if (ebb_span_take(&name, "\xff\xfe") || ebb_span_take(&name, "\xfe\xff")) {
        ebb_text_format(cause, "this is UTF-16; save the settings as UTF-8");
        return;
    }
    for (const struct rule *rule = ebb_rules; rule < ebb_rules + OPTION_COUNT; rule++) {
        if (rule->elsewhere && ebb_span_is(name, rule->elsewhere)) {
            ebb_text_format(cause, "that is another allocator's; here %s takes %s", rule->name,
                            rule->allowed);
            return;
        }
    }
    for (size_t i = 0; i < OPTION_COUNT; i++)
        ebb_text_format(cause, "%s%s", i > 0 ? ", " : "the options are ", ebb_rules[i].name);
}

static COLD void explain_value(struct text *cause, const struct reading *reading) {
    const struct rule *const rule = &ebb_rules[reading->setting->index];
    const struct span value = reading->text;
    const char *const point = memchr(value.start, '.', span_length(value));
    const bool is_number = !reading->is_path && is_digit(*value.start);
    if (reading->setting->misquoted)
        ebb_text_format(cause, "quotes must enclose the whole value, and ");
    else if (is_number && memchr(value.start, ',', span_length(value)))
        ebb_text_format(cause, "a comma in a number may group digits or start a fraction, and ");
    else if (is_number && point && value.end - point == sizeof ".000" - 1 &&
             is_digit(value.end[-1]))
        ebb_text_format(cause, "that point may group digits or start a fraction, and ");
    ebb_text_format(cause, "%s takes %s", rule->name,
                    reading->objection ? reading->objection : rule->allowed);
}

static bool store_path(struct reading *reading) {
    const struct path *const path = &paths[reading->setting->index];
    if (!path->buffer)
        return true;
    reading->objection = path->objection;
    if (!reading->is_path)
        path->buffer[0] = '\0';
    else if (!ebb_setting_copy_value(reading->setting, path->buffer, path->capacity))
        return false;
    profile_generation += path->buffer == profile_path;
    return true;
}

static bool names_control(struct setting_list list) {
    for (struct setting setting; ebb_settings_next(&list, &setting);)
        if (setting.index == OPTION_CONTROL)
            return true;
    return false;
}

/* `value` is room for the reading's text. */
static bool read_value(struct reading *reading, const struct setting_list *rest,
                       char value[VALUE_BYTES]) {
    const struct setting *const setting = reading->setting;
    /* A name alone means on. A value too long for the buffer reads as empty, which none takes. */
    memcpy(value, "on", sizeof "on");
    if (setting->has_value && !ebb_setting_copy_value(setting, value, VALUE_BYTES))
        value[0] = '\0';
    reading->text = ebb_span_trim((struct span){value, value + strlen(value)});
    reading->has_control =
        option_is_on(OPTION_CONTROL) || (setting->index == OPTION_PROFILE && names_control(*rest));
    return !setting->misquoted && ebb_rules[setting->index].read(reading);
}

static bool apply(const struct setting *setting, const struct setting_list *rest,
                  uint64_t (*memory_bytes)(void), struct text *cause) {
    if (setting->index == UNKNOWN_NAME) {
        explain_name(cause, setting->name);
        return false;
    }
    char value[VALUE_BYTES];
    struct reading reading = {.setting = setting, .memory_bytes = memory_bytes};
    if (!read_value(&reading, rest, value) || !store_path(&reading)) {
        explain_value(cause, &reading);
        return false;
    }
    /* Relaxed: each number stands alone, and the paths are guarded by the caller's lock. */
    atomic_store_explicit(&ebb_options[setting->index], reading.value, memory_order_relaxed);
    return true;
}

bool ebb_options_parse(const char *text, uint64_t (*memory_bytes)(void)) {
    if (!text)
        return true;
    struct setting_list list = {.rest = {text, text + strlen(text)}, .name_at = name_at};
    struct setting setting;
    bool all_good = true;
    while (ebb_settings_next(&list, &setting)) {
        char buffer[256];
        struct text cause = text_to_buffer(buffer, sizeof buffer);
        if (!apply(&setting, &list, memory_bytes, &cause)) {
            refuse(&setting, &cause);
            all_good = false;
        }
    }
    return all_good;
}

void ebb_options_preview(const char *text, uint64_t (*memory_bytes)(void),
                         void (*see)(const struct reading *reading, void *context), void *context) {
    struct setting_list list = {.rest = {text, text + strlen(text)}, .name_at = name_at};
    for (struct setting setting; ebb_settings_next(&list, &setting);) {
        char value[VALUE_BYTES];
        struct reading reading = {.setting = &setting, .memory_bytes = memory_bytes};
        if (setting.index != UNKNOWN_NAME && read_value(&reading, &list, value))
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
        const uint64_t value = option(which);
        ebb_text_format(text, "%s%s=", which > 0 ? "," : "", ebb_rules[which].name);
        if (value == OPTION_OFF || value == OPTION_AUTO)
            ebb_text_format(text, "%s", value == OPTION_OFF ? "off" : "auto");
        else if (paths[which].buffer && paths[which].buffer[0] != '\0')
            put_path(text, paths[which].buffer);
        else
            ebb_rules[which].put(text, value);
    }
}

const char *ebb_option_profile_path(void) {
    return option_is_on(OPTION_PROFILE) ? profile_path : "";
}

const char *ebb_option_control_directory(void) {
    return option_is_on(OPTION_CONTROL) ? control_directory : "";
}

uint64_t ebb_option_profile_generation(void) {
    return profile_generation;
}
