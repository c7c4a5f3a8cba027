#include "metrics.h"

#include <stdlib.h>

#include "output.h"
#include "report/fields.h"

#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyz_"
#define DIGITS "0123456789"
#define UP_METRIC METRIC_PREFIX "up"

/* Several times what a report has. */
#define MAX_FAMILIES 256
#define MAX_LINES 4096
#define MAX_LABELS 8
#define MAX_NAME_BYTES 96

/* All that share a metric's name, which the format wants together. */
struct family {
    char name[MAX_NAME_BYTES];
    const char *help;
    FILE *stream;
    char *samples;
    size_t length;
};

struct families {
    struct family items[MAX_FAMILIES];
    size_t count;
};

double metric(const struct reply *reply, const char *name) {
    char start[64];
    snprintf(start, sizeof start, "\n" METRIC_PREFIX "%s ", name);
    const char *const line = reply->outcome == ANSWERED ? strstr(reply->body, start) : NULL;
    return line ? (double)strtoull(line + strlen(start), NULL, 10) : -1;
}

void read_parts(const struct reply *reply, double bytes[PART_COUNT]) {
    bytes[LIVE] = metric(reply, "live_bytes");
    bytes[PINNED] = metric(reply, "pinned_bytes");
    bytes[FREE] =
        metric(reply, "cached_bytes") + metric(reply, "free_resident_bytes") - bytes[PINNED];
    bytes[OUTSIDE] = metric(reply, "outside_bytes");
    bytes[RESIDENT] = metric(reply, "process_resident_bytes");
}

void read_classes(const struct reply *reply, struct classes *classes) {
    static const char start[] = "\n" METRIC_PREFIX "class_live_blocks{block_bytes=\"";
    double rest = metric(reply, "live_bytes");
    size_t count = 0;
    for (char *at = reply->body; count < MAX_CLASSES - 1 && (at = strstr(at, start)); count++) {
        const double size = (double)strtoull(at + strlen(start), &at, 10);
        classes->items[count].block_bytes = size;
        classes->items[count].live_bytes =
            size * (double)strtoull(at + strspn(at, "\"} "), &at, 10);
        rest -= classes->items[count].live_bytes;
    }
    classes->items[count].block_bytes = 0;
    classes->items[count].live_bytes = rest > 0 ? rest : 0;
    classes->count = count + 1;
}

static bool take(const char **at, const char *text) {
    const bool found = strncmp(*at, text, strlen(text)) == 0;
    *at += found ? strlen(text) : 0;
    return found;
}

static size_t name_length(const char *name) {
    return strspn(name, NAME_LETTERS);
}

static bool is_same_name(const char *one, const char *other) {
    return name_length(one) == name_length(other) && strncmp(one, other, name_length(one)) == 0;
}

static struct family *add_family(struct families *families, const char *help) {
    struct family *const family = &families->items[families->count++];
    family->help = help;
    family->stream = needed(open_memstream(&family->samples, &family->length));
    return family;
}

static void add_known(struct families *families, const char *group, const struct field *fields,
                      size_t count) {
    for (const struct field *field = fields; field < fields + count; field++) {
        struct text name = text_to_buffer(add_family(families, field->help)->name, MAX_NAME_BYTES);
        ebb_metric_put_name(&name, group, field);
    }
}

/* Takes a metric's name. NULL if it is none of a process's, or there are too many. */
static struct family *take_family(struct families *families, const char **at) {
    const char *const name = *at;
    if (!take(at, METRIC_PREFIX) || is_same_name(name, UP_METRIC))
        return NULL;
    *at += name_length(*at);
    for (size_t i = 0; i < families->count; i++)
        if (is_same_name(families->items[i].name, name))
            return &families->items[i];
    if (families->count == MAX_FAMILIES || name_length(name) >= MAX_NAME_BYTES)
        return NULL;
    struct family *const family =
        add_family(families, "A statistic that is newer than this exporter.");
    memcpy(family->name, name, name_length(name));
    return family;
}

/* Takes printable ASCII up to a quote. */
static void take_label_text(const char **at) {
    while (take(at, "\\\\") || take(at, "\\\"") ||
           (**at >= ' ' && **at <= '~' && **at != '"' && **at != '\\' && ++*at))
        continue;
}

/* Takes what lies between the braces, and the closing one. */
static bool take_labels(const char **at) {
    const char *names[MAX_LABELS] = {"pid", "name"};
    for (size_t count = 2; count < MAX_LABELS; count++) {
        for (size_t i = 0; i < count; i++)
            if (is_same_name(names[i], *at))
                return false;
        names[count] = *at;
        *at += name_length(*at);
        if (*at == names[count] || *names[count] == '_' || !take(at, "=\""))
            return false;
        take_label_text(at);
        if (!take(at, "\","))
            return take(at, "\"}");
    }
    return false;
}

static bool is_value(const char *at) {
    if (!take(&at, " ") || strspn(at, DIGITS) == 0 ||
        strcspn(at, "\n") > sizeof "18446744073709551615")
        return false;
    at += strspn(at, DIGITS);
    if (take(&at, "."))
        at += strspn(at, DIGITS);
    return *at == '\n';
}

/* Leaves the braces open. */
static void put_identity(FILE *stream, const char *metric_name, const struct reply *reply) {
    fprintf(stream, "%.*s{pid=\"%s\",name=\"", (int)name_length(metric_name), metric_name,
            reply->id);
    put_safely(stream, reply->name, strlen(reply->name), IN_A_LABEL);
    fputc('"', stream);
}

static void add_line(struct families *families, const struct reply *reply, const char *at) {
    struct family *const family = take_family(families, &at);
    if (!family)
        return;
    const bool has_labels = take(&at, "{");
    const char *const rest = at;
    if ((has_labels && !take_labels(&at)) || !is_value(at))
        return;
    put_identity(family->stream, family->name, reply);
    fprintf(family->stream, "%c%.*s\n", has_labels ? ',' : '}', (int)strcspn(rest, "\n"), rest);
}

static void put_family(FILE *stream, struct family *family) {
    fclose(family->stream);
    if (family->length > 0)
        fprintf(stream, "# HELP %s %s\n# TYPE %s %s\n", family->name, family->help, family->name,
                strcmp(strrchr(family->name, '_'), "_total") == 0 ? "counter" : "gauge");
    fwrite(family->samples, 1, family->length, stream);
    free(family->samples);
}

void put_merged_metrics(FILE *stream, const struct replies *replies) {
    struct families *const families = needed(calloc(1, sizeof *families));
    add_known(families, "", ebb_heap_fields, HEAP_FIELDS);
    add_known(families, "", ebb_process_fields, PROCESS_FIELDS);
    add_known(families, "", &ebb_info_field, 1);
    add_known(families, "class_", ebb_class_fields, CLASS_FIELDS);
    fputs("# HELP " UP_METRIC " 1 if the process answered on its control socket, else 0.\n"
          "# TYPE " UP_METRIC " gauge\n",
          stream);
    for (size_t i = 0; i < replies->count; i++) {
        const struct reply *const reply = &replies->items[i];
        if (reply->outcome == DENIED)
            continue;
        put_identity(stream, UP_METRIC, reply);
        fprintf(stream, "} %d\n", reply->outcome == ANSWERED);
        if (reply->outcome != ANSWERED)
            continue;
        size_t lines = 0;
        for (const char *line = reply->body, *end = NULL;
             lines++ < MAX_LINES && (end = strchr(line, '\n')); line = end + 1)
            add_line(families, reply, line);
    }
    for (size_t i = 0; i < families->count; i++)
        put_family(stream, &families->items[i]);
    free(families);
}
