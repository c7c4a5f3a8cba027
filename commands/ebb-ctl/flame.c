/* ebb-ctl flame: fills the stacks into flame.html. */
#include <stdlib.h>

#include "base/bits.h"
#include "flame_page.h"
#include "load.h"
#include "output.h"
#include "save.h"

#define OPENING "<!DOCTYPE html>\n<!-- ebb-ctl flame -->\n"
#define DATA_LINE "DATA\n"

/* The page's script makes text nodes of these. Here they only must not end their element. */
static void put_string(FILE *stream, const char *string) {
    fputc('"', stream);
    for (const uint8_t *at = (const uint8_t *)string; *at; at++)
        fprintf(stream, *at < ' ' || strchr("\"\\<>&", *at) ? "\\u%04x" : "%c", *at);
    fputc('"', stream);
}

/* Each stack is its bytes, its blocks, its thread or heap if asked for, and its functions from the
 * outermost in. */
static void put_data(FILE *stream, const struct stacks *stacks,
                     const struct invocation *invocation) {
    fprintf(stream, "{\"isCalls\":%s,", stacks->outlook.counts_calls ? "true" : "false");
    fprintf(stream,
            "\"isGrowth\":%s,\"isProcess\":%s,\"source\":", invocation->base ? "true" : "false",
            pid_in_id(invocation->id) ? "true" : "false");
    put_string(stream, basename(invocation->id));
    fputs(",\n\"names\":[", stream);
    for (size_t i = 0; i < stacks->names.count; i++) {
        fputs(i > 0 ? "," : "", stream);
        put_string(stream, stacks->names.keys[i].bytes);
    }
    fputs("],\n\"stacks\":[", stream);
    for (size_t i = 0, written = 0; i < stacks->count; i++) {
        const struct stack *const stack = &stacks->items[i];
        if (weight_of(stacks, stack->amount) <= 0)
            continue;
        fprintf(stream, "%s[%.0f,%.0f", written++ > 0 ? ",\n" : "", stack->amount.bytes,
                stack->amount.blocks);
        if (stacks->outlook.parting != BY_NOTHING)
            fprintf(stream, ",%u", stack->part);
        for (size_t frame = stack->depth; frame-- > 0;)
            fprintf(stream, ",%u", function_at(stacks, stack, frame));
        fputc(']', stream);
    }
    fputs("]}\n", stream);
}

int run_flame(const struct invocation *invocation) {
    static const char *const lines[] = {FLAME_PAGE};
    static const struct file_kind kind = {OPENING, 0, sizeof OPENING - 1,
                                          "it would replace something that is not a flame graph"};
    struct stacks stacks;
    bool good = load(&stacks, invocation, &(double){0});
    if (good) {
        char *page = NULL;
        size_t length = 0;
        FILE *const stream = needed(open_memstream(&page, &length));
        for (size_t i = 0; i < COUNT_OF(lines); i++) {
            if (strcmp(lines[i], DATA_LINE) == 0)
                put_data(stream, &stacks, invocation);
            else
                fputs(lines[i], stream);
        }
        fclose(stream);
        good = save(invocation->words[0], &kind, needed(page), length);
        free(page);
    }
    stacks_free(&stacks);
    return good ? EXIT_SUCCESS : EXIT_FAILURE;
}
