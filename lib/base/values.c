#include "base/values.h"

#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <string.h>

#include "base/bits.h"
#include "ebbmalloc.h"

/* Times are in milliseconds. None is over a day, which keeps their sums far from overflow. */
enum { SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR };

static const char on[] = "on|true|yes|1", off[] = "off|false|no|none|never|0";
static const char endless[] = "off|false|no|none|never|unlimited|infinity|max|-1";

static const struct word switches[] = {{on, 1}, {off, OPTION_OFF}, {0}};
static const struct word modes[] = {{on, 1}, {off, OPTION_OFF}, {"auto", OPTION_AUTO}, {0}};
static const struct word tags[] = {{on, 1}, {off, OPTION_OFF}, {"strict", OPTION_STRICT}, {0}};
static const struct word guards[] = {{"on|true|yes", OPTION_AUTO}, {off, OPTION_OFF}, {0}};
static const struct word only_off[] = {{off, OPTION_OFF}, {0}};
static const struct word automatic[] = {{"auto", OPTION_AUTO}, {0}};
static const struct word limits[] = {{endless, OPTION_OFF}, {0}};
static const struct word soft_limits[] = {{endless, OPTION_OFF}, {"auto", OPTION_AUTO}, {0}};
static const struct word periods[] = {{endless, OPTION_OFF}, {off, OPTION_OFF}, {0}};
static const struct word formats[] = {
    {"text", EBB_STATS_TEXT}, {"json", EBB_STATS_JSON}, {"prometheus", EBB_STATS_PROMETHEUS},
    {on, EBB_STATS_TEXT},     {off, OPTION_OFF},        {0}};
/* The others cannot be caught, report a fault, or end, stop and resume the process. */
static const struct word signals[] = {
    {"usr1", SIGUSR1},
    {"usr2", SIGUSR2},
    {"hup", SIGHUP},
    {"quit", SIGQUIT},
    {"alrm", SIGALRM},
    {"vtalrm", SIGVTALRM},
    {"prof", SIGPROF},
    {"winch", SIGWINCH},
    {"urg", SIGURG},
    {"pwr", SIGPWR},
    {0},
};

static const struct word counts[] = {{"", 1}, {0}};
static const struct word sizes[] = {
    {"|b|bytes", 1},      {"K|kb|ki|kib", KIB},       {"M|mb|mi|mib", MIB},
    {"G|gb|gi|gib", GIB}, {"T|tb|ti|tib", GIB << 10}, {0},
};
static const struct word times[] = {{"ms|msec", 1},
                                    {"s|sec|second|seconds", SECOND},
                                    {"m|min|minute|minutes", MINUTE},
                                    {"h|hr|hour|hours", HOUR},
                                    {0}};

_Static_assert(MAX_SHARDS == 128 && MAX_CONTROL_DIRECTORY_BYTES == 75 && PATH_MAX == 4096,
               "the messages state these bounds");

const struct rule ebb_rules[OPTION_COUNT + 1] = {
    [OPTION_DECAY] = {"decay", "a time with its unit, such as 250ms or 2s, up to 24h; 0; or off",
                      limits, times, .most = DAY},
    [OPTION_BACKGROUND] = {"background", "auto, on or off", .words = modes},
    /* The heap's own tables and one chunk for each common class need about this much. */
    [OPTION_LIMIT] = {"limit",
                      "a size of at least 4M, such as 512M or 1.5G; a share such as 80%; or off",
                      limits, sizes, 4 * MIB, .most = PTRDIFF_MAX},
    /* Anything lower is most likely a number that lacks its unit. */
    [OPTION_SOFT_LIMIT] = {"soft_limit", "a size of at least 1M; a share such as 80%; auto; or off",
                           soft_limits, sizes, MIB, .most = PTRDIFF_MAX},
    [OPTION_HUGE_PAGES] = {"huge_pages", "on or off", .words = switches},
    [OPTION_FREE_TAGS] = {"free_tags", "on, strict or off", .words = tags},
    [OPTION_SHARDS] = {"shards", "a number from 1 to 128, or auto", automatic, counts, 1,
                       .most = MAX_SHARDS},
    [OPTION_SANDBOX] = {"sandbox", "on or off", .words = switches},
    [OPTION_STATS] = {"stats", "text, json, prometheus or off", .words = formats},
    [OPTION_CONTROL] = {"control", "on, off, or a directory of at most 75 bytes", switches,
                        .path_bytes = MAX_CONTROL_DIRECTORY_BYTES},
    [OPTION_PROFILE] = {"profile", "a file name of at most 4095 bytes; off; or on, with control=on",
                        switches, .path_bytes = PATH_MAX - 1},
    [OPTION_PROFILE_RATE] = {"profile_rate", "a size from 1 to 1T, such as 512K", NULL, sizes, 1,
                             .most = GIB << 10},
    /* A profile takes milliseconds to write. */
    [OPTION_PROFILE_INTERVAL] = {"profile_interval",
                                 "a time with its unit, from 100ms to 24h; or off", periods, times,
                                 100, .most = DAY},
    [OPTION_PROFILE_PEAK] = {"profile_peak", "on or off", .words = switches},
    [OPTION_PROFILE_SIGNAL] = {"profile_signal",
                               "USR1, USR2, HUP, QUIT, ALRM, VTALRM, PROF, WINCH, URG, PWR, "
                               "RTMIN+n, the number of one of these, or off",
                               only_off, counts, .most = NSIG},
    [OPTION_GUARD] = {"guard", "on, off, or a number from 1 to 1e9", guards, counts, 1,
                      .most = 1000000000},
    [OPTION_FILL] = {"fill", "on or off", .words = switches},
};

const struct rule ebb_heap_rules[HEAP_OPTION_COUNT + 1] = {
    [HEAP_OPTION_LIMIT] = {"limit", "a size from 1, such as 64M; a share such as 10%; or off",
                           limits, sizes, 1, .most = PTRDIFF_MAX},
    [HEAP_OPTION_DUMP] = {"dump", "on or off", .words = switches},
};

static bool find_word(struct span text, const struct word *word, uint64_t *value) {
    while (word && word->spellings && !ebb_span_is(text, word->spellings))
        word++;
    *value = word ? word->value : 0;
    return word && word->spellings;
}

/* Appends digits such as 1_000 to the number, and returns how many there were. */
static int take_digits(struct span *text, long double *number) {
    int count = 0;
    for (; is_at_digit(*text); count++) {
        *number = *number * 10 + (*text->start++ - '0');
        text->start +=
            *text->start == '_' && is_at_digit((struct span){text->start + 1, text->end});
    }
    return count;
}

/* Takes a number such as 2, 1.5 or 1e9 and its unit, and adds their product to `sum`. Returns the
 * unit's worth, or 0. These are exact to 2^64; strtold would follow the locale. */
static uint64_t take_term(struct span *text, const struct rule *rule, struct reading *reading,
                          long double *sum) {
    long double digits = 0, exponent = 0, divisor = 1;
    const int whole = take_digits(text, &digits);
    const int decimals = ebb_span_take(text, ".") ? take_digits(text, &digits) : 0;
    const bool has_exponent = ebb_span_take(text, "e|e+");
    if (whole + decimals == 0 || (has_exponent && !take_digits(text, &exponent)) || exponent > 20)
        return 0;
    for (int power = (int)exponent - decimals; power != 0; power += power < 0 ? 1 : -1)
        *(power < 0 ? &divisor : &digits) *= 10;
    ebb_span_take_blanks(text);
    struct span unit = {text->start, text->start};
    while (text->start < text->end && !is_at_digit(*text) && !ebb_span_take_blanks(text))
        unit.end = ++text->start;
    uint64_t worth = 0;
    const bool is_bare = unit.start == unit.end;
    if (is_bare ? decimals == 3 && !has_exponent : *unit.start == ',') {
        reading->flaw = is_bare ? "that point may group digits or start a fraction"
                                : "a comma in a number may group digits or start a fraction";
    } else if (rule->most == PTRDIFF_MAX && digits <= 100 * divisor && ebb_span_is(unit, "%")) {
        worth = reading->memory_bytes();
        reading->flaw = worth ? NULL : "the amount of memory is unknown here";
        divisor *= 100;
    } else if (!find_word(unit, rule->units, &worth) && digits == 0) {
        worth = is_bare; /* no time at all needs no unit */
    }
    *sum += digits * worth / divisor;
    return is_bare && *sum < 0x1p64 && *sum > (uint64_t)*sum ? 0 : worth;
}

static bool read_number(struct span text, const struct rule *rule, struct reading *reading) {
    long double sum = 0;
    uint64_t worth = take_term(&text, rule, reading, &sum);
    /* A time may go on in falling units, as 1m30s does. */
    for (uint64_t last = worth; worth && rule->units == times && is_at_digit(text); last = worth) {
        worth = take_term(&text, rule, reading, &sum);
        worth = worth < last ? worth : 0;
    }
    if (!worth || text.start < text.end || !(sum >= rule->least && sum <= rule->most))
        return false;
    reading->value = (uint64_t)sum;
    return true;
}

static bool read_signal(struct span text, const struct rule *rule, struct reading *reading) {
    const uint64_t first = (uint64_t)SIGRTMIN, last = (uint64_t)SIGRTMAX;
    ebb_span_take(&text, "sig");
    if (find_word(text, (const struct word[]){{"rtmin", first}, {"rtmax", last}, {0}},
                  &reading->value) ||
        find_word(text, signals, &reading->value))
        return true;
    const bool up = ebb_span_take(&text, "rtmin+"), down = !up && ebb_span_take(&text, "rtmax-");
    if (!read_number(text, rule, reading))
        return false;
    for (const struct word *spare = signals; !up && !down && spare->spellings; spare++)
        if (reading->value == spare->value)
            return true;
    reading->value = up ? first + reading->value : down ? last - reading->value : reading->value;
    return reading->value >= first && reading->value <= last;
}

size_t ebb_value_copy(const struct setting *setting, char *buffer) {
    size_t length = 0;
    for (const char *at = setting->value.start; at < setting->value.end; at++, length++) {
        at += setting->quote == '"' && *at == '\\';
        if (buffer)
            buffer[length] = *at;
    }
    return length;
}

/* Without a slash or a point, `control=of` would open a socket. */
static bool read_path(const struct rule *rule, struct reading *reading) {
    const struct setting *const setting = reading->setting;
    if (setting->needs_quotes && !setting->quote)
        reading->flaw = "a path with a space, a comma, =, ; or # needs quotes";
    else if (setting->value.start + strcspn(setting->value.start, "/.") >= setting->value.end)
        reading->flaw = "a path needs a / or a ., as in ./name";
    reading->value = 1;
    reading->is_path = true;
    return !reading->flaw && ebb_value_copy(setting, NULL) <= rule->path_bytes;
}

bool ebb_value_read(const struct rule *rule, struct reading *reading) {
    struct span text = reading->setting->value;
    ebb_span_take_blanks(&text);
    reading->flaw = reading->setting->flaw;
    if (reading->flaw || find_word(text, rule->words, &reading->value))
        return !reading->flaw;
    if (rule == &ebb_rules[OPTION_PROFILE_SIGNAL])
        return read_signal(text, rule, reading);
    return rule->path_bytes ? read_path(rule, reading)
                            : rule->units && read_number(text, rule, reading);
}

void ebb_value_put(const struct rule *rule, uint64_t value, struct text *text) {
    const struct word *word = rule->words;
    while (word && word->spellings && word->value != value)
        word++;
    if (!word || !word->spellings) {
        for (word = rule->units; value > 0 && word[1].spellings && value % word[1].value == 0;)
            word++;
        ebb_text_format(text, "%" PRIu64, value / word->value);
    }
    ebb_text_put(text, word->spellings, strcspn(word->spellings, "|"));
}
