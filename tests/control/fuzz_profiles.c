/* libFuzzer target: no bytes may crash the reader of profiles or the naming of functions. */
#define ZLIB_CONST
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#include "base/fault.h"
#include "names.h"
#include "pprof.h"
#include "stacks.h"

#define REQUIRE(condition) ((condition) ? (void)0 : ebb_die("not so: %s", #condition))

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* What makes a message a heap profile, and a mapping, a function and a location to refer to. */
static const char opening[] = "\x32\x00\x32\x0binuse_space\x0a\x02\x08\x01"
                              "\x1a\x04\x08\x01\x28\x01\x2a\x04\x08\x01\x10\x01"
                              "\x22\x08\x08\x01\x10\x01\x22\x02\x08\x01";

/* Returns whether they are a profile. */
static bool check(const uint8_t *bytes, size_t count) {
    struct profile profile;
    struct table strings = {0};
    const bool good = !profile_read(&profile, &strings, bytes, count);
    for (size_t i = 0; good && i < profile.frame_count; i++)
        REQUIRE(profile.frames[i] < profile.site_count);
    for (size_t i = 0; good && i < profile.sample_count; i++)
        REQUIRE(profile.samples[i].first + profile.samples[i].depth <= profile.frame_count);
    profile_free(&profile);
    table_free(&strings);
    struct stacks stacks = {.outlook.parting = (enum parting)(count % (BY_SIZE + 1))};
    REQUIRE(!good || stacks_add(&stacks, "the input", bytes, count, 1));
    for (size_t i = 0; i < stacks.count; i++)
        for (const char *at = name_of(&stacks, function_at(&stacks, &stacks.items[i], 0)); *at;
             at++)
            REQUIRE(*at >= ' ' && *at <= '~');
    stacks_free(&stacks);
    return good;
}

/* Packing changes nothing, and no packed file is good once it is cut short. */
static void check_packed(const uint8_t *bytes, size_t count, bool good) {
    const size_t room = 2 * count + 64;
    uint8_t *const packed = malloc(room);
    z_stream stream = {
        .next_in = bytes, .avail_in = (uInt)count, .next_out = packed, .avail_out = (uInt)room};
    REQUIRE(deflateInit2(&stream, 1, Z_DEFLATED, 16 + 9, 1, Z_DEFAULT_STRATEGY) == Z_OK);
    REQUIRE(deflate(&stream, Z_FINISH) == Z_STREAM_END);
    REQUIRE(check(packed, stream.total_out) == good);
    REQUIRE(!check(packed, bytes[count - 1] % stream.total_out));
    deflateEnd(&stream);
    free(packed);
}

static void check_symbol(const char *prefix, const uint8_t *data, size_t size) {
    char buffer[64];
    char *const symbol = calloc(strlen(prefix) + size + 1, 1);
    memcpy(stpcpy(symbol, prefix), data, size);
    struct text name = text_to_buffer(buffer, sizeof buffer);
    put_function_name(&name, symbol);
    REQUIRE(name.used > 0 && name.used <= sizeof buffer);
    free(symbol);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    const size_t start = sizeof opening - 1;
    uint8_t *const message = malloc(start + size);
    memcpy(message, opening, start);
    memcpy(message + start, data, size);
    check(data, size);
    const bool good = check(message, start + size);
    REQUIRE(good || size > 0);
    check_packed(message, start + size, good);
    check_symbol("_R", data, size);
    check_symbol("_ZN", data, size);
    free(message);
    return 0;
}
