/* libFuzzer target: no text may crash the parser, garble a message or set a value out of range. */
#include <limits.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#include "base/bits.h"
#include "base/fault.h"
#include "base/options.h"
#include "capture.h"
#include "ebbmalloc.h"

#define REQUIRE(condition) ((condition) ? (void)0 : ebb_die("not so: %s", #condition))

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static uint64_t memory;

static uint64_t memory_bytes(void) {
    return memory;
}

static bool within(enum option which, uint64_t least, uint64_t most) {
    return option(which) >= least && option(which) <= most;
}

static bool off_or_within(enum option which, uint64_t least, uint64_t most) {
    return !option_is_on(which) || within(which, least, most);
}

static void check_ranges(void) {
    REQUIRE(off_or_within(OPTION_DECAY, 0, 24 * 3600 * 1000));
    REQUIRE(option(OPTION_BACKGROUND) == OPTION_AUTO || off_or_within(OPTION_BACKGROUND, 1, 1));
    REQUIRE(off_or_within(OPTION_LIMIT, 4 * MIB, PTRDIFF_MAX));
    REQUIRE(option(OPTION_SOFT_LIMIT) == OPTION_AUTO ||
            off_or_within(OPTION_SOFT_LIMIT, MIB, PTRDIFF_MAX));
    REQUIRE(off_or_within(OPTION_HUGE_PAGES, 1, 1) && off_or_within(OPTION_SANDBOX, 1, 1));
    REQUIRE(option(OPTION_SHARDS) == OPTION_AUTO || within(OPTION_SHARDS, 1, MAX_SHARDS));
    REQUIRE(off_or_within(OPTION_STATS, EBB_STATS_TEXT, EBB_STATS_PROMETHEUS));
    REQUIRE(option_is_on(OPTION_PROFILE) || ebb_option_profile_path()[0] == '\0');
    REQUIRE(strlen(ebb_option_profile_path()) < PATH_MAX);
    REQUIRE(within(OPTION_PROFILE_RATE, 1, GIB << 10));
    REQUIRE(off_or_within(OPTION_PROFILE_INTERVAL, 100, 24 * 3600 * 1000));
    REQUIRE(off_or_within(OPTION_CONTROL, 1, 1) && off_or_within(OPTION_PROFILE_PEAK, 1, 1));
    REQUIRE(off_or_within(OPTION_PROFILE_SIGNAL, 1, (uint64_t)SIGRTMAX));
    REQUIRE(option(OPTION_GUARD) == OPTION_AUTO || off_or_within(OPTION_GUARD, 1, 1000000000));
    REQUIRE(off_or_within(OPTION_FILL, 1, 1));
    REQUIRE(!within(OPTION_PROFILE_SIGNAL, SIGILL, SIGKILL));
}

static void check_description(void) {
    char buffer[OPTIONS_TEXT_BYTES];
    struct text text = text_to_buffer(buffer, sizeof buffer);
    ebb_options_describe(&text);
    REQUIRE(text.length < sizeof buffer);
    for (size_t i = 0; i < text.length; i++)
        REQUIRE(buffer[i] >= ' ' && buffer[i] <= '~');
}

/* Any file name, quoted as ebb-run does it, arrives whole and leaves its neighbours alone. */
static void check_quoting(const char *name) {
    static char text[2 * PATH_MAX + 32];
    if (!strpbrk(name, "/.") || strlen(name) >= PATH_MAX)
        return;
    char *end = stpcpy(text, "shards=1,profile=\"");
    for (const char *at = name; *at; at++) {
        if (*at == '"' || *at == '\\')
            *end++ = '\\';
        *end++ = *at;
    }
    stpcpy(end, "\",shards=7");
    REQUIRE(ebb_options_parse(text, memory_bytes));
    REQUIRE(strcmp(ebb_option_profile_path(), name) == 0 && option(OPTION_SHARDS) == 7);
}

static void check_heap(const char *text) {
    struct heap_options heap = {.limit = OPTION_OFF};
    capture_begin();
    const bool good = ebb_heap_options_parse(text, memory_bytes, &heap);
    const struct complaints seen = capture_end();
    REQUIRE(seen.well_formed && good == (seen.lines == 0));
    REQUIRE(heap.limit == OPTION_OFF || (heap.limit >= 1 && heap.limit <= PTRDIFF_MAX));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static const uint64_t memories[] = {0, MIB, 8 * GIB, UINT64_MAX};
    memory = memories[size % COUNT_OF(memories)];
    char *const text = strndup((const char *)data, size);
    capture_begin();
    const bool good = ebb_options_parse(text, memory_bytes);
    const struct complaints seen = capture_end();
    REQUIRE(seen.well_formed && good == (seen.lines == 0));
    check_ranges();
    check_description();
    check_quoting(text);
    check_heap(text);
    free(text);
    return 0;
}
