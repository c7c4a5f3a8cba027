#include "report/render.h"

#include <inttypes.h>

#include "base/bits.h"
#include "base/text.h"
#include "report/fields.h"
#include "report/summary.h"
#include "report/version.h"

#define NAME_COLUMNS 24
#define NUMBER_COLUMNS 15
#define HEAP_COLUMNS 13
#define SIZE_COLUMNS 9

static void put_tenths(struct text *text, uint64_t tenths, int width) {
    ebb_text_format(text, "%*" PRIu64 ".%" PRIu64, width - 2, tenths / 10, tenths % 10);
}

static void put_rows(struct text *text, const void *stats, const struct field *fields,
                     size_t count) {
    for (const struct field *field = fields; field < fields + count; field++) {
        if (ebb_field_value(stats, field) == UNKNOWN_FIGURE)
            continue;
        ebb_text_format(text, "%-*s", NAME_COLUMNS, field->name);
        ebb_field_put_value(text, stats, field, NUMBER_COLUMNS);
        if (field->kind == KIND_BYTES)
            ebb_text_put_size(text, ebb_field_value(stats, field), SIZE_COLUMNS);
        ebb_text_format(text, "\n");
    }
}

static void put_table_of_heaps(struct text *text, const struct named_rows *rows) {
    ebb_text_format(text, "\n");
    for (size_t i = 0; i < NAMED_FIELDS; i++)
        ebb_text_format(text, "%*s", HEAP_COLUMNS, ebb_named_fields[i].name);
    ebb_text_format(text, "  heap\n");
    for (const struct named_row *row = rows->items; row < rows->items + rows->count; row++) {
        for (size_t i = 0; i < NAMED_FIELDS; i++)
            ebb_field_put_value(text, row, &ebb_named_fields[i], HEAP_COLUMNS);
        ebb_text_format(text, "  ");
        ebb_name_put(text, row->name, EBB_STATS_TEXT);
        ebb_text_format(text, "\n");
    }
}

static void render_text(struct text *text, const struct snapshot *snapshot) {
    ebb_text_format(text, "ebbmalloc statistics\n");
    ebb_summary_put(text, snapshot);
    if (snapshot->named.count > 0)
        put_table_of_heaps(text, &snapshot->named);
    ebb_text_format(text, "\n");
    put_rows(text, &snapshot->heap.totals, ebb_heap_fields, HEAP_FIELDS);
    put_rows(text, &snapshot->process, ebb_process_fields, PROCESS_FIELDS);
    ebb_text_format(text, "%-*s%*s\noptions %s\n", NAME_COLUMNS, "version", NUMBER_COLUMNS,
                    EBB_VERSION_TEXT, snapshot->options);
    ebb_text_format(text, "\nblock_bytes");
    for (size_t i = 0; i < CLASS_FIELDS; i++)
        ebb_text_format(text, "%*s", NUMBER_COLUMNS, ebb_class_fields[i].name);
    ebb_text_format(text, "%8s\n", "use");
    for (size_t c = 0; c < snapshot->heap.class_count; c++) {
        const struct ebb_class_stats *const stats = &snapshot->heap.classes[c];
        if (stats->blocks == 0)
            continue;
        ebb_text_format(text, "%11" PRIu64, stats->block_bytes);
        for (size_t i = 0; i < CLASS_FIELDS; i++)
            ebb_field_put_value(text, stats, &ebb_class_fields[i], NUMBER_COLUMNS);
        put_tenths(text, (stats->live_blocks * 1000 + stats->blocks / 2) / stats->blocks, 7);
        ebb_text_format(text, "%%\n");
    }
}

static void put_members(struct text *text, const void *stats, const struct field *fields,
                        size_t count) {
    for (size_t i = 0; i < count; i++) {
        ebb_text_format(text, "%s\"%s\":", i > 0 ? "," : "", fields[i].name);
        if (ebb_field_value(stats, &fields[i]) == UNKNOWN_FIGURE)
            ebb_text_format(text, "null");
        else
            ebb_field_put_value(text, stats, &fields[i], 0);
    }
}

/* One line, so that it can be picked out of a log. */
static void render_json(struct text *text, const struct snapshot *snapshot) {
    ebb_text_format(text, "{");
    put_members(text, &snapshot->heap.totals, ebb_heap_fields, HEAP_FIELDS);
    ebb_text_format(text, ",");
    put_members(text, &snapshot->process, ebb_process_fields, PROCESS_FIELDS);
    ebb_text_format(text, ",\"version\":\"" EBB_VERSION_TEXT "\",\"options\":");
    ebb_name_put(text, snapshot->options, EBB_STATS_JSON);
    ebb_text_format(text, ",\"heaps\":[");
    for (size_t i = 0; i < snapshot->named.count; i++) {
        ebb_text_format(text, "%s{\"name\":", i > 0 ? "," : "");
        ebb_name_put(text, snapshot->named.items[i].name, EBB_STATS_JSON);
        ebb_text_format(text, ",");
        put_members(text, &snapshot->named.items[i], ebb_named_fields, NAMED_FIELDS);
        ebb_text_format(text, "}");
    }
    ebb_text_format(text, "],\"classes\":[");
    for (size_t c = 0; c < snapshot->heap.class_count; c++) {
        ebb_text_format(text, "%s{\"block_bytes\":%" PRIu64 ",", c > 0 ? "," : "",
                        snapshot->heap.classes[c].block_bytes);
        put_members(text, &snapshot->heap.classes[c], ebb_class_fields, CLASS_FIELDS);
        ebb_text_format(text, "}");
    }
    ebb_text_format(text, "]}\n");
}

static void put_metrics(struct text *text, const void *stats, const struct field *fields,
                        size_t count) {
    for (const struct field *field = fields; field < fields + count; field++) {
        if (ebb_field_value(stats, field) == UNKNOWN_FIGURE)
            continue;
        ebb_metric_put_heading(text, "", field);
        ebb_metric_put_name(text, "", field);
        ebb_text_format(text, " ");
        ebb_field_put_value(text, stats, field, 0);
        ebb_text_format(text, "\n");
    }
}

static void put_metric_of_heaps(struct text *text, const struct named_rows *rows,
                                const struct field *field) {
    ebb_metric_put_heading(text, "heap_", field);
    for (const struct named_row *row = rows->items; row < rows->items + rows->count; row++) {
        ebb_metric_put_name(text, "heap_", field);
        ebb_text_format(text, "{heap=");
        ebb_name_put(text, row->name, EBB_STATS_PROMETHEUS);
        ebb_text_format(text, "} %" PRIu64 "\n", ebb_field_value(row, field));
    }
}

static void render_prometheus(struct text *text, const struct snapshot *snapshot) {
    put_metrics(text, &snapshot->heap.totals, ebb_heap_fields, HEAP_FIELDS);
    put_metrics(text, &snapshot->process, ebb_process_fields, PROCESS_FIELDS);
    ebb_metric_put_heading(text, "", &ebb_info_field);
    ebb_text_format(text, "ebbmalloc_info{version=\"" EBB_VERSION_TEXT "\",options=");
    ebb_name_put(text, snapshot->options, EBB_STATS_PROMETHEUS);
    ebb_text_format(text, "} 1\n");
    for (size_t i = 0; i < NAMED_FIELDS && snapshot->named.count > 0; i++)
        put_metric_of_heaps(text, &snapshot->named, &ebb_named_fields[i]);
    for (size_t i = 0; i < CLASS_FIELDS; i++) {
        ebb_metric_put_heading(text, "class_", &ebb_class_fields[i]);
        for (size_t c = 0; c < snapshot->heap.class_count; c++) {
            ebb_metric_put_name(text, "class_", &ebb_class_fields[i]);
            ebb_text_format(text, "{block_bytes=\"%" PRIu64 "\"} %" PRIu64 "\n",
                            snapshot->heap.classes[c].block_bytes,
                            ebb_field_value(&snapshot->heap.classes[c], &ebb_class_fields[i]));
        }
    }
}

bool ebb_render_stats(struct text *text, enum ebb_stats_format format) {
    static void (*const renderers[])(struct text *, const struct snapshot *) = {
        [EBB_STATS_TEXT] = render_text,
        [EBB_STATS_JSON] = render_json,
        [EBB_STATS_PROMETHEUS] = render_prometheus,
    };
    if ((size_t)format >= COUNT_OF(renderers))
        return false;
    struct snapshot snapshot;
    ebb_snapshot_take(&snapshot);
    snapshot.named = ebb_named_gather(format != EBB_STATS_TEXT);
    renderers[format](text, &snapshot);
    ebb_named_release(&snapshot.named);
    return true;
}

static void put_total(struct text *text, const char *type, uint64_t count, uint64_t bytes) {
    ebb_text_format(text, "<total type=\"%s\" count=\"%" PRIu64 "\" size=\"%" PRIu64 "\"/>\n", type,
                    count, bytes);
}

static void put_extents(struct text *text, const struct ebb_stats *heap) {
    ebb_text_format(text,
                    "<system type=\"current\" size=\"%" PRIu64 "\"/>\n"
                    "<system type=\"max\" size=\"%" PRIu64 "\"/>\n"
                    "<aspace type=\"total\" size=\"%" PRIu64 "\"/>\n"
                    "<aspace type=\"mprotect\" size=\"%" PRIu64 "\"/>\n",
                    heap->resident_bytes, heap->peak_resident_bytes, heap->mapped_bytes,
                    heap->mapped_bytes);
}

void ebb_render_malloc_info(struct text *text) {
    struct heap_snapshot snapshot;
    ebb_snapshot_heap(&snapshot);
    const struct ebb_stats *const heap = &snapshot.totals;
    uint64_t cached_blocks = 0;
    ebb_text_format(text, "<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n");
    for (size_t c = 0; c < snapshot.class_count; c++) {
        const struct ebb_class_stats *const stats = &snapshot.classes[c];
        const uint64_t spare = stats->blocks - min_size(stats->live_blocks, stats->blocks);
        cached_blocks += stats->cached_blocks;
        if (spare > 0)
            ebb_text_format(text,
                            "  <size from=\"%" PRIu64 "\" to=\"%" PRIu64 "\" total=\"%" PRIu64
                            "\" count=\"%" PRIu64 "\"/>\n",
                            c > 0 ? stats[-1].block_bytes + 1 : 1, stats->block_bytes,
                            spare * stats->block_bytes, spare);
    }
    ebb_text_format(text, "</sizes>\n");
    put_total(text, "fast", cached_blocks, heap->cached_bytes);
    put_total(text, "rest", heap->free_runs, heap->free_resident_bytes);
    put_extents(text, heap);
    ebb_text_format(text, "</heap>\n");
    put_total(text, "fast", cached_blocks, heap->cached_bytes);
    put_total(text, "rest", heap->free_runs, heap->free_resident_bytes);
    /* Readers add this to the system figure, which holds the large blocks already. */
    put_total(text, "mmap", 0, 0);
    put_extents(text, heap);
    ebb_text_format(text, "</malloc>\n");
}
