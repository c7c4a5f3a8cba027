#include "growth.h"

#include <stdlib.h>

#include "base/bits.h"
#include "output.h"

/* Less than this is within what a server's buffers, or its code and stacks, vary by. */
#define LEAST_LIVE_GROWTH (32.0 * KIB)
#define LEAST_OTHER_GROWTH (1.0 * MIB)

/* A stack is named if it has this share of the heap's growth. */
#define LEAST_SHARE 0.02
/* Up to this size, a block that is sampled may move up a class. That adds a quarter at most to
 * the live bytes, and leaves a hole where it would have been. */
#define LARGEST_PADDED_BLOCK (64.0 * KIB)
#define CLASS_STEP 0.25

#define SHOWN_STACKS 10
#define SHOWN_FRAMES 8

struct series {
    double values[MAX_LOOKS];
    size_t count;
};

/* Requests in flight come and go on top of a leak, so it shows in the lowest value of a stretch. */
static double floor_of(const struct series *series, size_t stretch, size_t stretches) {
    const size_t first = series->count * stretch / stretches;
    double lowest = series->values[first];
    for (size_t i = first; i < series->count * (stretch + 1) / stretches; i++)
        lowest = series->values[i] < lowest ? series->values[i] : lowest;
    return lowest;
}

/* From the first quarter to the last. */
static double rise_of(const struct series *series) {
    return floor_of(series, 3, 4) - floor_of(series, 0, 4);
}

/* It rises in each quarter, has not levelled off, and does so by more than chance: it ends above
 * all early values, or rises in each eighth as well. */
static bool keeps_growing(const struct series *series, double least) {
    const double rise = rise_of(series);
    const double last = floor_of(series, 3, 4);
    bool is_above = true;
    bool is_even = true;
    for (size_t i = 0; i < series->count / 4; i++)
        is_above &= series->values[i] < last;
    for (size_t i = 1; i < 8; i++)
        is_even &= floor_of(series, i, 8) > floor_of(series, i - 1, 8);
    return rise >= least && (is_above || is_even) && last - floor_of(series, 2, 4) >= rise / 10 &&
           floor_of(series, 2, 4) - floor_of(series, 0, 4) >= rise / 10;
}

/* The most that it has lost from one look to the next. */
static double largest_drop(const struct series *series) {
    double drop = 0;
    for (size_t i = 1; i < series->count; i++)
        if (series->values[i - 1] - series->values[i] > drop)
            drop = series->values[i - 1] - series->values[i];
    return drop;
}

static struct series series_of_part(const struct record *record, enum part part) {
    struct series series = {.count = record->count};
    for (size_t i = 0; i < record->count; i++)
        series.values[i] = record->looks[i].parts[part];
    return series;
}

static struct series series_of_stack(const struct record *record, size_t stack) {
    struct series series = {.count = record->count};
    for (size_t i = 0; i < record->count; i++)
        series.values[i] =
            stack < record->looks[i].stack_count ? record->looks[i].stack_bytes[stack] : 0;
    return series;
}

/* The live bytes of the class that holds blocks of this size, and of the next, for sampled ones. */
static struct series series_of_size(const struct record *record, double block_bytes) {
    struct series series = {.count = record->count};
    for (size_t i = 0; i < record->count; i++) {
        const struct classes *const classes = &record->looks[i].classes;
        for (size_t at = 0, taken = 0; at < classes->count && taken < 2; at++) {
            if (classes->items[at].block_bytes >= block_bytes || at == classes->count - 1) {
                series.values[i] += classes->items[at].live_bytes;
                taken++;
            }
        }
    }
    return series;
}

struct suspect {
    const struct stack *stack;
    double rise, block_bytes;
    bool is_borne_out; /* the heap has that much more in blocks of its size */
    bool has_shrunk;
};

struct suspects {
    struct suspect *items;
    size_t count;
    double rise;  /* of them all */
    double moved; /* the most bytes that sampling can have moved to another class */
};

static int compare_suspects(const void *one, const void *other) {
    const double rises[] = {((const struct suspect *)one)->rise,
                            ((const struct suspect *)other)->rise};
    return (rises[0] < rises[1]) - (rises[0] > rises[1]);
}

static struct suspects find_suspects(const struct record *record, double heap_rise) {
    struct suspects suspects = {
        .items = needed(calloc(record->stacks.count + 1, sizeof(struct suspect)))};
    for (size_t i = 0; i < record->stacks.count; i++) {
        const struct stack *const stack = &record->stacks.items[i];
        const struct series series = series_of_stack(record, i);
        const double rise = rise_of(&series);
        const double block_bytes = stack->bytes / (stack->blocks > 1 ? stack->blocks : 1);
        const double sampled =
            block_bytes < record->finest_rate ? block_bytes / record->finest_rate : 1;
        if (rise > 0 && block_bytes <= LARGEST_PADDED_BLOCK)
            suspects.moved += rise * sampled;
        /* With few samples a stack grows in steps, so less is asked of it than of the heap. One
         * that replaces old blocks rises at first, and then only varies with the sampling. */
        const double late_rise = floor_of(&series, 3, 4) - floor_of(&series, 1, 4);
        const double drop = largest_drop(&series);
        if (rise <= 0 || rise < heap_rise * LEAST_SHARE || late_rise < rise / 4 ||
            late_rise <= drop)
            continue;
        const struct series alike = series_of_size(record, block_bytes);
        suspects.items[suspects.count++] =
            (struct suspect){stack, rise, block_bytes, rise_of(&alike) >= rise / 2, drop > 0};
        suspects.rise += rise;
    }
    qsort(suspects.items, suspects.count, sizeof(struct suspect), compare_suspects);
    return suspects;
}

static void print_suspect(const struct record *record, const struct suspect *suspect,
                          double seconds) {
    printf("\n%11s/s  ", size_text(suspect->rise / seconds).text);
    print_frame(&record->stacks, suspect->stack, 0);
    printf(", in blocks of about %.0f bytes\n", suspect->block_bytes);
    for (size_t i = 1; i < min_size(suspect->stack->depth, SHOWN_FRAMES); i++) {
        printf("%17sfrom ", "");
        print_frame(&record->stacks, suspect->stack, i);
        putchar('\n');
    }
}

static void print_suspects(const struct record *record, const struct suspects *suspects,
                           double heap_rise, double seconds) {
    /* If they claim far more than the heap has gained, some only replace older blocks. */
    const bool has_doubt = suspects->rise > 1.5 * heap_rise;
    bool any_is_borne_out = false;
    double claimed = 0;
    size_t shown = 0;
    for (size_t i = 0; i < suspects->count; i++)
        any_is_borne_out |= suspects->items[i].is_borne_out;
    for (size_t i = 0; i < suspects->count && shown < SHOWN_STACKS; i++) {
        if (any_is_borne_out && !suspects->items[i].is_borne_out &&
            (has_doubt || suspects->items[i].has_shrunk))
            continue;
        if (shown++ == 0)
            puts("These stacks keep growing:");
        print_suspect(record, &suspects->items[i], seconds);
        claimed += suspects->items[i].rise;
    }
    if (shown == 0)
        puts("No one stack stands out in the samples. Watch for longer with --seconds.");
    else if (claimed > 1.5 * heap_rise)
        puts("\nThat is more than the heap has gained, so some of these only replace blocks from\n"
             "before the sampling began. Watch for longer with --seconds, until those level off.");
}

/* Returns whether any part grows. */
static bool print_other_parts(const struct record *record, double seconds, double moved,
                              bool live_grows) {
    static const char *const meanings[PART_COUNT] = {
        [FREE] = "Free memory that has not gone back yet grows by %s/s.\n"
                 "'ebb-ctl trim' gives it back, and a shorter decay keeps it down.\n",
        [PINNED] = "Free memory that live blocks pin grows by %s/s.\n"
                   "'ebb-ctl stats' shows the sizes whose pages are little used.\n",
        [OUTSIDE] = "Memory outside the heap grows by %s/s.\n"
                    "That is stacks, files or the program's own mmap; see /proc/PID/smaps.\n",
        [RESIDENT] = "The resident size grows by %s/s.\n"
                     "The program may be touching blocks that it allocated earlier.\n"};
    bool found = false;
    for (enum part part = FREE; part < PART_COUNT; part++) {
        const struct series series = series_of_part(record, part);
        if (!keeps_growing(&series,
                           LEAST_OTHER_GROWTH + (part == OUTSIDE ? 0 : moved * (1 + CLASS_STEP))) ||
            (part == RESIDENT && (found || live_grows)))
            continue;
        if (!found)
            puts(live_grows ? "" : "The process grows, but not in live blocks.");
        const char *const gap = strstr(meanings[part], "%s");
        printf("%.*s%s%s", (int)(gap - meanings[part]), meanings[part],
               size_text(rise_of(&series) / seconds).text, gap + strlen("%s"));
        found = true;
    }
    return found;
}

void report_growth(const struct record *record) {
    const struct look *const first = record->looks;
    const struct look *const last = first + record->count - 1;
    /* The time that a rise is over. */
    const double seconds = first[record->count * 3 / 4].seconds - first->seconds;
    const struct series live = series_of_part(record, LIVE);
    const double rise = rise_of(&live);
    const struct suspects suspects = find_suspects(record, rise);
    const double padding = suspects.moved * CLASS_STEP;
    const bool grows = keeps_growing(&live, LEAST_LIVE_GROWTH + padding);
    printf("In %.0f s, live blocks went from %s to %s, ", last->seconds - first->seconds,
           size_text(first->parts[LIVE]).text, size_text(last->parts[LIVE]).text);
    printf("and the process from %s to %s.\n", size_text(first->parts[RESIDENT]).text,
           size_text(last->parts[RESIDENT]).text);
    if (grows) {
        printf("Live blocks grow by %s/s. ", size_text(rise / seconds).text);
        print_suspects(record, &suspects, rise, seconds);
    }
    if (!print_other_parts(record, seconds, suspects.moved, grows) && !grows)
        puts(last->parts[LIVE] - first->parts[LIVE] < LEAST_OTHER_GROWTH + padding
                 ? "No leak found: nothing keeps growing."
                 : "No leak found: live blocks grew, but not steadily. 'ebb-ctl top' shows whose\n"
                   "they are, and a longer watch with --seconds whether it goes on.");
    free(suspects.items);
}
