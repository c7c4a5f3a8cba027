#include <errno.h>
#include <limits.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

#include "base/bits.h"
#include "base/options.h"
#include "capture.h"
#include "ebbmalloc.h"

#define NBSP "\xc2\xa0"

struct example {
    const char *text;
    enum option which;
    uint64_t value;
};

static uint64_t defaults[OPTION_COUNT];
static uint64_t memory;
static uint32_t memory_queries;

static uint64_t memory_bytes(void) {
    memory_queries++;
    return memory;
}

static int reset(void **state) {
    (void)state;
    for (size_t i = 0; i < OPTION_COUNT; i++)
        ebb_options[i] = defaults[i];
    memory = 1000 * MIB;
    memory_queries = 0;
    return 0;
}

static const char *parse(const char *text, size_t bad_settings) {
    capture_begin();
    errno = EDOM;
    const bool good = ebb_options_parse(text, memory_bytes);
    const int error = errno;
    const struct complaints seen = capture_end();
    if (seen.lines != bad_settings || !seen.well_formed || good != (bad_settings == 0))
        fail_msg("'%s' gave %d and said: %s", text, good, seen.text);
    assert_int_equal(error, EDOM);
    return seen.text;
}

static void expect_values(const struct example *examples, size_t count) {
    for (const struct example *example = examples; example < examples + count; example++) {
        reset(NULL);
        ebb_options[example->which] = 12345;
        parse(example->text, 0);
        if (option(example->which) != example->value)
            fail_msg("'%s' gave %ju", example->text, (uintmax_t)option(example->which));
    }
}

static void expect_refusals(const char *const *texts, size_t count) {
    for (size_t i = 0; i < count; i++) {
        assert_non_null(strstr(parse(texts[i], 1), texts[i]));
        for (enum option which = 0; which < OPTION_COUNT; which++)
            assert_int_equal(option(which), defaults[which]);
    }
}

static void defaults_are_the_documented_ones(void **state) {
    (void)state;
    ebb_options_parse("decay=0,limit=1G,stats=json,shards=1", memory_bytes);
    parse(
        "decay=1s,background=auto,limit=off,soft_limit=auto,huge_pages=on,free_tags=on,shards=auto,"
        "sandbox=off,stats=off,control=off,profile=off,profile_rate=512K,profile_interval=off,"
        "profile_peak=off,profile_signal=off,guard=off,fill=off",
        0);
    for (enum option which = 0; which < OPTION_COUNT; which++)
        assert_int_equal(option(which), defaults[which]);
    assert_int_equal(memory_queries, 0);
}

static void sizes_are_binary_in_every_spelling(void **state) {
    (void)state;
    static const struct example examples[] = {
        {"limit=512M", OPTION_LIMIT, 512 * MIB},
        {"limit=512MiB", OPTION_LIMIT, 512 * MIB},
        {"limit=512Mi", OPTION_LIMIT, 512 * MIB},
        {" LIMIT = 512 mb ", OPTION_LIMIT, 512 * MIB},
        {"limit=\" 512M\"", OPTION_LIMIT, 512 * MIB},
        {"limit=536870912", OPTION_LIMIT, 512 * MIB},
        {"limit=.5G", OPTION_LIMIT, 512 * MIB},
        {"limit=1.5g", OPTION_LIMIT, 1536 * MIB},
        {"limit=0.1T", OPTION_LIMIT, 109951162777},
        {"limit=9223372036854775807", OPTION_LIMIT, PTRDIFF_MAX},
        {"limit=4M", OPTION_LIMIT, 4 * MIB},
        {"limit=80%", OPTION_LIMIT, 800 * MIB},
        {"limit=100%", OPTION_LIMIT, 1000 * MIB},
        {"soft-limit=12.5 %", OPTION_SOFT_LIMIT, 125 * MIB},
        {"soft_limit=None", OPTION_SOFT_LIMIT, OPTION_OFF},
        {"profile_rate=1", OPTION_PROFILE_RATE, 1},
        {"profilerate=64kB", OPTION_PROFILE_RATE, 64 * KIB},
    };
    expect_values(examples, COUNT_OF(examples));
}

static void times_words_and_signals_are_read_as_typed(void **state) {
    (void)state;
    const struct example examples[] = {
        {"decay=250ms", OPTION_DECAY, 250},
        {"decay=2 S", OPTION_DECAY, 2000},
        {"decay=0.25s", OPTION_DECAY, 250},
        {"decay=1.5min", OPTION_DECAY, 90000},
        {"decay=0", OPTION_DECAY, 0},
        {"decay=never", OPTION_DECAY, OPTION_OFF},
        {"background=TRUE", OPTION_BACKGROUND, 1},
        {"background=0", OPTION_BACKGROUND, OPTION_OFF},
        {"Huge-Pages=no", OPTION_HUGE_PAGES, OPTION_OFF},
        {"sandbox=yes", OPTION_SANDBOX, 1},
        {"sandbox", OPTION_SANDBOX, 1},
        {"guard", OPTION_GUARD, OPTION_AUTO},
        {"guard=on", OPTION_GUARD, OPTION_AUTO},
        {"guard=1", OPTION_GUARD, 1},
        {"guard=5_000", OPTION_GUARD, 5000},
        {"guard=0", OPTION_GUARD, OPTION_OFF},
        {"fill=1", OPTION_FILL, 1},
        {"profile_interval=0", OPTION_PROFILE_INTERVAL, OPTION_OFF},
        {"shards=1", OPTION_SHARDS, 1},
        {"shards=128", OPTION_SHARDS, MAX_SHARDS},
        {"stats=on", OPTION_STATS, EBB_STATS_TEXT},
        {"stats=1", OPTION_STATS, EBB_STATS_TEXT},
        {"stats=0", OPTION_STATS, OPTION_OFF},
        {"stats=JSON", OPTION_STATS, EBB_STATS_JSON},
        {"stats=prometheus", OPTION_STATS, EBB_STATS_PROMETHEUS},
        {"profile_signal=USR2", OPTION_PROFILE_SIGNAL, SIGUSR2},
        {"profile_signal=sigusr2", OPTION_PROFILE_SIGNAL, SIGUSR2},
        {"profile_signal=12", OPTION_PROFILE_SIGNAL, 12},
        {"profile_signal=40", OPTION_PROFILE_SIGNAL, 40},
        {"profile_signal=SIGRTMIN+3", OPTION_PROFILE_SIGNAL, (uint64_t)SIGRTMIN + 3},
        {"profile_signal=RTMAX", OPTION_PROFILE_SIGNAL, (uint64_t)SIGRTMAX},
        {"profile_signal=RTMAX-1", OPTION_PROFILE_SIGNAL, (uint64_t)SIGRTMAX - 1},
    };
    expect_values(examples, COUNT_OF(examples));
}

static void lists_may_come_from_any_kind_of_file(void **state) {
    (void)state;
    static const struct example examples[] = {
        {"shards=2,shards=3", OPTION_SHARDS, 3},
        {",, decay=1s ,\tshards=3,", OPTION_SHARDS, 3},
        {"decay=1s\r\nshards=3\r\n", OPTION_SHARDS, 3},
        {"\xef\xbb\xbfshards=3", OPTION_SHARDS, 3},
        {"\"decay=1s,shards=3\"", OPTION_SHARDS, 3},
        {"'shards=3,decay=1s'", OPTION_SHARDS, 3},
    };
    expect_values(examples, COUNT_OF(examples));
    parse("", 0);
    parse(NULL, 0);
}

static void numbers_and_names_may_come_from_other_programs(void **state) {
    (void)state;
    static const struct example examples[] = {
        {"limit:512M", OPTION_LIMIT, 512 * MIB},
        {"limit: 512M", OPTION_LIMIT, 512 * MIB},
        {"limit='512M'", OPTION_LIMIT, 512 * MIB},
        {"limit=1e9", OPTION_LIMIT, 1000000000},
        {"limit=5.36870912e+08", OPTION_LIMIT, 512 * MIB},
        {"limit=536870912.0", OPTION_LIMIT, 512 * MIB},
        {"limit=536_870_912", OPTION_LIMIT, 512 * MIB},
        {"limit" NBSP "=" NBSP "512" NBSP "M" NBSP, OPTION_LIMIT, 512 * MIB},
        {"limit=infinity", OPTION_LIMIT, OPTION_OFF},
        {"decay=-1", OPTION_DECAY, OPTION_OFF},
        {"decay=1m30s", OPTION_DECAY, 90000},
        {"decay=1h 1 min 1.5s", OPTION_DECAY, 3661500},
        {"hugepages=off", OPTION_HUGE_PAGES, OPTION_OFF},
        {"softLimit=1G", OPTION_SOFT_LIMIT, GIB},
        {"profile_interval=5min", OPTION_PROFILE_INTERVAL, 300000},
        {"profile_peak", OPTION_PROFILE_PEAK, 1},
        {"control", OPTION_CONTROL, 1},
        {"control,profile=on", OPTION_PROFILE, 1},
        {"profile=on,control", OPTION_PROFILE, 1},
    };
    expect_values(examples, COUNT_OF(examples));
}

static void settings_are_parted_as_people_part_them(void **state) {
    (void)state;
    static const char *const texts[] = {
        "profile=h.pb;stats;limit=1G",
        "profile=h.pb; stats; limit=1 G;",
        "profile=h.pb stats limit=1G",
        "limit=1 G stats=on profile=h.pb",
        "limit:1G,stats:true,profile:h.pb",
        "profile=h.pb" NBSP ",stats," NBSP "limit=1G",
        "profile=h.pb\xa0\nstats\nlimit=1G",
        "profile=h.pb # for the leak, stats=off\nstats #too\n# limit=2G,limit=3G\nlimit=1G#all",
        "\"profile=h.pb\",\"stats=text\",\"limit=1G\"",
        "'profile=h.pb' 'stats' 'limit=1G'",
        "\"stats,profile=\"h.pb\",limit=1G\"",
        "\"stats,profile=h.pb\",limit=1G",
        "profile='h.pb' stats limit=\"1G\" # quoted",
        "profile=\xe2\x80\x9ch.pb\xe2\x80\x9d,stats,limit=1G",
    };
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        reset(NULL);
        parse(texts[i], 0);
        if (strcmp(ebb_option_profile_path(), "h.pb") != 0 || option(OPTION_LIMIT) != GIB ||
            option(OPTION_STATS) != EBB_STATS_TEXT)
            fail_msg("'%s' was misread, with the file '%s'", texts[i], ebb_option_profile_path());
    }
}

static void most_file_names_need_no_quotes(void **state) {
    (void)state;
    static const char *const names[] = {
        "12:30.pb", "it's.pb", "stats.pb", "./voil\xc3\xa0", "./limit", "heap/%p",
    };
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        char text[64];
        snprintf(text, sizeof text, "profile=%s,shards=2", names[i]);
        parse(text, 0);
        assert_string_equal(ebb_option_profile_path(), names[i]);
    }
}

static void a_heap_has_options_of_its_own(void **state) {
    (void)state;
    struct heap_options heap = {.limit = OPTION_OFF, .dump = true};
    assert_true(ebb_heap_options_parse(NULL, memory_bytes, &heap));
    assert_true(ebb_heap_options_parse("Limit: 1", memory_bytes, &heap));
    assert_true(heap.limit == 1 && heap.dump);
    assert_true(ebb_heap_options_parse("limit=10% dump=off", memory_bytes, &heap));
    assert_true(heap.limit == 100 * MIB && !heap.dump);
    capture_begin();
    const bool good = ebb_heap_options_parse("limit=0,decay=0,dump", memory_bytes, &heap);
    const struct complaints seen = capture_end();
    assert_true(!good && seen.lines == 2 && heap.limit == 100 * MIB && heap.dump);
    assert_non_null(strstr(seen.text, "'limit=0': limit takes a size from 1"));
    assert_non_null(strstr(seen.text, "'decay=0': the options are limit, dump\n"));
    assert_true(ebb_heap_options_parse("limit=off", memory_bytes, &heap));
    assert_true(heap.limit == OPTION_OFF && heap.dump);
    for (enum option which = 0; which < OPTION_COUNT; which++)
        assert_int_equal(option(which), defaults[which]);
}

static void a_refusal_names_its_cause(void **state) {
    (void)state;
    assert_non_null(strstr(parse("limit=1,5G", 1), "a comma in a number"));
    assert_non_null(strstr(parse("profile_rate=1.024", 1), "that point may group digits"));
    assert_non_null(strstr(parse("control=of", 1), "a path needs a / or a ."));
    assert_non_null(strstr(parse("profile=flase,decay=1.5s", 1), "a path needs a / or a ."));
    assert_non_null(strstr(parse("profile=/tmp/my heap.pb", 1), "needs quotes"));
    assert_non_null(strstr(parse("profile=/tmp/a#b.pb", 1), "needs quotes"));
    assert_non_null(strstr(parse("profile=\"a.pb", 1), "quotes must enclose"));
    assert_non_null(strstr(parse("background off", 1), "a value follows ="));
    assert_non_null(strstr(parse("shards=2 colour=red", 1), "'colour=red'"));
    assert_non_null(strstr(parse("\xff\xfelimit=1G", 1), "UTF-16"));
    char text[128];
    snprintf(text, sizeof text, "control=/%0*d", MAX_CONTROL_DIRECTORY_BYTES, 0);
    assert_non_null(strstr(parse(text, 1), "at most 75 bytes"));
}

static void the_description_reads_back_as_the_same_settings(void **state) {
    (void)state;
    static const char typed[] =
        "decay=250ms,background=on,limit=1536M,soft_limit=5000001,huge_pages=off,free_tags=off,"
        "shards=3,sandbox=off,stats=json,control=\"/run/a\",profile=\"a.,\\\"b\",profile_rate=1T,"
        "profile_interval=90s,profile_peak=on,profile_signal=12,guard=on,fill=on";
    char buffer[OPTIONS_TEXT_BYTES];
    struct text text = text_to_buffer(buffer, sizeof buffer);
    parse(typed, 0);
    ebb_options_describe(&text);
    ebb_text_finish(&text);
    assert_string_equal(buffer, typed);
    parse("control=on", 0);
    assert_string_equal(ebb_option_control_directory(), "");
}

static void what_is_ambiguous_is_refused(void **state) {
    (void)state;
    static const char *const texts[] = {
        "decay=5",
        "decay=1,5s",
        "decay=on",
        "limit=1,5G",
        "limit=1, 5G",
        "shards=1,024",
        "limit=8388608,000",
        "limit=8388608.000",
        "limit=512",
        "limit=0",
        "soft_limit=0",
        "soft_limit=0.8",
        "decay=30s1m",
        "decay=1m30",
        "limit=1G512M",
        "limit=1G 2G",
        "soft limit=1G",
        "limit 1G",
        "=1G",
        "profile=\"heap\"",
        "profile=a.b=c",
        "background maybe",
        "limit=",
        "profile=on",
        "profile",
        "profile=",
        "profile every 5s",
        "control=",
        "profile='a b",
        "profile=heap.1,2",
        "profile=\"a",
        "profile=\"a\"b",
    };
    expect_refusals(texts, COUNT_OF(texts));
}

static void what_is_out_of_range_is_refused(void **state) {
    (void)state;
    static const char *const texts[] = {
        "limit=4095K",
        "limit=-1G",
        "limit=101%",
        "limit=0%",
        "limit=0.1%",
        "limit=16777217T",
        "limit=1e99",
        "limit=1e",
        "shards=15e-1",
        "profile_interval=99ms",
        "profile_interval=10",
        "limit=auto",
        "limit=18446744073709551615",
        "decay=25h",
        "shards=0",
        "limit=18446744074709551616",
        "shards=129",
        "guard=2e9",
        "guard=auto",
        "fill=2",
        "shards=2.5",
        "stats=xml",
        "profile_rate=0",
        "profile_rate=off",
        "profile_signal=KILL",
        "profile_signal=9",
        "profile_signal=SEGV",
        "profile_signal=TERM",
        "profile_signal=32",
        "profile_signal=65",
        "profile_signal=RTMIN+99",
        "profile_signal=STOP",
        "huge_pages=auto",
        "profile_signal=RTMIN-1",
    };
    expect_refusals(texts, COUNT_OF(texts));
}

static void a_bad_setting_says_what_is_allowed_and_the_rest_apply(void **state) {
    (void)state;
    const char *const said = parse("shards=2,colour=red,limit=1G,limit=lots,decay=3s", 2);
    assert_non_null(strstr(said, "'colour=red': the options are decay, background, limit"));
    assert_non_null(strstr(said, "guard, fill\n"));
    assert_non_null(strstr(said, "'limit=lots': limit takes a size"));
    assert_int_equal(option(OPTION_SHARDS), 2);
    assert_int_equal(option(OPTION_LIMIT), GIB);
    assert_int_equal(option(OPTION_DECAY), 3000);
    assert_non_null(strstr(parse("limit=\"1\n\xc2\xa0X\"", 1), "1\\x0a\\xc2\\xa0X"));
}

static void a_share_of_unknown_memory_is_refused(void **state) {
    (void)state;
    memory = 0;
    assert_non_null(strstr(parse("limit=80%", 1), "unknown"));
    assert_false(option_is_on(OPTION_LIMIT));
}

static void file_names_arrive_whole(void **state) {
    (void)state;
    parse("PROFILE = /Tmp/Heap-%p.PB ,shards=2", 0);
    assert_string_equal(ebb_option_profile_path(), "/Tmp/Heap-%p.PB");
    parse("profile=\" a.;#,b=\\\"c\\\\ \",shards=3", 0);
    assert_string_equal(ebb_option_profile_path(), " a.;#,b=\"c\\ ");
    assert_int_equal(option(OPTION_SHARDS), 3);
    parse("profile=./a\\b", 0);
    assert_string_equal(ebb_option_profile_path(), "./a\\b");
    parse("profile='a\\ b.pb'", 0);
    assert_string_equal(ebb_option_profile_path(), "a\\ b.pb");
    parse("profile=off", 0);
    assert_false(option_is_on(OPTION_PROFILE));
}

static void a_name_that_is_too_long_leaves_the_old_one(void **state) {
    (void)state;
    char text[2 * PATH_MAX];
    snprintf(text, sizeof text, "profile=/%0*d", PATH_MAX - 2, 7);
    parse(text, 0);
    snprintf(text, sizeof text, "profile=/%0*d", PATH_MAX - 1, 8);
    assert_in_range(strlen(parse(text, 1)), 1, 300);
    assert_string_equal(ebb_option_profile_path() + PATH_MAX - 2, "7");
}

int main(void) {
    for (enum option which = 0; which < OPTION_COUNT; which++)
        defaults[which] = option(which);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(defaults_are_the_documented_ones, reset),
        cmocka_unit_test_setup(sizes_are_binary_in_every_spelling, reset),
        cmocka_unit_test_setup(times_words_and_signals_are_read_as_typed, reset),
        cmocka_unit_test_setup(lists_may_come_from_any_kind_of_file, reset),
        cmocka_unit_test_setup(numbers_and_names_may_come_from_other_programs, reset),
        cmocka_unit_test_setup(settings_are_parted_as_people_part_them, reset),
        cmocka_unit_test_setup(most_file_names_need_no_quotes, reset),
        cmocka_unit_test_setup(a_heap_has_options_of_its_own, reset),
        cmocka_unit_test_setup(a_refusal_names_its_cause, reset),
        cmocka_unit_test_setup(the_description_reads_back_as_the_same_settings, reset),
        cmocka_unit_test_setup(what_is_ambiguous_is_refused, reset),
        cmocka_unit_test_setup(what_is_out_of_range_is_refused, reset),
        cmocka_unit_test_setup(a_bad_setting_says_what_is_allowed_and_the_rest_apply, reset),
        cmocka_unit_test_setup(a_share_of_unknown_memory_is_refused, reset),
        cmocka_unit_test_setup(file_names_arrive_whole, reset),
        cmocka_unit_test_setup(a_name_that_is_too_long_leaves_the_old_one, reset),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
