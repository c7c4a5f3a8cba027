/* ebb-ctl top: the functions, threads or heaps that hold or allocate the most. */
#include <math.h>
#include <stdlib.h>

#include "load.h"
#include "output.h"

#define DEFAULT_ROWS 15
#define SHOWN_DETAILS 3
#define DETAIL_FRAMES 3

/* Stacks of one part that begin with the same functions. */
struct group {
    struct amount amount;
    double weight;
    const struct stack *first, *end, *heaviest;
};

/* qsort passes nothing along. */
static struct stacks stacks;

static bool is_parted(void) {
    return stacks.outlook.parting != BY_NOTHING;
}

static int compare_paths(const struct stack *one, const struct stack *other, size_t depth) {
    if (one->part != other->part)
        return one->part < other->part ? -1 : 1;
    return compare_functions(&stacks, one, other, depth);
}

static int compare_stacks(const void *one, const void *other) {
    return compare_paths(one, other, SIZE_MAX);
}

static int compare_groups(const void *one, const void *other) {
    const struct group *const groups[] = {one, other};
    return groups[0]->weight != groups[1]->weight
               ? (groups[0]->weight < groups[1]->weight ? 1 : -1)
               : compare_stacks(groups[0]->first, groups[1]->first);
}

/* Splits sorted stacks by their first `depth` functions. The new array has the largest first, and
 * after the last that holds anything comes one that does not. */
static struct group *split(const struct stack *first, const struct stack *end, size_t depth) {
    struct group *const groups = needed(calloc((size_t)(end - first) + 1, sizeof *groups));
    size_t count = 0;
    for (const struct stack *stack = first; stack < end; stack++) {
        if (count == 0 || compare_paths(stack - 1, stack, depth) != 0)
            groups[count++] = (struct group){.first = stack, .heaviest = stack};
        struct group *const group = &groups[count - 1];
        group->amount.bytes += stack->amount.bytes;
        group->amount.blocks += stack->amount.blocks;
        group->weight = weight_of(&stacks, group->amount);
        group->end = stack + 1;
        if (weight_of(&stacks, stack->amount) > weight_of(&stacks, group->heaviest->amount))
            group->heaviest = stack;
    }
    qsort(groups, count, sizeof *groups, compare_groups);
    return groups;
}

static struct size_text count_text(double count) {
    struct size_text text = {""};
    snprintf(text.text, sizeof text.text, "%.0f", count);
    return text;
}

static struct size_text weight_text(double weight) {
    return (stacks.outlook.counts_calls ? count_text : size_text)(weight);
}

/* A function's callers, or the functions of a thread or heap. */
static void print_details(const struct group *row) {
    const size_t skipped = is_parted() ? 0 : 1;
    struct group *const details = split(row->first, row->end, skipped + DETAIL_FRAMES);
    for (size_t i = 0; i < SHOWN_DETAILS && details[i].weight > 0; i++) {
        const struct stack *const stack = details[i].heaviest;
        if (stack->depth == skipped)
            continue;
        printf("%29s %11s  %s ", "", weight_text(details[i].weight).text,
               is_parted() ? "in" : "from");
        for (size_t frame = skipped; frame < min_size(stack->depth, skipped + DETAIL_FRAMES);
             frame++)
            printf("%s%s", frame > skipped ? " < " : "",
                   name_of(&stacks, function_at(&stacks, stack, frame)));
        putchar('\n');
    }
    free(details);
}

static void print_heading(bool has_base, double live_bytes) {
    static const char *const rows[] = {
        [BY_NOTHING] = "FUNCTION", [BY_THREAD] = "THREAD", [BY_HEAP] = "HEAP"};
    const bool counts_calls = stacks.outlook.counts_calls;
    double total = 0;
    for (size_t i = 0; i < stacks.count; i++)
        total += weight_of(&stacks, stacks.items[i].amount);
    const char *const change = total < 0 ? " less than in the base" : " more than in the base";
    printf("%s%s%s, estimated from one sample in every %s\n", weight_text(fabs(total)).text,
           counts_calls ? " allocations"
           : has_base   ? ""
                        : " held",
           has_base ? change : "", size_text((double)stacks.rate).text);
    if (!counts_calls && !has_base && live_bytes > total * 1.1 + (double)MIB)
        printf("The heap counts %s: it rounds sizes up, and has the blocks from before sampling.\n",
               size_text(live_bytes).text);
    printf("%11s %6s %10s  %s\n",
           counts_calls ? "CALLS"
           : has_base   ? "GROWTH"
                        : "HELD",
           "SHARE", counts_calls ? "ASKED" : "BLOCKS", rows[stacks.outlook.parting]);
}

static void print_table(size_t most) {
    struct group *const rows =
        split(stacks.items, stacks.items + stacks.count, is_parted() ? 0 : 1);
    double gains = 0;
    size_t count = 0;
    for (; rows[count].weight > 0; count++)
        gains += rows[count].weight;
    for (const struct group *row = rows; row < rows + min_size(count, most); row++) {
        printf("%11s %5.1f%% %10s  ", weight_text(row->weight).text, 100 * row->weight / gains,
               (stacks.outlook.counts_calls ? size_text(row->amount.bytes)
                                            : count_text(row->amount.blocks))
                   .text);
        if (is_parted())
            fputs(name_of(&stacks, row->first->part), stdout);
        else
            print_frame(&stacks, row->heaviest, 0);
        putchar('\n');
        print_details(row);
    }
    if (count > most)
        printf("and %zu more; --count=%zu shows all\n", count - most, count);
    free(rows);
}

static void print_folded_name(uint32_t name, char end) {
    for (const char *at = name_of(&stacks, name); *at; at++)
        putchar(*at == ';' ? ',' : *at);
    putchar(end);
}

static void print_folded(void) {
    for (const struct stack *stack = stacks.items; stack < stacks.items + stacks.count; stack++) {
        if (weight_of(&stacks, stack->amount) <= 0)
            continue;
        if (is_parted())
            print_folded_name(stack->part, ';');
        for (size_t frame = stack->depth; frame-- > 0;)
            print_folded_name(function_at(&stacks, stack, frame), frame > 0 ? ';' : ' ');
        printf("%.0f\n", weight_of(&stacks, stack->amount));
    }
}

int run_top(const struct invocation *invocation) {
    double live_bytes = 0;
    const bool good = load(&stacks, invocation, &live_bytes);
    if (good && stacks.count == 0) {
        warn_user("no %s; the profiler sees only those allocated while it is on",
                  stacks.outlook.counts_calls ? "block was sampled" : "sampled block is live");
    } else if (good) {
        qsort(stacks.items, stacks.count, sizeof *stacks.items, compare_stacks);
        if (invocation->folds) {
            print_folded();
        } else {
            print_heading(invocation->base != NULL, live_bytes);
            print_table(invocation->count > 0 ? (size_t)invocation->count : DEFAULT_ROWS);
        }
    }
    stacks_free(&stacks);
    return good ? EXIT_SUCCESS : EXIT_FAILURE;
}
