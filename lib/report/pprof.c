#include "report/pprof.h"

#include <string.h>

#include "base/bits.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "report/gzip.h"
#include "report/symbols.h"

/* Field numbers, by message. */
enum {
    PROFILE_SAMPLE_TYPE = 1,
    PROFILE_SAMPLE = 2,
    PROFILE_MAPPING = 3,
    PROFILE_LOCATION = 4,
    PROFILE_FUNCTION = 5,
    PROFILE_STRING = 6,
    PROFILE_TIME = 9,
    PROFILE_PERIOD_TYPE = 11,
    PROFILE_PERIOD = 12,
    PROFILE_DEFAULT_TYPE = 14,
};
enum { TYPE_NAME = 1, TYPE_UNIT };
enum { SAMPLE_LOCATION = 1, SAMPLE_VALUE, SAMPLE_LABEL };
enum { LABEL_KEY = 1, LABEL_TEXT, LABEL_NUMBER, LABEL_UNIT };
enum {
    MAPPING_ID = 1,
    MAPPING_START,
    MAPPING_LIMIT,
    MAPPING_OFFSET,
    MAPPING_FILE,
    MAPPING_BUILD_ID,
    MAPPING_HAS_FUNCTIONS
};
enum { LOCATION_ID = 1, LOCATION_MAPPING, LOCATION_ADDRESS, LOCATION_LINE };
enum { LINE_FUNCTION = 1 };
enum { FUNCTION_ID = 1, FUNCTION_NAME, FUNCTION_SYSTEM_NAME };

enum wire { WIRE_NUMBER = 0, WIRE_BYTES = 2 };

#define MAX_VARINT_BYTES 10
/* The longest message is a sample: a key and a number for each frame and tally, and up to four
 * of those for each label. */
#define MAX_MESSAGE_BYTES                                                                          \
    ((MAX_FRAMES + TALLY_COUNT + 4 * (OWNER_COUNT + 1)) * (1 + MAX_VARINT_BYTES))

/* Moved modules lie this far apart, from here up. */
#define MODULE_SPACING ((uint64_t)1 << 36)

/* The fields of a message may come in any order, so strings are written as they turn up. */
static struct {
    struct gzip gzip;
    uint64_t strings;
    uint64_t functions;
    enum addresses_shown addresses;
    uint64_t owner_keys[OWNER_COUNT], size_key, size_unit; /* these are strings' indices */
    uint64_t before_names;                                 /* and so is this plus a name's id */
    size_t used;
    uint8_t message[MAX_MESSAGE_BYTES]; /* the one being built */
} out COLD_DATA;

static size_t store_varint(uint8_t *bytes, uint64_t value) {
    size_t count = 0;
    for (; value >= 0x80; value >>= 7)
        bytes[count++] = (uint8_t)(value | 0x80);
    bytes[count++] = (uint8_t)value;
    return count;
}

/* No field's number is above 15, so a key is one byte. */
static size_t store_field(uint8_t *bytes, uint32_t field, enum wire wire, uint64_t value) {
    bytes[0] = (uint8_t)(field << 3 | (uint32_t)wire);
    return 1 + store_varint(bytes + 1, value);
}

static void put_field(uint32_t field, enum wire wire, uint64_t value) {
    uint8_t bytes[1 + MAX_VARINT_BYTES];
    ebb_gzip_put(&out.gzip, bytes, store_field(bytes, field, wire, value));
}

/* Returns the string's index. */
static uint64_t put_string(const char *string) {
    put_field(PROFILE_STRING, WIRE_BYTES, strlen(string));
    ebb_gzip_put(&out.gzip, string, strlen(string));
    return out.strings++;
}

static uint64_t put_hex_string(const uint8_t *bytes, size_t count) {
    static const char digits[] = "0123456789abcdef";
    put_field(PROFILE_STRING, WIRE_BYTES, 2 * count);
    for (size_t i = 0; i < count; i++) {
        const char pair[] = {digits[bytes[i] >> 4], digits[bytes[i] & 15]};
        ebb_gzip_put(&out.gzip, pair, sizeof pair);
    }
    return out.strings++;
}

static void add_number(uint32_t field, uint64_t value) {
    out.used += store_field(out.message + out.used, field, WIRE_NUMBER, value);
}

/* A message within the one being built. It has fewer than 128 bytes, so its length is one. */
static size_t open_inner(uint32_t field) {
    out.used += store_field(out.message + out.used, field, WIRE_BYTES, 0);
    return out.used;
}

static void close_inner(size_t start) {
    out.message[start - 1] = (uint8_t)(out.used - start);
}

static void put_message(uint32_t field) {
    put_field(field, WIRE_BYTES, out.used);
    ebb_gzip_put(&out.gzip, out.message, out.used);
    out.used = 0;
}

static void put_type(uint32_t field, const char *name, const char *unit) {
    add_number(TYPE_NAME, put_string(name));
    add_number(TYPE_UNIT, put_string(unit));
    put_message(field);
}

static void add_labels(const struct account_key *key) {
    for (enum owner kind = 0; kind < OWNER_COUNT; kind++) {
        if (!key->names[kind])
            continue;
        const size_t start = open_inner(SAMPLE_LABEL);
        add_number(LABEL_KEY, out.owner_keys[kind]);
        add_number(LABEL_TEXT, out.before_names + key->names[kind]->entry.id);
        close_inner(start);
    }
    if (key->size_bound > 0) {
        const size_t start = open_inner(SAMPLE_LABEL);
        add_number(LABEL_KEY, out.size_key);
        add_number(LABEL_NUMBER, key->size_bound);
        add_number(LABEL_UNIT, out.size_unit);
        close_inner(start);
    }
}

static void put_sample(const struct account *account) {
    const struct stack *const stack = account->key.stack;
    /* Accounts with one sample are the rule, and plain rounding would lose their fractions every
     * time. An offset that differs from one to the next keeps the sums unbiased. */
    const uint64_t offset = next_random(&(uint64_t){account->entry.id});
    for (uint32_t i = 0; i < stack->depth; i++)
        add_number(SAMPLE_LOCATION, stack->sites[i]->entry.id);
    for (uint32_t i = 0; i < TALLY_COUNT; i++) {
        /* Relaxed: each tally stands alone. */
        const uint64_t value = atomic_load_explicit(&account->tallies[i], memory_order_relaxed);
        const uint64_t unit = i == TOTAL_FRACTIONS || i == LIVE_FRACTIONS ? BLOCK_FRACTIONS : 1;
        add_number(SAMPLE_VALUE, (value + offset % unit) / unit);
    }
    add_labels(&account->key);
    put_message(PROFILE_SAMPLE);
}

/* A program that is not PIE has its addresses in its file, for all to read. */
static uint64_t shown_address(const struct module *module, uintptr_t address) {
    if (out.addresses == TRUE_ADDRESSES || module->image.bias == 0)
        return address;
    return address - module->image.bias + module->entry.id * MODULE_SPACING;
}

/* `function` is an id, or 0 for none. */
static void put_location(const struct site *site, uint64_t function) {
    add_number(LOCATION_ID, site->entry.id);
    add_number(LOCATION_MAPPING, site->module ? site->module->entry.id : 0);
    if (site->module)
        add_number(LOCATION_ADDRESS, shown_address(site->module, site->address));
    else
        add_number(LOCATION_ADDRESS,
                   out.addresses == TRUE_ADDRESSES ? site->address : site->entry.id);
    if (function != 0) {
        const size_t start = open_inner(LOCATION_LINE);
        add_number(LINE_FUNCTION, function);
        close_inner(start);
    }
    put_message(PROFILE_LOCATION);
}

static uint64_t put_function(const char *name) {
    /* When both names are the same, pprof demangles. */
    const uint64_t index = put_string(name);
    add_number(FUNCTION_ID, ++out.functions);
    add_number(FUNCTION_NAME, index);
    add_number(FUNCTION_SYSTEM_NAME, index);
    put_message(PROFILE_FUNCTION);
    return out.functions;
}

/* Unless every site has its name, pprof is left to look for debug files. */
static void put_mapping(const struct module *module, bool all_named) {
    const struct image *const image = &module->image;
    add_number(MAPPING_ID, module->entry.id);
    add_number(MAPPING_START, shown_address(module, image->start));
    add_number(MAPPING_LIMIT, shown_address(module, image->end));
    add_number(MAPPING_OFFSET, image->file_offset);
    add_number(MAPPING_FILE, put_string(module->path));
    add_number(MAPPING_BUILD_ID, put_hex_string(image->build_id, image->build_id_bytes));
    add_number(MAPPING_HAS_FUNCTIONS, all_named);
    put_message(PROFILE_MAPPING);
}

/* A site that waits for its function's name. */
struct slot {
    const struct site *site;
    uint64_t function;
};

/* Shell sort: qsort allocates. */
static void sort_slots(struct slot *slots, size_t count) {
    for (size_t gap = count; gap > 1;) {
        gap = gap < 5 ? 1 : gap * 5 / 11;
        for (size_t i = gap; i < count; i++) {
            const struct slot moving = slots[i];
            size_t at = i;
            for (; at >= gap && slots[at - gap].site->address > moving.site->address; at -= gap)
                slots[at] = slots[at - gap];
            slots[at] = moving;
        }
    }
}

static size_t first_slot_from(const struct slot *slots, size_t count, uintptr_t address) {
    size_t low = 0;
    while (low < count) {
        const size_t middle = (low + count) / 2;
        if (slots[middle].site->address < address)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

/* Symbol tables are in no order, so each function looks for its sites. Returns how many did. */
static size_t name_slots(const struct module *module, struct slot *slots, size_t count) {
    sort_slots(slots, count);
    struct symbols symbols = ebb_symbols_open(module);
    struct function function;
    size_t named = 0;
    while (named < count && ebb_symbols_next(&symbols, &function)) {
        uint64_t id = 0;
        for (size_t i = first_slot_from(slots, count, function.start);
             i < count && slots[i].site->address - function.start < function.size; i++) {
            if (slots[i].function != 0)
                continue;
            id = id != 0 ? id : put_function(function.name);
            slots[i].function = id;
            named++;
        }
    }
    ebb_symbols_close(&symbols);
    return named;
}

/* Puts the module, if it is one, and its sites. Without `slots` they get no names. */
static void put_module(const struct module *module, struct view sites, struct slot *slots) {
    size_t count = 0;
    for (const struct entry *at = sites.first; at; at = view_next(sites, at)) {
        const struct site *const site = (const struct site *)at;
        if (site->module == module && slots)
            slots[count++] = (struct slot){.site = site};
        else if (site->module == module)
            put_location(site, 0);
    }
    if (module)
        put_mapping(module, count > 0 && name_slots(module, slots, count) == count);
    for (size_t i = 0; i < count; i++)
        put_location(slots[i].site, slots[i].function);
}

static void put_tables(void) {
    const struct views views = ebb_stacks_view();
    out.owner_keys[OWNER_THREAD] = put_string(THREAD_LABEL);
    out.owner_keys[OWNER_HEAP] = put_string(HEAP_LABEL);
    out.size_key = put_string(SIZE_LABEL);
    out.size_unit = put_string("bytes");
    out.before_names = out.strings - 1;
    for (const struct entry *at = views.names.first; at; at = view_next(views.names, at))
        put_string(((const struct label *)at)->text);
    for (const struct entry *at = views.accounts.first; at; at = view_next(views.accounts, at))
        put_sample((const struct account *)at);
    const size_t bytes = align_up(views.sites.count * sizeof(struct slot), ebb_kernel_page_size());
    struct slot *const slots = bytes > 0 ? ebb_os_map(bytes, 0) : NULL;
    for (const struct entry *at = views.modules.first; at; at = view_next(views.modules, at))
        put_module((const struct module *)at, views.sites, slots);
    put_module(NULL, views.sites, NULL);
    if (slots)
        ebb_os_unmap(slots, bytes);
}

void ebb_pprof_encode(struct text *output, size_t rate, uint64_t unix_nanoseconds,
                      enum addresses_shown addresses) {
    ebb_gzip_start(&out.gzip, output);
    out.addresses = addresses;
    out.strings = 0;
    out.functions = 0;
    out.used = 0;
    put_string("");
    /* The names that Go's heap profiles have, which pprof's options and other viewers know. */
    put_type(PROFILE_SAMPLE_TYPE, "alloc_objects", "count");
    put_type(PROFILE_SAMPLE_TYPE, "alloc_space", "bytes");
    put_type(PROFILE_SAMPLE_TYPE, "inuse_objects", "count");
    put_type(PROFILE_SAMPLE_TYPE, "inuse_space", "bytes");
    put_type(PROFILE_PERIOD_TYPE, "space", "bytes");
    put_field(PROFILE_DEFAULT_TYPE, WIRE_NUMBER, put_string("inuse_space"));
    put_field(PROFILE_PERIOD, WIRE_NUMBER, rate);
    put_field(PROFILE_TIME, WIRE_NUMBER, unix_nanoseconds);
    put_tables();
    ebb_gzip_finish(&out.gzip);
}
