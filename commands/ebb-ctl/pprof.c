#include "pprof.h"

#define ZLIB_CONST
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#include "output.h"
#include "profile.pb-c.h"
#include "report/pprof.h"

/* A small file could unfold to any size. docs/observing.md and the messages state these bounds. */
#define MAX_DECODED_BYTES (256 * MIB)
#define MAX_PIECE_BYTES (32 * MIB) /* a list of 2 million entries */
#define MAX_FRAMES 32000000
#define MAX_SITES 500000
#define MAX_MAPPINGS 10000

/* What malloc adds to each piece. */
#define PIECE_OVERHEAD 32
/* A longer string is cut. */
#define MAX_STRING_BYTES 4096

#define GZIP_ONLY 16

static const char not_a_profile[] = "is not a heap profile";
static const char damaged[] = "is damaged";
static const char too_many_bytes[] = "is too large: the limit is 256 MiB, unpacked";
static const char too_many_entries[] =
    "is too large: the limit is 2 million entries, or 256 MiB decoded";

enum column { LIVE_BYTES, LIVE_BLOCKS, ALLOCATED_BYTES, ALLOCATED_BLOCKS, COLUMN_COUNT };

/* A message that others refer to by its id. */
struct entry {
    uint64_t id;
    size_t index;                  /* among the messages of its kind */
    size_t first_site, site_count; /* of a location */
};

struct entries {
    struct entry *items;
    size_t count;
};

struct reader {
    struct profile *profile;
    const char *fault; /* the first */
    size_t room;       /* that the decoder may still take */
    ProtobufCAllocator allocator;
    Pprof__Profile *message;
    struct table *table;
    const char **kept; /* each string in the table, once it has been used */
    struct entries mappings, locations, functions;
    size_t columns[COLUMN_COUNT]; /* each one's place plus one, or 0 */
};

static void fail(struct reader *reader, const char *fault) {
    reader->fault = reader->fault ? reader->fault : fault;
}

static void *take_room(void *context, size_t size) {
    struct reader *const reader = context;
    if (size > MAX_PIECE_BYTES || size + PIECE_OVERHEAD > reader->room) {
        fail(reader, too_many_entries);
        return NULL;
    }
    reader->room -= size + PIECE_OVERHEAD;
    return needed(malloc(size + 1));
}

static void release(void *context, void *piece) {
    (void)context;
    free(piece);
}

static const char *string_at(struct reader *reader, uint64_t index) {
    if (index >= reader->message->n_strings) {
        fail(reader, damaged);
        return "";
    }
    if (!reader->kept[index]) {
        const char *const string = reader->message->strings[index];
        const size_t number =
            table_number(reader->table, string, strnlen(string, MAX_STRING_BYTES));
        reader->kept[index] = reader->table->keys[number].bytes;
    }
    return reader->kept[index];
}

static int compare_entries(const void *one, const void *other) {
    const uint64_t ids[] = {((const struct entry *)one)->id, ((const struct entry *)other)->id};
    return (ids[0] > ids[1]) - (ids[0] < ids[1]);
}

static void add_entry(struct entries *entries, uint64_t id) {
    entries->items = with_room(entries->items, entries->count, sizeof(struct entry));
    entries->items[entries->count] = (struct entry){.id = id, .index = entries->count};
    entries->count++;
}

static void sort_entries(struct entries entries) {
    if (entries.count > 0)
        qsort(entries.items, entries.count, sizeof(struct entry), compare_entries);
}

static const struct entry *find(struct reader *reader, struct entries entries, uint64_t id) {
    const struct entry *const entry = entries.count > 0
                                          ? bsearch(&(struct entry){.id = id}, entries.items,
                                                    entries.count, sizeof *entry, compare_entries)
                                          : NULL;
    if (!entry)
        fail(reader, damaged);
    return entry;
}

static void index_entries(struct reader *reader) {
    const Pprof__Profile *const message = reader->message;
    for (size_t i = 0; i < message->n_mappings; i++)
        add_entry(&reader->mappings, message->mappings[i]->id);
    for (size_t i = 0; i < message->n_functions; i++)
        add_entry(&reader->functions, message->functions[i]->id);
    for (size_t i = 0; i < message->n_locations; i++)
        add_entry(&reader->locations, message->locations[i]->id);
    sort_entries(reader->mappings);
    sort_entries(reader->functions);
    sort_entries(reader->locations);
}

static void read_columns(struct reader *reader) {
    static const char *const names[COLUMN_COUNT] = {"inuse_space", "inuse_objects", "alloc_space",
                                                    "alloc_objects"};
    for (size_t i = 0; i < reader->message->n_columns; i++)
        for (enum column column = 0; column < COLUMN_COUNT; column++)
            if (strcmp(string_at(reader, reader->message->columns[i]->name), names[column]) == 0)
                reader->columns[column] = i + 1;
    if (reader->columns[LIVE_BYTES] == 0)
        reader->fault = not_a_profile;
}

static void add_site(struct reader *reader, struct site site) {
    struct profile *const profile = reader->profile;
    if (profile->site_count == MAX_SITES)
        fail(reader, "is too large: the limit is 500,000 addresses of code");
    profile->sites = with_room(profile->sites, profile->site_count, sizeof site);
    profile->sites[profile->site_count++] = site;
}

/* It has a line for each function that was inlined there, if pprof has rewritten the file. */
static void read_location(struct reader *reader, struct entry *entry) {
    const Pprof__Location *const location = reader->message->locations[entry->index];
    const char *const empty = table_string(reader->table, "");
    struct site site = {empty, empty, empty, location->address};
    const struct entry *found =
        location->mapping != 0 ? find(reader, reader->mappings, location->mapping) : NULL;
    if (found) {
        const Pprof__Mapping *const mapping = reader->message->mappings[found->index];
        site.binary = string_at(reader, mapping->file);
        site.build_id = string_at(reader, mapping->build_id);
        site.offset += mapping->offset - mapping->start;
    }
    entry->first_site = reader->profile->site_count;
    entry->site_count = max_size(location->n_lines, 1);
    for (size_t i = 0; i < entry->site_count && !reader->fault; i++) {
        found = i < location->n_lines
                    ? find(reader, reader->functions, location->lines[i]->function)
                    : NULL;
        if (found)
            site.symbol = string_at(reader, reader->message->functions[found->index]->name);
        add_site(reader, site);
    }
}

static void add_frames(struct reader *reader, uint64_t location_id) {
    struct profile *const profile = reader->profile;
    const struct entry *const location = find(reader, reader->locations, location_id);
    if (location && profile->frame_count + location->site_count > MAX_FRAMES)
        fail(reader, "is too large: the limit is 32 million frames");
    for (size_t i = 0; location && i < location->site_count && !reader->fault; i++) {
        profile->frames = with_room(profile->frames, profile->frame_count, sizeof(uint32_t));
        profile->frames[profile->frame_count++] = (uint32_t)(location->first_site + i);
    }
}

static void read_label(struct reader *reader, const Pprof__Label *label, struct sample *sample) {
    const char *const key = string_at(reader, label->key);
    if (strcmp(key, THREAD_LABEL) == 0)
        sample->thread = string_at(reader, label->text);
    else if (strcmp(key, HEAP_LABEL) == 0)
        sample->heap = string_at(reader, label->text);
    else if (strcmp(key, SIZE_LABEL) == 0)
        sample->size_bound = label->number;
}

static void add_sample(struct reader *reader, const Pprof__Sample *message) {
    struct profile *const profile = reader->profile;
    double values[COLUMN_COUNT];
    for (enum column column = 0; column < COLUMN_COUNT; column++)
        values[column] =
            reader->columns[column] ? (double)message->values[reader->columns[column] - 1] : 0;
    struct sample sample = {.live = {values[LIVE_BYTES], values[LIVE_BLOCKS]},
                            .allocated = {values[ALLOCATED_BYTES], values[ALLOCATED_BLOCKS]},
                            .first = profile->frame_count};
    for (size_t i = 0; i < message->n_locations && !reader->fault; i++)
        add_frames(reader, message->locations[i]);
    for (size_t i = 0; i < message->n_labels; i++)
        read_label(reader, message->labels[i], &sample);
    sample.depth = profile->frame_count - sample.first;
    profile->samples = with_room(profile->samples, profile->sample_count, sizeof sample);
    profile->samples[profile->sample_count++] = sample;
}

static void read_sample(struct reader *reader, ProtobufCBinaryData bytes) {
    const size_t room = reader->room;
    Pprof__Sample *const message = pprof__sample__unpack(&reader->allocator, bytes.len, bytes.data);
    if (message && message->n_values == reader->message->n_columns)
        add_sample(reader, message);
    else
        fail(reader, damaged);
    pprof__sample__free_unpacked(message, &reader->allocator);
    reader->room = room;
}

static void read_message(struct reader *reader) {
    const Pprof__Profile *const message = reader->message;
    reader->kept = needed(calloc(message->n_strings + 1, sizeof(char *)));
    reader->profile->rate = message->period;
    read_columns(reader);
    if (message->n_mappings > MAX_MAPPINGS)
        fail(reader, "is too large: the limit is 10,000 binaries");
    if (!reader->fault)
        index_entries(reader);
    for (size_t i = 0; i < reader->locations.count && !reader->fault; i++)
        read_location(reader, &reader->locations.items[i]);
    for (size_t i = 0; i < message->n_samples && !reader->fault; i++)
        read_sample(reader, message->samples[i]);
    free(reader->kept);
    free(reader->mappings.items);
    free(reader->functions.items);
    free(reader->locations.items);
}

static void read_plain(struct reader *reader, const uint8_t *bytes, size_t count) {
    static const char sign[] = "inuse_space";
    reader->message = pprof__profile__unpack(&reader->allocator, count, bytes);
    if (reader->message)
        read_message(reader);
    else
        fail(reader, memmem(bytes, count, sign, strlen(sign)) ? damaged : not_a_profile);
    pprof__profile__free_unpacked(reader->message, &reader->allocator);
}

static void read_packed(struct reader *reader, const uint8_t *bytes, size_t count) {
    z_stream stream = {.next_in = bytes, .avail_in = (uInt)count};
    uint8_t *plain = needed(malloc(1));
    int status = inflateInit2(&stream, MAX_WBITS + GZIP_ONLY);
    for (size_t room = 64 * KIB; status == Z_OK && room <= MAX_PROFILE_BYTES; room *= 2) {
        plain = needed(realloc(plain, room));
        stream.next_out = plain + stream.total_out;
        stream.avail_out = (uInt)(room - stream.total_out);
        status = inflate(&stream, Z_NO_FLUSH);
    }
    if (status == Z_STREAM_END && stream.avail_in == 0)
        read_plain(reader, plain, stream.total_out);
    else
        fail(reader, status == Z_OK          ? too_many_bytes
                     : status == Z_BUF_ERROR ? "is cut short"
                                             : damaged);
    inflateEnd(&stream);
    free(plain);
}

const char *profile_read(struct profile *profile, struct table *strings, const void *bytes,
                         size_t count) {
    struct reader reader = {.profile = profile, .room = MAX_DECODED_BYTES, .table = strings};
    reader.allocator = (ProtobufCAllocator){take_room, release, &reader};
    *profile = (struct profile){0};
    if (count == 0 || count > MAX_PROFILE_BYTES)
        return count == 0 ? "is empty" : too_many_bytes;
    (memcmp(bytes, "\x1f\x8b", min_size(count, 2)) == 0 ? read_packed : read_plain)(&reader, bytes,
                                                                                    count);
    return reader.fault;
}

void profile_free(struct profile *profile) {
    free(profile->sites);
    free(profile->samples);
    free(profile->frames);
    *profile = (struct profile){0};
}
