#include "pprof.h"

#define ZLIB_CONST
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#include "base/bits.h"
#include "output.h"
#include "report/pprof.h"
#include "table.h"

/* Several times what the profiler's tables can hold. A small file could unfold to any size. */
#define MAX_UNPACKED_BYTES (512 * MIB)
#define MAX_ALL_FRAMES (32 * MIB)

#define GZIP_ONLY 16
#define NO_COLUMN SIZE_MAX

static const char not_a_profile[] = "is not a heap profile";
static const char cut_short[] = "is cut short";
static const char damaged[] = "is damaged";
static const char too_large[] = "is too large";

struct bytes {
    const uint8_t *at, *end;
};

struct field {
    uint64_t key, number;
    struct bytes bytes; /* a number's own, so that it reads as a list of one */
};

/* A message that others refer to by its id, which is its first field. */
struct entry {
    uint64_t id;
    struct bytes bytes;
    size_t first_site, site_count; /* of a location */
};

struct entries {
    struct entry *items;
    size_t count;
};

struct reader {
    struct profile *profile;
    const char *fault; /* the first */
    const char **strings;
    size_t string_count;
    struct entries mappings, locations, functions;
    size_t columns, live_bytes, live_blocks, allocated_bytes;
};

static bool fail(struct reader *reader, const char *fault) {
    reader->fault = reader->fault ? reader->fault : fault;
    return false;
}

static uint64_t take_number(struct reader *reader, struct bytes *bytes) {
    uint64_t value = 0;
    for (uint32_t shift = 0; shift < 64 && bytes->at < bytes->end; shift += 7) {
        value |= (uint64_t)(*bytes->at & 0x7f) << shift;
        if (*bytes->at++ < 0x80)
            return value;
    }
    return fail(reader, bytes->at < bytes->end ? damaged : cut_short);
}

/* False at the end, and after any fault. The format has no fields of a fixed width. */
static bool take_field(struct reader *reader, struct bytes *bytes, struct field *field) {
    if (reader->fault || bytes->at == bytes->end)
        return false;
    const uint64_t key = take_number(reader, bytes);
    const uint8_t *const start = bytes->at;
    const uint64_t number = take_number(reader, bytes);
    *field = (struct field){key >> 3, number, {start, bytes->at}};
    if ((key & 7) == WIRE_NUMBER)
        return !reader->fault;
    if ((key & 7) != WIRE_BYTES)
        return fail(reader, damaged);
    if (number > (size_t)(bytes->end - bytes->at))
        return fail(reader, cut_short);
    field->bytes = (struct bytes){bytes->at, bytes->at + number};
    bytes->at += number;
    return !reader->fault;
}

static uint64_t number_in(struct reader *reader, struct bytes message, uint64_t key) {
    uint64_t number = 0;
    for (struct field field; take_field(reader, &message, &field);)
        number = field.key == key ? field.number : number;
    return number;
}

static const char *string_in(struct reader *reader, struct bytes message, uint64_t key) {
    const uint64_t index = number_in(reader, message, key);
    if (index < reader->string_count)
        return reader->strings[index];
    fail(reader, damaged);
    return "";
}

static int compare_entries(const void *one, const void *other) {
    const uint64_t ids[] = {((const struct entry *)one)->id, ((const struct entry *)other)->id};
    return (ids[0] > ids[1]) - (ids[0] < ids[1]);
}

static struct entries gather(struct reader *reader, struct bytes all, uint64_t key) {
    struct entries entries = {with_room(NULL, 0, sizeof(struct entry)), 0};
    for (struct field field; take_field(reader, &all, &field);) {
        if (field.key != key)
            continue;
        entries.items = with_room(entries.items, entries.count, sizeof(struct entry));
        entries.items[entries.count++] =
            (struct entry){.id = number_in(reader, field.bytes, 1), .bytes = field.bytes};
    }
    qsort(entries.items, entries.count, sizeof(struct entry), compare_entries);
    return entries;
}

/* An empty one if it is missing. */
static struct entry find(struct reader *reader, struct entries entries, uint64_t id) {
    const struct entry *const entry = bsearch(&(struct entry){.id = id}, entries.items,
                                              entries.count, sizeof *entry, compare_entries);
    if (!entry)
        fail(reader, damaged);
    return entry ? *entry : (struct entry){0};
}

/* Each takes fewer bytes with its NUL than it did with its key and length. */
static void read_strings(struct reader *reader, struct bytes all) {
    char *to = reader->profile->text = needed(calloc((size_t)(all.end - all.at) + 1, 1));
    for (struct field field; take_field(reader, &all, &field);) {
        if (field.key != PROFILE_STRING)
            continue;
        const size_t length = (size_t)(field.bytes.end - field.bytes.at);
        reader->strings = with_room(reader->strings, reader->string_count, sizeof(char *));
        reader->strings[reader->string_count++] = memcpy(to, field.bytes.at, length);
        to += length + 1;
    }
}

static void read_columns(struct reader *reader, struct bytes all) {
    for (struct field field; take_field(reader, &all, &field);) {
        if (field.key != PROFILE_SAMPLE_TYPE)
            continue;
        const char *const name = string_in(reader, field.bytes, TYPE_NAME);
        if (strcmp(name, "inuse_space") == 0)
            reader->live_bytes = reader->columns;
        else if (strcmp(name, "inuse_objects") == 0)
            reader->live_blocks = reader->columns;
        else if (strcmp(name, "alloc_space") == 0)
            reader->allocated_bytes = reader->columns;
        reader->columns++;
    }
}

static void add_site(struct profile *profile, struct site site) {
    profile->sites = with_room(profile->sites, profile->site_count, sizeof site);
    profile->sites[profile->site_count++] = site;
}

/* It has a line for each function that was inlined there, if pprof has rewritten the file. */
static void read_location(struct reader *reader, struct entry *location) {
    struct site site = {"", "", "", number_in(reader, location->bytes, LOCATION_ADDRESS)};
    const uint64_t mapping_id = number_in(reader, location->bytes, LOCATION_MAPPING);
    if (mapping_id != 0) {
        const struct bytes mapping = find(reader, reader->mappings, mapping_id).bytes;
        site.binary = string_in(reader, mapping, MAPPING_FILE);
        site.build_id = string_in(reader, mapping, MAPPING_BUILD_ID);
        site.offset +=
            number_in(reader, mapping, MAPPING_OFFSET) - number_in(reader, mapping, MAPPING_START);
    }
    location->first_site = reader->profile->site_count;
    struct bytes rest = location->bytes;
    for (struct field field; take_field(reader, &rest, &field);) {
        if (field.key != LOCATION_LINE)
            continue;
        const uint64_t id = number_in(reader, field.bytes, LINE_FUNCTION);
        site.symbol = string_in(reader, find(reader, reader->functions, id).bytes, FUNCTION_NAME);
        add_site(reader->profile, site);
    }
    if (reader->profile->site_count == location->first_site)
        add_site(reader->profile, site);
    location->site_count = reader->profile->site_count - location->first_site;
}

static void add_frames(struct reader *reader, uint64_t location_id) {
    struct profile *const profile = reader->profile;
    const struct entry location = find(reader, reader->locations, location_id);
    if (profile->frame_count + location.site_count > MAX_ALL_FRAMES)
        fail(reader, too_large);
    for (size_t i = 0; i < location.site_count && !reader->fault; i++) {
        profile->frames = with_room(profile->frames, profile->frame_count, sizeof(uint32_t));
        profile->frames[profile->frame_count++] = (uint32_t)(location.first_site + i);
    }
}

static void read_sample(struct reader *reader, struct bytes message) {
    struct profile *const profile = reader->profile;
    struct sample sample = {.first = profile->frame_count};
    size_t column = 0;
    for (struct field field; take_field(reader, &message, &field);) {
        while (field.key == SAMPLE_LOCATION && field.bytes.at < field.bytes.end && !reader->fault)
            add_frames(reader, take_number(reader, &field.bytes));
        for (; field.key == SAMPLE_VALUE && field.bytes.at < field.bytes.end; column++) {
            const double value = (double)(int64_t)take_number(reader, &field.bytes);
            sample.bytes += column == reader->live_bytes ? value : 0;
            sample.blocks += column == reader->live_blocks ? value : 0;
            profile->allocated_bytes += column == reader->allocated_bytes ? value : 0;
        }
    }
    if (column != reader->columns)
        fail(reader, damaged);
    sample.depth = profile->frame_count - sample.first;
    profile->samples = with_room(profile->samples, profile->sample_count, sizeof sample);
    profile->samples[profile->sample_count++] = sample;
}

/* Fields may come in any order, so each kind has a pass of its own. */
static const char *read_message(struct profile *profile, struct bytes all) {
    struct reader reader = {.profile = profile,
                            .live_bytes = NO_COLUMN,
                            .live_blocks = NO_COLUMN,
                            .allocated_bytes = NO_COLUMN};
    read_strings(&reader, all);
    const char *const early_fault = reader.fault;
    reader.fault = NULL;
    read_columns(&reader, all);
    reader.fault = reader.live_bytes == NO_COLUMN ? not_a_profile
                   : early_fault                  ? early_fault
                                                  : reader.fault;
    profile->rate = number_in(&reader, all, PROFILE_PERIOD);
    reader.mappings = gather(&reader, all, PROFILE_MAPPING);
    reader.functions = gather(&reader, all, PROFILE_FUNCTION);
    reader.locations = gather(&reader, all, PROFILE_LOCATION);
    for (size_t i = 0; i < reader.locations.count && !reader.fault; i++)
        read_location(&reader, &reader.locations.items[i]);
    for (struct field field; take_field(&reader, &all, &field);)
        if (field.key == PROFILE_SAMPLE)
            read_sample(&reader, field.bytes);
    free(reader.strings);
    free(reader.mappings.items);
    free(reader.functions.items);
    free(reader.locations.items);
    return reader.fault;
}

static const char *read_packed(struct profile *profile, const uint8_t *bytes, size_t count) {
    z_stream stream = {.next_in = bytes, .avail_in = (uInt)count};
    uint8_t *plain = NULL;
    int status = inflateInit2(&stream, MAX_WBITS + GZIP_ONLY);
    for (size_t room = 64 * KIB; status == Z_OK && room <= MAX_UNPACKED_BYTES; room *= 2) {
        plain = needed(realloc(plain, room));
        stream.next_out = plain + stream.total_out;
        stream.avail_out = (uInt)(room - stream.total_out);
        status = inflate(&stream, Z_NO_FLUSH);
    }
    const char *fault = status == Z_OK ? too_large : status == Z_BUF_ERROR ? cut_short : damaged;
    if (status == Z_STREAM_END && stream.avail_in == 0)
        fault = read_message(profile, (struct bytes){plain, plain + stream.total_out});
    inflateEnd(&stream);
    free(plain);
    return fault;
}

const char *profile_read(struct profile *profile, const void *bytes, size_t count) {
    const uint8_t *const start = bytes;
    *profile = (struct profile){0};
    if (count == 0 || count > MAX_UNPACKED_BYTES)
        return count == 0 ? "is empty" : too_large;
    if (memcmp(start, "\x1f\x8b", min_size(count, 2)) == 0)
        return read_packed(profile, start, count);
    return read_message(profile, (struct bytes){start, start + count});
}

void profile_free(struct profile *profile) {
    free(profile->sites);
    free(profile->samples);
    free(profile->frames);
    free(profile->text);
    *profile = (struct profile){0};
}
