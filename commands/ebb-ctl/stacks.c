#include "stacks.h"

#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "base/bits.h"
#include "names.h"
#include "output.h"
#include "sources.h"

/* The profiler keeps 64 frames, which inlined functions may add to. */
#define MAX_DEPTH 256

/* Naming is slow, and `leaks` meets the same sites in one profile after another. */
struct known_site {
    struct frame frame;
    bool is_wrapper;
};

static const char *keep(struct stacks *stacks, const char *string) {
    const size_t number = table_number(&stacks->strings, string, strnlen(string, PATH_MAX));
    return stacks->strings.keys[number].bytes;
}

static uint32_t name_site(struct stacks *stacks, const struct site *site) {
    char buffer[NAME_BYTES];
    struct text name = text_to_buffer(buffer, sizeof buffer);
    put_function_name(&name, site->symbol[0] || !site->binary[0] ? site->symbol : symbol_at(site));
    if (name.length == 0)
        ebb_text_format(&name, "%s%s0x%" PRIx64, basename(site->binary), site->binary[0] ? "+" : "",
                        site->offset);
    char *shown = NULL;
    size_t length = 0;
    FILE *const stream = needed(open_memstream(&shown, &length));
    put_safely(stream, buffer, name.used, IN_A_LINE);
    fclose(stream);
    const size_t number = table_number(&stacks->functions, needed(shown), length);
    free(shown);
    return (uint32_t)number;
}

static struct known_site know(struct stacks *stacks, const struct site *given) {
    const struct site site = {keep(stacks, given->symbol), keep(stacks, given->binary),
                              keep(stacks, given->build_id), given->offset};
    const size_t count = stacks->site_keys.count;
    const size_t number = table_number(&stacks->site_keys, &site, sizeof site);
    if (number == count) {
        const uint32_t function = name_site(stacks, &site);
        stacks->sites = with_room(stacks->sites, count, sizeof *stacks->sites);
        stacks->sites[number] = (struct known_site){
            {function, site},
            !stacks->keeps_wrappers && is_wrapper(stacks->functions.keys[function].bytes)};
    }
    return stacks->sites[number];
}

static void add_sample(struct stacks *stacks, const struct known_site *sites,
                       const uint32_t *frames, struct sample sample) {
    for (; sample.depth > 1 && sites[*frames].is_wrapper; sample.depth--)
        frames++;
    const size_t depth = min_size(sample.depth, MAX_DEPTH);
    uint32_t key[MAX_DEPTH] = {0};
    for (size_t i = 0; i < depth; i++)
        key[i] = sites[frames[i]].frame.function;
    const size_t number = table_number(&stacks->keys, key, depth * sizeof *key);
    const bool is_new = number == stacks->count;
    if (is_new) {
        stacks->items = with_room(stacks->items, stacks->count, sizeof *stacks->items);
        stacks->items[stacks->count++] =
            (struct stack){.frames = needed(calloc(depth, sizeof(struct frame))), .depth = depth};
    }
    struct stack *const stack = &stacks->items[number];
    stack->bytes += sample.bytes;
    stack->blocks += sample.blocks;
    if (!is_new && sample.bytes <= stack->heaviest)
        return;
    stack->heaviest = sample.bytes;
    for (size_t i = 0; i < depth; i++)
        stack->frames[i] = sites[frames[i]].frame;
}

bool stacks_add(struct stacks *stacks, const char *origin, const void *bytes, size_t count,
                double sign) {
    struct profile profile;
    const char *const fault = profile_read(&profile, bytes, count);
    if (fault) {
        warn_user("%s %s", origin, fault);
        profile_free(&profile);
        return false;
    }
    /* The last stands in for the frames of a sample that has none. */
    const uint32_t nowhere = (uint32_t)profile.site_count;
    struct known_site *const sites = needed(calloc(profile.site_count + 1, sizeof *sites));
    for (size_t i = 0; i < profile.site_count; i++)
        sites[i] = know(stacks, &profile.sites[i]);
    sites[nowhere] = know(stacks, &(struct site){"(unknown)", "", "", 0});
    for (size_t i = 0; i < profile.sample_count; i++) {
        const struct sample sample = profile.samples[i];
        if (sample.bytes != 0)
            add_sample(stacks, sites, sample.depth ? profile.frames + sample.first : &nowhere,
                       (struct sample){sign * sample.bytes, sign * sample.blocks, 0,
                                       max_size(sample.depth, 1)});
    }
    stacks->rate = profile.rate;
    stacks->allocated_bytes = profile.allocated_bytes;
    free(sites);
    profile_free(&profile);
    return true;
}

void stacks_free(struct stacks *stacks) {
    for (size_t i = 0; i < stacks->count; i++)
        free(stacks->items[i].frames);
    free(stacks->items);
    free(stacks->sites);
    table_free(&stacks->functions);
    table_free(&stacks->keys);
    table_free(&stacks->strings);
    table_free(&stacks->site_keys);
}

const char *function_of(const struct stacks *stacks, const struct stack *stack, size_t frame) {
    return stacks->functions.keys[stack->frames[frame].function].bytes;
}

void print_frame(const struct stacks *stacks, const struct stack *stack, size_t frame) {
    char buffer[NAME_BYTES];
    struct text line = text_to_buffer(buffer, sizeof buffer);
    put_source_line(&line, &stack->frames[frame].site);
    printf("%s%s", function_of(stacks, stack, frame), line.used > 0 ? " (" : "");
    put_safely(stdout, buffer, line.used, IN_A_LINE);
    fputs(line.used > 0 ? ")" : "", stdout);
}
