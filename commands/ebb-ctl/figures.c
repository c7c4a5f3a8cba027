#include "figures.h"

#include <errno.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>

#include "output.h"
#include "report/fields.h"

static bool read_fields(const json_t *object, void *stats, const struct field *fields,
                        size_t count) {
    for (const struct field *field = fields; field < fields + count; field++) {
        const json_t *const value = json_object_get(object, field->name);
        const double ratio = json_number_value(value);
        const uint64_t number =
            json_is_null(value) ? UNKNOWN_FIGURE : (uint64_t)json_integer_value(value);
        char *const member = (char *)stats + field->offset;
        if (field->kind == KIND_RATIO && json_is_number(value) && ratio <= 1)
            memcpy(member, &ratio, sizeof ratio);
        else if (field->kind != KIND_RATIO && (json_is_integer(value) || json_is_null(value)))
            memcpy(member, &number, sizeof number);
        else
            return false;
    }
    return true;
}

static bool read_report(const json_t *report, struct snapshot *figures) {
    struct heap_snapshot *const heap = &figures->heap;
    const json_t *const classes = json_object_get(report, "classes");
    const char *const options = json_string_value(json_object_get(report, "options"));
    heap->class_count = json_array_size(classes);
    if (!options || heap->class_count > REPORTED_CLASSES)
        return false;
    snprintf(figures->options, sizeof figures->options, "%s", options);
    for (size_t i = 0; i < heap->class_count; i++) {
        const json_t *const class = json_array_get(classes, i);
        heap->classes[i].block_bytes =
            (uint64_t)json_integer_value(json_object_get(class, "block_bytes"));
        if (!read_fields(class, &heap->classes[i], ebb_class_fields, CLASS_FIELDS) ||
            heap->classes[i].block_bytes <= (i > 0 ? heap->classes[i - 1].block_bytes : 0))
            return false;
    }
    return read_fields(report, &heap->totals, ebb_heap_fields, HEAP_FIELDS) &&
           read_fields(report, &figures->process, ebb_process_fields, PROCESS_FIELDS);
}

bool read_figures(struct reply *reply, struct snapshot *figures) {
    if (reply->outcome != ANSWERED)
        return false;
    json_t *const report = json_loadb(reply->body, reply->length, 0, NULL);
    const bool good = read_report(report, figures);
    json_decref(report);
    if (!good)
        give_up_on(reply, EPROTO);
    return good;
}

struct named_rows read_heaps(const struct reply *reply) {
    json_t *const report = json_loadb(reply->body, reply->length, 0, NULL);
    const json_t *const heaps = json_object_get(report, "heaps");
    struct named_rows rows = {.items = needed(calloc(MAX_NAMES + 1, sizeof *rows.items))};
    for (size_t i = 0; i < json_array_size(heaps) && i <= MAX_NAMES; i++) {
        const json_t *const heap = json_array_get(heaps, i);
        const char *const name = json_string_value(json_object_get(heap, "name"));
        struct named_row *const row = &rows.items[rows.count];
        bool is_good = name && strlen(name) <= EBB_HEAP_NAME_MAX &&
                       read_fields(heap, row, ebb_named_fields, NAMED_FIELDS);
        for (size_t earlier = 0; is_good && earlier < rows.count; earlier++)
            is_good = strcmp(rows.items[earlier].name, name) != 0;
        if (is_good)
            snprintf(rows.items[rows.count++].name, sizeof row->name, "%s", name);
    }
    json_decref(report);
    return rows;
}

double figure(uint64_t value) {
    return value == UNKNOWN_FIGURE ? -1 : (double)value;
}

void read_parts(const struct snapshot *figures, double bytes[PART_COUNT]) {
    const struct ebb_stats *const heap = &figures->heap.totals;
    bytes[LIVE] = figure(heap->live_bytes);
    bytes[PINNED] = figure(heap->pinned_bytes);
    bytes[FREE] = figure(heap->cached_bytes) + figure(heap->free_resident_bytes) - bytes[PINNED];
    bytes[OUTSIDE] = figure(figures->process.outside_bytes);
    bytes[RESIDENT] = figure(figures->process.process_resident_bytes);
}

void read_classes(const struct snapshot *figures, struct classes *classes) {
    const size_t count = figures->heap.class_count;
    double rest = figure(figures->heap.totals.live_bytes);
    for (size_t i = 0; i < count; i++) {
        const struct ebb_class_stats *const class = &figures->heap.classes[i];
        classes->items[i].block_bytes = figure(class->block_bytes);
        classes->items[i].live_bytes = figure(class->block_bytes) * figure(class->live_blocks);
        rest -= classes->items[i].live_bytes;
    }
    classes->items[count].block_bytes = 0;
    classes->items[count].live_bytes = rest > 0 ? rest : 0;
    classes->count = count + 1;
}
