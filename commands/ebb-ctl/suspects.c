#include "suspects.h"

#include <stdlib.h>

#include "output.h"

/* The heap has to bear out this share of a stack's rise. It is half for an array that has doubled
 * once since the sampling began, and an estimate from few samples may be twice too high. */
#define LEAST_SUPPORT 0.4

/* A stack whose own sizes do not show it is named only with this share of the heap's growth. */
#define LEAST_SHARE 0.02

/* The blocks of an array that grows: it has two while it is copied, and the count is an estimate.
 */
#define MAX_ARRAY_BLOCKS 3

struct band {
    struct series live; /* by the heap's count */
    double rise;
    double claimed; /* by the stacks that have grown */
    double moved;   /* that sampling can have moved up a class */
};

struct inquiry {
    const struct record *record;
    struct band bands[BANDS + 1]; /* the last is the whole heap, for stacks of no known size */
    uint32_t top;                 /* the band for all blocks that are too large for a class */
    struct series *functions;     /* the sum of all the stacks that end in each */
};

static double least_of(double one, double other) {
    return one < other ? one : other;
}

static double gain(double change) {
    return change > 0 ? change : 0;
}

static struct series series_of_stack(const struct record *record, const struct stack *stack) {
    const size_t index = (size_t)(stack - record->stacks.items);
    struct series series = {.count = record->count};
    for (size_t i = 0; i < record->count; i++)
        series.values[i] =
            index < record->looks[i].stack_count ? record->looks[i].stack_bytes[index] : 0;
    return series;
}

static void count_bands(struct inquiry *inquiry) {
    const struct record *const record = inquiry->record;
    const struct classes *const first = &record->looks->classes;
    inquiry->top = first->count > 1 ? band_of(first->items[first->count - 2].block_bytes + 1) : 0;
    for (size_t look = 0; look < record->count; look++) {
        const struct classes *const classes = &record->looks[look].classes;
        for (size_t i = 0; i < classes->count; i++) {
            const double size = classes->items[i].block_bytes;
            inquiry->bands[size > 0 ? band_of(size) : inquiry->top].live.values[look] +=
                classes->items[i].live_bytes;
        }
    }
    inquiry->bands[NO_BAND].live = record->parts[LIVE];
    for (struct band *band = inquiry->bands; band <= inquiry->bands + NO_BAND; band++) {
        band->live.count = record->count;
        band->rise = rise_of(&band->live);
    }
}

/* Blocks below the smallest class are counted in it. */
static uint32_t counted_band(const struct inquiry *inquiry, const struct stack *stack) {
    const uint32_t lowest = band_of(inquiry->record->looks->classes.items->block_bytes);
    return stack->part == NO_BAND ? NO_BAND
                                  : (uint32_t)min_size(max_size(stack->part, lowest), inquiry->top);
}

static double moved_by(const struct inquiry *inquiry, uint32_t band, double rise) {
    return band < min_size(inquiry->top, BANDS)
               ? gain(rise) * least_of((double)bit(band) / inquiry->record->rate, 1)
               : 0;
}

static void count_claims(struct inquiry *inquiry) {
    const struct stacks *const stacks = &inquiry->record->stacks;
    for (const struct stack *stack = stacks->items; stack < stacks->items + stacks->count;
         stack++) {
        const struct series series = series_of_stack(inquiry->record, stack);
        const double rise = rise_of(&series);
        const uint32_t band = counted_band(inquiry, stack);
        inquiry->bands[band].claimed += gain(rise);
        inquiry->bands[band].moved += moved_by(inquiry, band, rise);
        add_series(&inquiry->functions[function_at(stacks, stack, 0)], &series);
    }
}

/* What a band has truly gained. Sampled blocks at its upper end are counted in the next. */
static double support_in(const struct inquiry *inquiry, uint32_t index) {
    const struct band *const band = &inquiry->bands[index];
    double support = band->rise;
    if (index > 0 && index <= inquiry->top)
        support -= least_of(gain(-band[-1].rise), band[-1].moved) * (1 + CLASS_STEP);
    if (index < inquiry->top)
        support += least_of(gain(band[1].rise - band[1].claimed), band->moved);
    return gain(support);
}

/* All the bands of one stack. */
struct evidence {
    struct suspect suspect;
    struct series sampled;
    struct series in_band; /* of those that the heap counts as one, until the last has been added */
    struct series largest; /* the highest band in which it has a block, as a size */
    struct series alike;   /* the heap's count for the bands in which it has grown */
    double support, padding, most;
};

static void add_evidence(const struct inquiry *inquiry, struct evidence *evidence,
                         const struct stack *stack) {
    const struct series series = series_of_stack(inquiry->record, stack);
    add_series(&evidence->sampled, &series);
    add_series(&evidence->in_band, &series);
    evidence->largest.count = series.count;
    for (size_t i = 0; i < series.count && stack->part < NO_BAND; i++)
        if (series.values[i] > 0)
            evidence->largest.values[i] = (double)bit(stack->part);
    evidence->suspect.amount.bytes += stack->amount.bytes;
    evidence->suspect.amount.blocks += stack->amount.blocks;
}

static void close_band(const struct inquiry *inquiry, struct evidence *evidence,
                       const struct stack *stack) {
    const uint32_t band = counted_band(inquiry, stack);
    const double rise = rise_of(&evidence->in_band);
    evidence->in_band = (struct series){0};
    if (rise <= 0)
        return;
    add_series(&evidence->alike, &inquiry->bands[band].live);
    if (band < inquiry->top)
        evidence->padding += inquiry->bands[band].moved * CLASS_STEP;
    evidence->support += least_of(rise, support_in(inquiry, band));
    if (rise > evidence->most) {
        evidence->most = rise;
        evidence->suspect.stack = stack;
    }
}

/* Returns whether it is a suspect at all. */
static bool judge(const struct inquiry *inquiry, struct evidence *evidence) {
    struct suspect *const suspect = &evidence->suspect;
    const double heap_rise = inquiry->bands[NO_BAND].rise;
    const double rise = suspect->rise = rise_of(&evidence->sampled);
    if (!suspect->stack || rise <= 0 || heap_rise < LEAST_LIVE_GROWTH)
        return false;
    const double net_rise =
        rise_of(&inquiry->functions[function_at(&inquiry->record->stacks, suspect->stack, 0)]);
    if (least_of(least_of(evidence->support, net_rise), heap_rise) < rise * LEAST_SUPPORT)
        return false;
    /* With few samples a stack grows in steps, so less is asked of it than of the heap. One that
     * replaces old blocks rises at first, and then only varies with the sampling. */
    const double late_rise = late_rise_of(&evidence->sampled);
    const bool is_steady = late_rise >= rise / 4 && late_rise > largest_drop(&evidence->sampled);
    const bool may_be_array =
        suspect->amount.blocks <= MAX_ARRAY_BLOCKS && rise >= LEAST_LIVE_GROWTH &&
        suspect->amount.bytes >= suspect->amount.blocks * inquiry->record->rate &&
        largest_drop(&evidence->largest) == 0;
    if (may_be_array)
        suspect->verdict =
            count_leaps(&evidence->largest) > 1 && late_rise > 0 ? LEAKS : LEAPT_ONCE;
    else if (is_steady)
        suspect->verdict = keeps_growing(&evidence->alike, LEAST_LIVE_GROWTH + evidence->padding)
                               ? LEAKS
                               : GROWS_ALONG;
    else
        return false;
    return suspect->verdict == LEAKS || rise >= heap_rise * LEAST_SHARE;
}

/* Of two indices: by their functions, and then from the smallest band up. */
static int compare_stacks(const void *one, const void *other, void *inquiry) {
    const struct stacks *const stacks = &((const struct inquiry *)inquiry)->record->stacks;
    const struct stack *const pair[] = {&stacks->items[*(const size_t *)one],
                                        &stacks->items[*(const size_t *)other]};
    const int order = compare_functions(stacks, pair[0], pair[1], SIZE_MAX);
    return order != 0 ? order : (int)pair[0]->part - (int)pair[1]->part;
}

static int compare_suspects(const void *one, const void *other) {
    const double rises[] = {((const struct suspect *)one)->rise,
                            ((const struct suspect *)other)->rise};
    return (rises[0] < rises[1]) - (rises[0] > rises[1]);
}

struct suspects find_suspects(const struct record *record) {
    const struct stacks *const stacks = &record->stacks;
    struct inquiry inquiry = {.record = record,
                              .functions =
                                  needed(calloc(stacks->names.count + 1, sizeof(struct series)))};
    count_bands(&inquiry);
    count_claims(&inquiry);
    size_t *const order = needed(calloc(stacks->count + 1, sizeof *order));
    for (size_t i = 0; i < stacks->count; i++)
        order[i] = i;
    qsort_r(order, stacks->count, sizeof *order, compare_stacks, &inquiry);
    struct suspects suspects = {.items = needed(calloc(stacks->count + 1, sizeof(struct suspect)))};
    struct evidence evidence = {0};
    for (size_t i = 0; i < stacks->count; i++) {
        const struct stack *const stack = &stacks->items[order[i]];
        const struct stack *const next = &stacks->items[order[i + 1]];
        const bool goes_on =
            i + 1 < stacks->count && compare_functions(stacks, stack, next, SIZE_MAX) == 0;
        add_evidence(&inquiry, &evidence, stack);
        if (!goes_on || counted_band(&inquiry, next) != counted_band(&inquiry, stack))
            close_band(&inquiry, &evidence, stack);
        if (goes_on)
            continue;
        if (judge(&inquiry, &evidence))
            suspects.items[suspects.count++] = evidence.suspect;
        evidence = (struct evidence){0};
    }
    qsort(suspects.items, suspects.count, sizeof(struct suspect), compare_suspects);
    for (uint32_t band = 0; band < inquiry.top; band++)
        suspects.moved += inquiry.bands[band].moved;
    free(order);
    free(inquiry.functions);
    return suspects;
}
