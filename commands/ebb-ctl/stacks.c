#include "stacks.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "names.h"
#include "output.h"
#include "sources.h"

/* The profiler keeps 64 frames, which inlined functions may add to. */
#define MAX_DEPTH 256

/* Naming is slow. Many sites share a symbol, and `leaks` meets them in one profile after another.
 */
struct known_name {
    uint32_t number;
    bool is_wrapper;
};

struct known_site {
    struct site site;
    struct known_name function;
};

static uint32_t add_name(struct stacks *stacks, const char *bytes, size_t count) {
    char *shown = NULL;
    size_t length = 0;
    FILE *const stream = needed(open_memstream(&shown, &length));
    put_safely(stream, bytes, count, IN_A_LINE);
    fclose(stream);
    const size_t number = table_number(&stacks->names, needed(shown), length);
    free(shown);
    return (uint32_t)number;
}

/* The string is known by its address. */
static struct known_name know_name(struct stacks *stacks, const char *string, bool is_symbol) {
    const uintptr_t key[] = {(uintptr_t)string, is_symbol};
    const size_t count = stacks->symbol_keys.count;
    const size_t number = table_number(&stacks->symbol_keys, key, sizeof key);
    if (number < count)
        return stacks->symbols[number];
    char buffer[NAME_BYTES];
    struct text name = text_to_buffer(buffer, sizeof buffer);
    if (is_symbol)
        put_function_name(&name, string);
    else
        ebb_text_put(&name, string, strlen(string));
    struct known_name known = {.number = add_name(stacks, buffer, name.used)};
    known.is_wrapper =
        is_symbol && !stacks->outlook.keeps_wrappers && is_wrapper(name_of(stacks, known.number));
    stacks->symbols = with_room(stacks->symbols, count, sizeof known);
    return stacks->symbols[number] = known;
}

static struct known_name name_site(struct stacks *stacks, const struct site *site) {
    const char *const symbol = site->symbol[0] || !site->binary[0] ? site->symbol : symbol_at(site);
    if (symbol[0])
        return know_name(stacks, symbol, true);
    char buffer[NAME_BYTES];
    struct text name = text_to_buffer(buffer, sizeof buffer);
    ebb_text_format(&name, "%s%s0x%" PRIx64, basename(site->binary), site->binary[0] ? "+" : "",
                    site->offset);
    return (struct known_name){.number = add_name(stacks, buffer, name.used)};
}

static uint32_t know_site(struct stacks *stacks, const struct site *site) {
    const size_t count = stacks->site_keys.count;
    const size_t number = table_number(&stacks->site_keys, site, sizeof *site);
    if (number == count) {
        stacks->sites = with_room(stacks->sites, count, sizeof *stacks->sites);
        stacks->sites[number] = (struct known_site){*site, name_site(stacks, site)};
    }
    return (uint32_t)number;
}

uint32_t band_of(double block_bytes) {
    uint32_t band = 0;
    while (band < BANDS - 1 && (double)bit(band) < block_bytes)
        band++;
    return band;
}

static uint32_t part_of(struct stacks *stacks, const struct sample *sample) {
    switch (stacks->outlook.parting) {
    case BY_THREAD:
        return know_name(stacks, sample->thread ? sample->thread : "(unknown)", false).number;
    case BY_HEAP:
        return know_name(stacks, sample->heap ? sample->heap : "(default)", false).number;
    case BY_SIZE:
        return sample->size_bound > 0 ? band_of((double)sample->size_bound) : NO_BAND;
    default:
        return 0;
    }
}

double weight_of(const struct stacks *stacks, struct amount amount) {
    return stacks->outlook.counts_calls ? amount.blocks : amount.bytes;
}

static void add_stack(struct stacks *stacks, const uint32_t *frames, size_t depth, uint32_t part,
                      struct amount amount) {
    for (; depth > 1 && stacks->sites[*frames].function.is_wrapper; depth--)
        frames++;
    depth = min_size(depth, MAX_DEPTH);
    uint32_t key[1 + MAX_DEPTH];
    key[0] = part;
    for (size_t i = 0; i < depth; i++)
        key[1 + i] = stacks->sites[frames[i]].function.number;
    const size_t number = table_number(&stacks->keys, key, (1 + depth) * sizeof *key);
    const bool is_new = number == stacks->count;
    if (is_new) {
        stacks->items = with_room(stacks->items, stacks->count, sizeof *stacks->items);
        stacks->items[stacks->count++] =
            (struct stack){.part = part,
                           .depth = (uint32_t)depth,
                           .frames = needed(calloc(depth, sizeof *frames))};
    }
    struct stack *const stack = &stacks->items[number];
    stack->amount.bytes += amount.bytes;
    stack->amount.blocks += amount.blocks;
    if (is_new || weight_of(stacks, amount) > stack->heaviest) {
        stack->heaviest = weight_of(stacks, amount);
        memcpy(stack->frames, frames, depth * sizeof *frames);
    }
}

/* Renumbers the profile's frames as our own sites. */
static void adopt_frames(struct stacks *stacks, struct profile *profile) {
    uint32_t *const numbers = needed(calloc(profile->site_count + 1, sizeof *numbers));
    for (size_t i = 0; i < profile->site_count; i++)
        numbers[i] = know_site(stacks, &profile->sites[i]);
    for (size_t i = 0; i < profile->frame_count; i++)
        profile->frames[i] = numbers[profile->frames[i]];
    free(numbers);
}

static void add_samples(struct stacks *stacks, const struct profile *profile, double sign) {
    const uint32_t nowhere = know_site(stacks, &(struct site){"(unknown)", "", "", 0});
    stacks->rate = profile->rate;
    memset(stacks->allocated, 0, sizeof stacks->allocated);
    for (size_t i = 0; i < profile->sample_count; i++) {
        const struct sample *const sample = &profile->samples[i];
        const struct amount amount =
            stacks->outlook.counts_calls ? sample->allocated : sample->live;
        struct amount *const band = &stacks->allocated[band_of((double)sample->size_bound)];
        band->bytes += sample->allocated.bytes;
        band->blocks += sample->allocated.blocks;
        if (weight_of(stacks, amount) != 0)
            add_stack(stacks, sample->depth ? profile->frames + sample->first : &nowhere,
                      max_size(sample->depth, 1), part_of(stacks, sample),
                      (struct amount){sign * amount.bytes, sign * amount.blocks});
    }
}

bool stacks_add(struct stacks *stacks, const char *origin, const void *bytes, size_t count,
                double sign) {
    struct profile profile;
    const char *const fault = profile_read(&profile, &stacks->strings, bytes, count);
    if (fault) {
        warn_user("%s %s", origin, fault);
    } else {
        adopt_frames(stacks, &profile);
        add_samples(stacks, &profile, sign);
    }
    profile_free(&profile);
    return !fault;
}

void stacks_free(struct stacks *stacks) {
    for (size_t i = 0; i < stacks->count; i++)
        free(stacks->items[i].frames);
    free(stacks->items);
    free(stacks->sites);
    free(stacks->symbols);
    table_free(&stacks->names);
    table_free(&stacks->keys);
    table_free(&stacks->strings);
    table_free(&stacks->site_keys);
    table_free(&stacks->symbol_keys);
}

uint32_t function_at(const struct stacks *stacks, const struct stack *stack, size_t frame) {
    return stacks->sites[stack->frames[frame]].function.number;
}

const char *name_of(const struct stacks *stacks, uint32_t number) {
    return stacks->names.keys[number].bytes;
}

int compare_functions(const struct stacks *stacks, const struct stack *one,
                      const struct stack *other, size_t depth) {
    for (size_t i = 0; i < depth && (i < one->depth || i < other->depth); i++) {
        if (i == one->depth || i == other->depth)
            return i == one->depth ? -1 : 1;
        if (function_at(stacks, one, i) != function_at(stacks, other, i))
            return function_at(stacks, one, i) < function_at(stacks, other, i) ? -1 : 1;
    }
    return 0;
}

void print_frame(const struct stacks *stacks, const struct stack *stack, size_t frame) {
    char buffer[NAME_BYTES];
    struct text line = text_to_buffer(buffer, sizeof buffer);
    put_source_line(&line, &stacks->sites[stack->frames[frame]].site);
    printf("%s%s", name_of(stacks, function_at(stacks, stack, frame)), line.used > 0 ? " (" : "");
    put_safely(stdout, buffer, line.used, IN_A_LINE);
    fputs(line.used > 0 ? ")" : "", stdout);
}
