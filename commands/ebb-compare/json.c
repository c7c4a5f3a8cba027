#include <inttypes.h>
#include <jansson.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "progress.h"
#include "report.h"
#include "summary.h"

#define LONGEST_CHARACTER 4
#define REPLACEMENT "\xef\xbf\xbd"
#define DIGITS 9

/* 0 if no character of UTF-8 starts here. */
static size_t character_length(const char *text) {
    for (size_t length = 1; length <= strnlen(text, LONGEST_CHARACTER); length++) {
        json_t *const trial = json_stringn(text, length);
        if (trial) {
            json_decref(trial);
            return length;
        }
    }
    return 0;
}

/* Arguments and output can be any bytes, and JSON can't. */
static json_t *text_of(const char *text) {
    if (!text)
        return json_null();
    char *const valid = calloc(strlen(text) + 1, strlen(REPLACEMENT));
    if (!valid)
        give_up("out of memory");
    for (char *end = valid; *text;) {
        const size_t length = character_length(text);
        end = length ? mempcpy(end, text, length) : stpcpy(end, REPLACEMENT);
        text += length ? length : 1;
    }
    json_t *const string = json_string(valid);
    free(valid);
    return string;
}

static json_t *texts_of(char *const *texts) {
    json_t *const list = json_array();
    for (; *texts; texts++)
        json_array_append_new(list, text_of(*texts));
    return list;
}

static json_t *number_of(double number) {
    return isfinite(number) ? json_real(number) : json_null();
}

static json_t *numbers_of(const double *numbers, size_t count) {
    json_t *const list = json_array();
    for (size_t i = 0; i < count; i++)
        json_array_append_new(list, number_of(numbers[i]));
    return list;
}

static json_t *ratio_of(struct ratio ratio) {
    return json_pack("{so so so}", "value", number_of(ratio.value), "low", number_of(ratio.low),
                     "high", number_of(ratio.high));
}

static json_t *figures_of(const struct plan *plan, const struct sample *sample) {
    return json_pack("{sf sf sf sf so}", "seconds", sample->seconds, "cpu_seconds",
                     sample->cpu_seconds, "peak_kib", sample->peak_kib, "faults", sample->faults,
                     "settled_kib", numbers_of(sample->settled_kib, plan->readings));
}

static json_t *entry_of(const struct plan *plan, const struct allocator *allocator) {
    json_t *const entry = json_pack(
        "{so so so so}", "name", text_of(allocator->name), "library", text_of(allocator->file),
        "environment", texts_of(allocator->variables), "failure", text_of(allocator->failure));
    if (allocator->failure)
        return entry;
    json_t *const samples = json_array();
    for (uint32_t round = 0; round < plan->rounds; round++) {
        const struct sample *const sample = &allocator->samples[round];
        json_t *const figures = figures_of(plan, sample);
        json_object_set_new(figures, "output_bytes",
                            json_integer((json_int_t)sample->output_bytes));
        json_object_set_new(figures, "output_digest",
                            json_sprintf("%016" PRIx64, sample->output_digest));
        json_array_append_new(samples, figures);
    }
    const struct summary summary = summarise(plan, allocator);
    json_object_set_new(entry, "time_ratio", ratio_of(summary.time));
    json_object_set_new(entry, "cpu_ratio", ratio_of(summary.cpu));
    json_object_set_new(entry, "mean", figures_of(plan, &summary.mean));
    json_object_set_new(entry, "samples", samples);
    return entry;
}

void print_json(const struct plan *plan) {
    static const char *const methods[] = {
        [METHOD_TURNS] = "turns", [METHOD_SERIAL] = "serial", [METHOD_SERVER] = "server"};
    json_t *const entries = json_array();
    for (size_t i = 0; i < plan->count; i++)
        json_array_append_new(entries, entry_of(plan, &plan->allocators[i]));
    const struct allocator *const baseline = baseline_of(plan);
    json_t *const whole = json_pack(
        "{so so so si so so so}", "command", texts_of(plan->command), "method",
        text_of(methods[plan->method]), "reason", text_of(plan->reason), "rounds",
        (int)plan->rounds, "settle_seconds", numbers_of(plan->settle_seconds, plan->readings),
        "baseline", text_of(baseline ? baseline->name : NULL), "allocators", entries);
    if (json_dumpf(whole, stdout, JSON_INDENT(1) | JSON_REAL_PRECISION(DIGITS)) != 0)
        give_up("cannot write the results");
    putchar('\n');
    json_decref(whole);
}
