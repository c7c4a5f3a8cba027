#include "report/fields.h"

#include <inttypes.h>
#include <string.h>

#include "base/bits.h"

#define RATIO_SCALE ((uint64_t)1000000)

#define HEAP_FIELD(member, kind, only_grows, help)                                                 \
    { #member, help, offsetof(struct ebb_stats, member), kind, only_grows }
#define PROCESS_FIELD(member, kind, help)                                                          \
    { #member, help, offsetof(struct process_snapshot, member), kind, false }
#define CLASS_FIELD(member, help)                                                                  \
    { #member, help, offsetof(struct ebb_class_stats, member), KIND_COUNT, false }
#define NAMED_FIELD(member, kind, help)                                                            \
    { #member, help, offsetof(struct named_row, stats.member), kind, false }

/* Dashboards depend on these names: add to them, but never change one. */
const struct field ebb_heap_fields[] = {
    HEAP_FIELD(live_bytes, KIND_BYTES, false, "Usable bytes of the blocks that the program holds."),
    HEAP_FIELD(cached_bytes, KIND_BYTES, false, "Free blocks in thread caches."),
    HEAP_FIELD(free_resident_bytes, KIND_BYTES, false,
               "Other free memory that has not gone back to the kernel yet."),
    HEAP_FIELD(metadata_bytes, KIND_BYTES, false, "The allocator's own tables."),
    HEAP_FIELD(resident_bytes, KIND_BYTES, false,
               "Live, cached, free resident and metadata bytes together."),
    HEAP_FIELD(mapped_bytes, KIND_BYTES, false, "Address space that the heap holds."),
    HEAP_FIELD(returned_bytes, KIND_BYTES, true, "Memory given back to the kernel."),
    HEAP_FIELD(free_runs, KIND_COUNT, false, "Free page runs in regions, resident or not."),
    HEAP_FIELD(free_run_bytes, KIND_BYTES, false, "Size of all free runs."),
    HEAP_FIELD(largest_free_run_bytes, KIND_BYTES, false, "Size of the largest free run."),
    HEAP_FIELD(fragmentation, KIND_RATIO, false, "Share of the free runs outside the largest."),
    HEAP_FIELD(refills, KIND_COUNT, true, "Batches that thread caches took from central lists."),
    HEAP_FIELD(cross_thread_batches, KIND_COUNT, true, "Batches pushed on return queues."),
    HEAP_FIELD(coalesces, KIND_COUNT, true, "Merges of neighbouring free runs."),
    HEAP_FIELD(purges, KIND_COUNT, true, "System calls that gave memory back."),
    HEAP_FIELD(limit_hits, KIND_COUNT, true, "Requests refused because of the limit option."),
    HEAP_FIELD(thread_caches, KIND_COUNT, false, "Thread caches in use."),
    HEAP_FIELD(size_classes, KIND_COUNT, false, "Size classes that the heap has."),
    HEAP_FIELD(pinned_bytes, KIND_BYTES, false,
               "Free resident memory that live blocks keep from going back."),
    HEAP_FIELD(peak_live_bytes, KIND_BYTES, false,
               "An estimate of the most that the program has held."),
    HEAP_FIELD(peak_resident_bytes, KIND_BYTES, false, "The most that the heap has had resident."),
};

const struct field ebb_process_fields[] = {
    PROCESS_FIELD(process_resident_bytes, KIND_BYTES,
                  "The whole process's resident size, by the kernel's count."),
    PROCESS_FIELD(outside_bytes, KIND_BYTES, "What the process has resident beyond the heap."),
    PROCESS_FIELD(process_id, KIND_COUNT, "The process's id in its own namespace."),
    PROCESS_FIELD(replaces_malloc, KIND_COUNT, "1 if this heap is the process's malloc, else 0."),
    PROCESS_FIELD(sampling_rate_bytes, KIND_BYTES,
                  "Mean bytes between the profiler's samples, or 0 while it is off."),
    PROCESS_FIELD(untouched_bytes, KIND_BYTES,
                  "What the heap counts as resident, but was never touched or is in swap."),
};

/* block_bytes is left out: it names the class. */
const struct field ebb_class_fields[] = {
    CLASS_FIELD(chunks, "Chunks cut into blocks of this size."),
    CLASS_FIELD(blocks, "Blocks that those chunks have room for."),
    CLASS_FIELD(live_blocks, "Blocks of this size that the program holds."),
    CLASS_FIELD(cached_blocks, "Free blocks of this size in thread caches."),
};

/* Refusals are no counter here, since a sum falls when one of its heaps ends. */
const struct field ebb_named_fields[] = {
    {"instances", "Heaps that have this name.", offsetof(struct named_row, count), KIND_COUNT,
     false},
    NAMED_FIELD(live_bytes, KIND_BYTES, "Usable bytes of the program's blocks in these heaps."),
    NAMED_FIELD(live_blocks, KIND_COUNT, "Blocks that the program holds in these heaps."),
    NAMED_FIELD(cached_bytes, KIND_BYTES, "Free blocks of these heaps in thread caches."),
    NAMED_FIELD(held_bytes, KIND_BYTES, "All their chunks and runs, as their limits count them."),
    NAMED_FIELD(limit_bytes, KIND_BYTES, "The sum of their limits, or 0 if one has none."),
    NAMED_FIELD(limit_hits, KIND_COUNT, "Requests that their limits have refused."),
};

_Static_assert(COUNT_OF(ebb_named_fields) == NAMED_FIELDS &&
                   COUNT_OF(ebb_heap_fields) == HEAP_FIELDS &&
                   COUNT_OF(ebb_process_fields) == PROCESS_FIELDS &&
                   COUNT_OF(ebb_class_fields) == CLASS_FIELDS,
               "every statistic is reported");

const struct field ebb_info_field = {.name = "info",
                                     .help = "The library's version and the settings in force."};

uint64_t ebb_field_value(const void *stats, const struct field *field) {
    const char *const member = (const char *)stats + field->offset;
    if (field->kind == KIND_RATIO) {
        double ratio = 0;
        memcpy(&ratio, member, sizeof ratio);
        return ratio > 0 ? (uint64_t)((ratio * 2 * RATIO_SCALE) + 1) / 2 : 0;
    }
    uint64_t value = 0;
    memcpy(&value, member, sizeof value);
    return value;
}

void ebb_field_put_value(struct text *text, const void *stats, const struct field *field,
                         int width) {
    const uint64_t value = ebb_field_value(stats, field);
    const int decimals = (int)strlen(".000000");
    if (field->kind == KIND_RATIO)
        ebb_text_format(text, "%*" PRIu64 ".%06" PRIu64, width > decimals ? width - decimals : 0,
                        value / RATIO_SCALE, value % RATIO_SCALE);
    else
        ebb_text_format(text, "%*" PRIu64, width, value);
}

/* The length of the character that starts here, or 0 if it is not UTF-8. */
static size_t decode(const char *at, uint32_t *letter) {
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint32_t first = *letter = (uint8_t)*at;
    if (first < 0xc0 || first >= 0xf8)
        return first < 0x80;
    const size_t length = first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4;
    *letter &= 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if (((uint8_t)at[i] & 0xc0) != 0x80)
            return 0;
        *letter = *letter << 6 | ((uint8_t)at[i] & 0x3f);
    }
    const bool is_surrogate = *letter >= 0xd800 && *letter < 0xe000;
    return *letter >= least[length] && *letter <= 0x10ffff && !is_surrogate ? length : 0;
}

void ebb_name_mend(char *name) {
    for (size_t length = 0; *name; name += length)
        while ((length = decode(name, &(uint32_t){0})) == 0)
            *name = '?';
}

/* Controls, line separators, and the marks that reorder text. */
static bool is_invisible(uint32_t letter) {
    return letter < ' ' || (letter >= 0x7f && letter < 0xa0) || letter == 0x61c ||
           (letter >= 0x200b && letter <= 0x200f) || (letter >= 0x2028 && letter <= 0x202e) ||
           (letter >= 0x2060 && letter <= 0x206f);
}

static void put_json_letter(struct text *text, uint32_t letter) {
    if (letter > 0xffff)
        ebb_text_format(text, "\\u%04x\\u%04x", 0xd7c0 + (letter >> 10), 0xdc00 + (letter & 0x3ff));
    else if (letter < ' ' || letter > '~')
        ebb_text_format(text, "\\u%04x", letter);
    else
        ebb_text_format(text, "%s%c", letter == '"' || letter == '\\' ? "\\" : "", (char)letter);
}

void ebb_name_put(struct text *text, const char *name, enum ebb_stats_format format) {
    const char *const quote = format == EBB_STATS_TEXT ? "" : "\"";
    const char *const escape = format == EBB_STATS_TEXT ? "" : "\\";
    ebb_text_format(text, "%s", quote);
    for (size_t length = 0; *name; name += max_size(length, 1)) {
        uint32_t letter = 0;
        length = decode(name, &letter);
        if (format == EBB_STATS_JSON) {
            put_json_letter(text, letter);
        } else if (format == EBB_STATS_PROMETHEUS && letter == '\n') {
            ebb_text_format(text, "\\n");
        } else if (length == 0 || is_invisible(letter) || (letter == '\\' && name[1] == 'x')) {
            ebb_text_format(text, "%s\\x%02x", escape, (uint8_t)*name);
            length = 1;
        } else {
            ebb_text_format(text, "%s%.*s", letter == '"' || letter == '\\' ? escape : "",
                            (int)length, name);
        }
    }
    ebb_text_format(text, "%s", quote);
}

void ebb_metric_put_name(struct text *text, const char *group, const struct field *field) {
    ebb_text_format(text, "ebbmalloc_%s%s%s%s", group, field->name,
                    field->kind == KIND_RATIO ? "_ratio" : "", field->only_grows ? "_total" : "");
}

void ebb_metric_put_heading(struct text *text, const char *group, const struct field *field) {
    ebb_text_format(text, "# HELP ");
    ebb_metric_put_name(text, group, field);
    ebb_text_format(text, " %s\n# TYPE ", field->help);
    ebb_metric_put_name(text, group, field);
    ebb_text_format(text, " %s\n", field->only_grows ? "counter" : "gauge");
}
