/* How heaps appear in reports. */
#include <stdio.h>

#include "heaps.h"

static void require_in(enum ebb_stats_format format, const char *words) {
    if (!strstr(report(format), words))
        FAIL("no %s", words);
}

static size_t count_in(enum ebb_stats_format format, const char *words) {
    size_t count = 0;
    for (const char *at = report(format); (at = strstr(at, words)); at++)
        count++;
    return count;
}

CASE(heaps_of_one_name_are_summed_and_ended_ones_left_out) {
    require_in(EBB_STATS_JSON, "\"heaps\":[]");
    fill(create("twins", "limit=1M"), 10, 64);
    fill(create("twins", "limit=2M"), 20, 64);
    create("mixed", "limit=1M");
    create("mixed", NULL);
    ebb_heap *const gone = create("gone", NULL);
    fill(gone, 100, 64);
    REQUIRE(ebb_heap_destroy(gone));
    require_in(EBB_STATS_JSON,
               "{\"name\":\"twins\",\"instances\":2,\"live_bytes\":1920,\"live_blocks\":30,");
    require_in(EBB_STATS_PROMETHEUS, "\nebbmalloc_heap_live_bytes{heap=\"twins\"} 1920\n");
    require_in(EBB_STATS_PROMETHEUS, "\nebbmalloc_heap_limit_bytes{heap=\"twins\"} 3145728\n");
    require_in(EBB_STATS_PROMETHEUS, "\nebbmalloc_heap_limit_bytes{heap=\"mixed\"} 0\n");
    require_in(EBB_STATS_PROMETHEUS, "\nebbmalloc_heap_instances{heap=\"default\"} 1\n");
    require_in(EBB_STATS_TEXT, " 2         1920           30 ");
    REQUIRE_EQUAL(count_in(EBB_STATS_TEXT, "  twins\n"), 1);
    REQUIRE_EQUAL(count_in(EBB_STATS_TEXT, "  gone\n") + count_in(EBB_STATS_JSON, "\"gone\""), 0);
}

CASE(names_stay_text) {
    /* A name, and how it is spelled in text, JSON and Prometheus. */
    static const char *const names[][4] = {
        {"a\"} 1\\", "  a\"} 1\\\n", "\"a\\\"} 1\\\\\"", "\"a\\\"} 1\\\\\""},
        {"b\nc%s", "  b\\x0ac%s\n", "\"b\\u000ac%s\"", "\"b\\nc%s\""},
        {"d\033[2J", "  d\\x1b[2J\n", "\"d\\u001b[2J\"", "\"d\\\\x1b[2J\""},
        {"d\\x1b[2J", "  d\\x5cx1b[2J\n", "\"d\\\\x1b[2J\"", "\"d\\\\x5cx1b[2J\""},
        {"né😀", "  né😀\n", "\"n\\u00e9\\ud83d\\ude00\"", "\"né😀\""},
        {"g\xff\xc0\x80\xed\xa0\x80\xe2\x82", "  g\?\?\?\?\?\?\?\?\n", "\"g\?\?\?\?\?\?\?\?\"",
         "\"g\?\?\?\?\?\?\?\?\""},
        {"h\xc2\x9b", "  h\\xc2\\x9b\n", "\"h\\u009b\"", "\"h\\\\xc2\\\\x9b\""},
    };
    for (size_t i = 0; i < COUNT_OF(names); i++)
        create(names[i][0], NULL);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        for (enum ebb_stats_format format = 0; format <= EBB_STATS_PROMETHEUS; format++)
            require_in(format, names[i][1 + format]);
}

CASE(a_name_for_each_request_floods_nothing_and_hides_no_large_heap) {
    static const char metric[] = "\nebbmalloc_heap_live_bytes{";
    for (int i = 0; i < 3000; i++) {
        char name[32];
        snprintf(name, sizeof name, "request %d", i);
        fill(create(i ? name : "(others)", NULL), i == 2500 ? 100 : 1, 64);
    }
    REQUIRE_EQUAL(count_in(EBB_STATS_PROMETHEUS, metric), 101);
    REQUIRE_EQUAL(count_in(EBB_STATS_JSON, "\"(others)\""), 1);
    require_in(EBB_STATS_PROMETHEUS, "_live_bytes{heap=\"request 2500\"} 6400\n");
    uint64_t sum = 0;
    for (const char *at = report(EBB_STATS_PROMETHEUS); (at = strstr(at, metric)); at++)
        sum += strtoull(strchr(at, '}') + 1, NULL, 10);
    REQUIRE_EQUAL(sum, current_stats().live_bytes);
}

CASE(names_that_never_repeat_start_a_bounded_number_of_series) {
    size_t series = 0;
    fill(create("steady", NULL), 10, 64);
    for (int scrape = 0; scrape < 60; scrape++) {
        ebb_heap *requests[50];
        for (size_t i = 0; i < COUNT_OF(requests); i++) {
            char name[32];
            snprintf(name, sizeof name, "request %d.%zu", scrape, i);
            fill(requests[i] = create(name, NULL), 1, 64);
        }
        series += count_in(EBB_STATS_PROMETHEUS, "_live_bytes{heap=\"request");
        require_in(EBB_STATS_PROMETHEUS, "_live_bytes{heap=\"steady\"} 640\n");
        REQUIRE_EQUAL(count_in(EBB_STATS_TEXT, "  request "), COUNT_OF(requests));
        for (size_t i = 0; i < COUNT_OF(requests); i++)
            REQUIRE(ebb_heap_destroy(requests[i]));
    }
    REQUIRE(series >= 50 && series <= 1000);
}

static void make_requests(size_t member) {
    while (crew_is_working()) {
        ebb_heap *const heap = create(member ? "one kind" : "another", NULL);
        fill(heap, 100, 64);
        REQUIRE(ebb_heap_destroy(heap));
    }
}

CASE(reports_can_be_made_while_heaps_come_and_go) {
    fill(create("steady", NULL), 10, 64);
    crew_start(3, make_requests);
    for (size_t i = 0; i < 200; i++)
        require_in(EBB_STATS_JSON, "\"steady\",\"instances\":1,\"live_bytes\":640,");
    crew_stop();
}
