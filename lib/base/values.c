#include "base/values.h"

#include <inttypes.h>
#include <signal.h>
#include <string.h>

#include "base/bits.h"
#include "ebbmalloc.h"

#define MINUTE (60 * SECOND)
#define HOUR (60 * MINUTE)
#define TIB ((uint64_t)GIB << 10)

/* Longer than this is `never`, and the bound keeps sums of times far from overflow. */
#define MAX_TIME (24 * HOUR)
/* A profile takes milliseconds to write. */
#define MIN_PROFILE_INTERVAL 100
/* The heap's own tables and one chunk for each common class need about this much. */
#define MIN_LIMIT (4 * MIB)
/* Anything lower is most likely a number that lacks its unit. */
#define MIN_SOFT_LIMIT MIB
#define MAX_PROFILE_RATE TIB
/* Percentages are read in millionths of the whole. */
#define WHOLE_SHARE ((uint64_t)1000000)

#define ON_WORDS "on|true|yes|1|enable|enabled"
#define OFF_WORDS "off|false|no|none|never|disable|disabled"
#define ENDLESS_WORDS OFF_WORDS "|unlimited|max|inf|infinite|infinity|forever|-1"

static const struct unit no_unit[] = {{"", 1}, {0}};
static const struct unit share_units[] = {{"%", WHOLE_SHARE / 100}, {0}};
static const struct unit size_units[] = {
    {"|b|byte|bytes", 1}, {"k|kb|ki|kib", KIB}, {"m|mb|mi|mib", MIB},
    {"g|gb|gi|gib", GIB}, {"t|tb|ti|tib", TIB}, {0},
};
static const struct unit time_units[] = {
    {"ms|msec|millisecond|milliseconds", 1},
    {"s|sec|secs|second|seconds", SECOND},
    {"m|min|mins|minute|minutes", MINUTE},
    {"h|hr|hrs|hour|hours", HOUR},
    {"d|day", 24 * HOUR},
    {0},
};

/* The others cannot be caught, report a fault, or end, stop and resume the process. */
static const struct {
    char name[8];
    uint8_t number;
} spare_signals[] = {
    {"usr1", SIGUSR1}, {"usr2", SIGUSR2},     {"hup", SIGHUP},   {"quit", SIGQUIT},
    {"alrm", SIGALRM}, {"vtalrm", SIGVTALRM}, {"prof", SIGPROF}, {"winch", SIGWINCH},
    {"urg", SIGURG},   {"pwr", SIGPWR},
};

static bool read_word(struct reading *reading, const char *words, uint64_t value) {
    reading->value = value;
    return ebb_span_is(reading->text, words);
}

static bool read_number(struct reading *reading, const struct unit *units, uint64_t least,
                        uint64_t most) {
    return ebb_span_quantity(reading->text, units, &reading->value) && reading->value >= least &&
           reading->value <= most;
}

static bool read_auto(struct reading *reading) {
    return read_word(reading, "auto", OPTION_AUTO);
}

static bool read_switch(struct reading *reading) {
    return read_word(reading, ON_WORDS, 1) || read_word(reading, OFF_WORDS "|0", OPTION_OFF);
}

static bool read_tags(struct reading *reading) {
    return read_word(reading, "strict", OPTION_STRICT) || read_switch(reading);
}

static bool read_memory(struct reading *reading, uint64_t least) {
    if (read_word(reading, ENDLESS_WORDS, OPTION_OFF))
        return true;
    if (!read_number(reading, share_units, 1, WHOLE_SHARE))
        return read_number(reading, size_units, least, PTRDIFF_MAX);
    const uint64_t memory = min_size(reading->memory_bytes(), PTRDIFF_MAX);
    const uint64_t share = reading->value;
    if (memory == 0)
        reading->objection = "a size such as 512M here, since the amount of memory is unknown";
    reading->value = memory / WHOLE_SHARE * share + memory % WHOLE_SHARE * share / WHOLE_SHARE;
    return reading->value >= least;
}

static bool read_time(struct reading *reading, uint64_t least) {
    return read_word(reading, ENDLESS_WORDS, OPTION_OFF) ||
           (ebb_span_sum(reading->text, time_units, &reading->value) && reading->value >= least &&
            reading->value <= MAX_TIME);
}

static bool read_decay(struct reading *reading) {
    return read_number(reading, no_unit, 0, 0) || read_time(reading, 0);
}

static bool read_background(struct reading *reading) {
    return read_auto(reading) || read_switch(reading);
}

static bool read_limit(struct reading *reading) {
    return read_memory(reading, MIN_LIMIT);
}

static bool read_soft_limit(struct reading *reading) {
    return read_auto(reading) || read_memory(reading, MIN_SOFT_LIMIT);
}

static bool read_shards(struct reading *reading) {
    return read_auto(reading) || read_number(reading, no_unit, 1, MAX_SHARDS);
}

static bool read_stats(struct reading *reading) {
    return read_word(reading, "text|" ON_WORDS, EBB_STATS_TEXT) ||
           read_word(reading, "json", EBB_STATS_JSON) ||
           read_word(reading, "prometheus", EBB_STATS_PROMETHEUS) ||
           read_word(reading, OFF_WORDS "|0", OPTION_OFF);
}

/* Without quotes, a comma or an equals sign more likely shows a slip than such a name. */
static bool read_path(struct reading *reading) {
    const struct setting *const setting = reading->setting;
    const size_t length = span_length(setting->value);
    reading->value = 1;
    reading->is_path = true;
    return length > 0 && setting->has_sign &&
           (setting->quoted || (!memchr(setting->value.start, '=', length) &&
                                !memchr(setting->value.start, ',', length)));
}

static bool read_control(struct reading *reading) {
    return (!reading->setting->quoted && read_switch(reading)) || read_path(reading);
}

static bool read_profile(struct reading *reading) {
    /* With no file, only the control socket could ask for the samples. */
    if (!reading->setting->quoted && read_switch(reading))
        return reading->value == OPTION_OFF || reading->has_control;
    return read_path(reading);
}

static bool read_profile_interval(struct reading *reading) {
    return read_word(reading, "0", OPTION_OFF) || read_time(reading, MIN_PROFILE_INTERVAL);
}

static bool read_profile_rate(struct reading *reading) {
    return read_number(reading, size_units, 1, MAX_PROFILE_RATE);
}

static bool read_profile_signal(struct reading *reading) {
    const uint64_t first = (uint64_t)SIGRTMIN;
    const uint64_t last = (uint64_t)SIGRTMAX;
    if (read_word(reading, OFF_WORDS "|0", OPTION_OFF) ||
        read_number(reading, no_unit, first, last))
        return true;
    struct span name = reading->text;
    ebb_span_take(&name, "sig");
    for (size_t i = 0; i < COUNT_OF(spare_signals); i++) {
        const uint64_t number = spare_signals[i].number;
        if (ebb_span_is(name, spare_signals[i].name) ||
            read_number(reading, no_unit, number, number)) {
            reading->value = number;
            return true;
        }
    }
    const bool upwards = ebb_span_take(&name, "rtmin");
    if (!upwards && !ebb_span_take(&name, "rtmax"))
        return false;
    uint64_t steps = 0;
    if (span_length(name) > 0 &&
        !(ebb_span_take(&name, upwards ? "+" : "-") && ebb_span_quantity(name, no_unit, &steps)))
        return false;
    reading->value = upwards ? first + steps : last - steps;
    return steps <= last - first;
}

static void put_switch(struct text *text, uint64_t value) {
    ebb_text_format(text, "%s", value == OPTION_STRICT ? "strict" : "on");
}

static void put_number(struct text *text, uint64_t value) {
    ebb_text_format(text, "%" PRIu64, value);
}

static void put_size(struct text *text, uint64_t bytes) {
    static const char *const units[] = {"", "K", "M", "G", "T"};
    size_t unit = 0;
    for (; bytes % KIB == 0 && unit + 1 < COUNT_OF(units); unit++)
        bytes /= KIB;
    ebb_text_format(text, "%" PRIu64 "%s", bytes, units[unit]);
}

static void put_time(struct text *text, uint64_t milliseconds) {
    if (milliseconds % SECOND == 0)
        ebb_text_format(text, "%" PRIu64 "s", milliseconds / SECOND);
    else
        ebb_text_format(text, "%" PRIu64 "ms", milliseconds);
}

static void put_format(struct text *text, uint64_t format) {
    static const char *const names[] = {[EBB_STATS_TEXT] = "text",
                                        [EBB_STATS_JSON] = "json",
                                        [EBB_STATS_PROMETHEUS] = "prometheus"};
    ebb_text_format(text, "%s", names[format]);
}

_Static_assert(MAX_SHARDS == 128, "a message states this bound");

const struct rule ebb_rules[OPTION_COUNT] = {
    [OPTION_DECAY] = {"decay", read_decay, put_time,
                      "a time with its unit, such as 250ms or 2s, up to 24h; 0; or off",
                      "dirty_decay_ms|muzzy_decay_ms|purge_delay|mimalloc_purge_delay"},
    [OPTION_BACKGROUND] = {"background", read_background, put_switch, "auto, on or off",
                           "background_thread"},
    [OPTION_LIMIT] = {"limit", read_limit, put_size,
                      "a size of at least 4M, such as 512M or 1.5G; a share such as 80%; or off",
                      NULL},
    [OPTION_SOFT_LIMIT] = {"soft_limit", read_soft_limit, put_size,
                           "a size of at least 1M, such as 512M or 1.5G; a share such as 80%; "
                           "auto; or off",
                           NULL},
    [OPTION_HUGE_PAGES] = {"huge_pages", read_switch, put_switch, "on or off", "thp"},
    [OPTION_FREE_TAGS] = {"free_tags", read_tags, put_switch, "on, strict or off", NULL},
    [OPTION_SHARDS] = {"shards", read_shards, put_number, "a number from 1 to 128, or auto",
                       "narenas|arena_max"},
    [OPTION_SANDBOX] = {"sandbox", read_switch, put_switch, "on or off", NULL},
    [OPTION_STATS] = {"stats", read_stats, put_format, "text, json, prometheus or off",
                      "stats_print|show_stats|mimalloc_show_stats"},
    [OPTION_CONTROL] = {"control", read_control, put_switch,
                        "on; off; or = and a directory, in quotes if it holds a comma or =", NULL},
    [OPTION_PROFILE] =
        {"profile", read_profile, put_switch,
         "= and a file name, in quotes if it holds a comma or =; off; or on, with control=on",
         "prof|prof_prefix|prof_final|prof_active"},
    [OPTION_PROFILE_RATE] = {"profile_rate", read_profile_rate, put_size,
                             "a size from 1 to 1T, such as 512K", "lg_prof_sample"},
    [OPTION_PROFILE_INTERVAL] = {"profile_interval", read_profile_interval, put_time,
                                 "a time with its unit, from 100ms to 24h; or off",
                                 "lg_prof_interval"},
    [OPTION_PROFILE_PEAK] = {"profile_peak", read_switch, put_switch, "on or off", "prof_gdump"},
    [OPTION_PROFILE_SIGNAL] = {"profile_signal", read_profile_signal, put_number,
                               "USR1, USR2, HUP, QUIT, ALRM, VTALRM, PROF, WINCH, URG, PWR, "
                               "RTMIN+n, the number of one of these, or off",
                               NULL},
};
