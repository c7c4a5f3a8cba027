#include "metrics.h"

#include <inttypes.h>
#include <stdlib.h>

#include "figures.h"
#include "output.h"
#include "report/fields.h"

#define LINE_BYTES 512

struct page {
    FILE *stream;
    const struct replies *replies;
    const struct snapshot *figures; /* one for each reply, of which those that are answered count */
};

static const struct field up_field = {
    .name = "up", .help = "1 if the process answered on its control socket, else 0."};

static void put_heading(FILE *stream, const char *group, const struct field *field) {
    char line[LINE_BYTES];
    struct text text = text_to_buffer(line, sizeof line);
    ebb_metric_put_heading(&text, group, field);
    fwrite(line, 1, text.used, stream);
}

/* Leaves the braces open. */
static void open_sample(FILE *stream, const char *group, const struct field *field,
                        const struct reply *reply) {
    char name[LINE_BYTES];
    struct text text = text_to_buffer(name, sizeof name);
    ebb_metric_put_name(&text, group, field);
    fprintf(stream, "%.*s{pid=\"%s\",name=\"", (int)text.used, name, reply->id);
    put_safely(stream, reply->name, strlen(reply->name), IN_A_LABEL);
    fputc('"', stream);
}

static void close_sample(FILE *stream, const void *stats, const struct field *field) {
    char value[LINE_BYTES];
    struct text text = text_to_buffer(value, sizeof value);
    ebb_field_put_value(&text, stats, field, 0);
    fprintf(stream, "} %.*s\n", (int)text.used, value);
}

/* `offset` is that of the fields' struct in a snapshot. */
static void put_fields(const struct page *page, size_t offset, const struct field *fields,
                       size_t count) {
    for (const struct field *field = fields; field < fields + count; field++) {
        put_heading(page->stream, "", field);
        for (size_t i = 0; i < page->replies->count; i++) {
            const char *const stats = (const char *)&page->figures[i] + offset;
            if (page->replies->items[i].outcome != ANSWERED ||
                ebb_field_value(stats, field) == UNKNOWN_FIGURE)
                continue;
            open_sample(page->stream, "", field, &page->replies->items[i]);
            close_sample(page->stream, stats, field);
        }
    }
}

static void put_class_field(const struct page *page, const struct field *field) {
    put_heading(page->stream, "class_", field);
    for (size_t i = 0; i < page->replies->count; i++) {
        const struct heap_snapshot *const heap = &page->figures[i].heap;
        for (size_t c = 0; page->replies->items[i].outcome == ANSWERED && c < heap->class_count;
             c++) {
            open_sample(page->stream, "class_", field, &page->replies->items[i]);
            fprintf(page->stream, ",block_bytes=\"%" PRIu64 "\"", heap->classes[c].block_bytes);
            close_sample(page->stream, &heap->classes[c], field);
        }
    }
}

static void put_heap_field(const struct page *page, const struct field *field) {
    bool has_heading = false;
    for (size_t i = 0; i < page->replies->count; i++) {
        const struct named_rows *const rows = &page->figures[i].named;
        for (size_t r = 0; r < rows->count; r++, has_heading = true) {
            char name[LINE_BYTES];
            struct text text = text_to_buffer(name, sizeof name);
            ebb_name_put(&text, rows->items[r].name, EBB_STATS_PROMETHEUS);
            if (!has_heading)
                put_heading(page->stream, "heap_", field);
            open_sample(page->stream, "heap_", field, &page->replies->items[i]);
            fprintf(page->stream, ",heap=%.*s", (int)text.used, name);
            close_sample(page->stream, &rows->items[r], field);
        }
    }
}

static void put_info(const struct page *page) {
    put_heading(page->stream, "", &ebb_info_field);
    for (size_t i = 0; i < page->replies->count; i++) {
        if (page->replies->items[i].outcome != ANSWERED)
            continue;
        open_sample(page->stream, "", &ebb_info_field, &page->replies->items[i]);
        fputs(",version=\"" EBB_VERSION_TEXT "\",options=\"", page->stream);
        put_safely(page->stream, page->figures[i].options, strlen(page->figures[i].options),
                   IN_A_LABEL);
        fputs("\"} 1\n", page->stream);
    }
}

void put_merged_metrics(FILE *stream, const struct replies *replies) {
    struct snapshot *const figures = needed(calloc(replies->count + 1, sizeof *figures));
    const struct page page = {stream, replies, figures};
    put_heading(stream, "", &up_field);
    for (size_t i = 0; i < replies->count; i++) {
        if (replies->items[i].outcome == DENIED)
            continue;
        const bool is_up = read_figures(&replies->items[i], &figures[i]);
        if (is_up)
            figures[i].named = read_heaps(&replies->items[i]);
        open_sample(stream, "", &up_field, &replies->items[i]);
        fprintf(stream, "} %d\n", is_up);
    }
    put_fields(&page, offsetof(struct snapshot, heap.totals), ebb_heap_fields, HEAP_FIELDS);
    put_fields(&page, offsetof(struct snapshot, process), ebb_process_fields, PROCESS_FIELDS);
    put_info(&page);
    for (size_t i = 0; i < CLASS_FIELDS; i++)
        put_class_field(&page, &ebb_class_fields[i]);
    for (size_t i = 0; i < NAMED_FIELDS; i++)
        put_heap_field(&page, &ebb_named_fields[i]);
    for (size_t i = 0; i < replies->count; i++)
        free(figures[i].named.items);
    free(figures);
}
