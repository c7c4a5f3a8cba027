/* ebb-ctl top: the functions that hold the most memory. */
#include <stdlib.h>

#include "base/bits.h"
#include "load.h"
#include "output.h"

#define DEFAULT_FUNCTIONS 15
#define SHOWN_CALLERS 3
#define CALLER_FRAMES 3

/* Stacks that begin with the same functions. */
struct group {
    double bytes, blocks;
    const struct stack *first, *end, *heaviest;
};

static int compare_paths(const struct stack *one, const struct stack *other, size_t depth) {
    for (size_t i = 0; i < depth && (i < one->depth || i < other->depth); i++) {
        if (i == one->depth || i == other->depth)
            return i == one->depth ? -1 : 1;
        if (one->frames[i].function != other->frames[i].function)
            return one->frames[i].function < other->frames[i].function ? -1 : 1;
    }
    return 0;
}

static int compare_stacks(const void *one, const void *other) {
    return compare_paths(one, other, SIZE_MAX);
}

static int compare_groups(const void *one, const void *other) {
    const struct group *const groups[] = {one, other};
    return groups[0]->bytes != groups[1]->bytes
               ? (groups[0]->bytes < groups[1]->bytes ? 1 : -1)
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
        group->bytes += stack->bytes;
        group->blocks += stack->blocks;
        group->end = stack + 1;
        group->heaviest = stack->bytes > group->heaviest->bytes ? stack : group->heaviest;
    }
    qsort(groups, count, sizeof *groups, compare_groups);
    return groups;
}

static void print_callers(const struct stacks *stacks, const struct group *function) {
    struct group *const callers = split(function->first, function->end, 1 + CALLER_FRAMES);
    for (size_t i = 0; i < SHOWN_CALLERS && callers[i].bytes > 0; i++) {
        const struct stack *const stack = callers[i].heaviest;
        if (stack->depth == 1)
            continue;
        printf("%29s %11s  from ", "", size_text(callers[i].bytes).text);
        for (size_t frame = 1; frame < min_size(stack->depth, 1 + CALLER_FRAMES); frame++)
            printf("%s%s", frame > 1 ? " < " : "", function_of(stacks, stack, frame));
        putchar('\n');
    }
    free(callers);
}

static void print_table(const struct stacks *stacks, const struct invocation *invocation) {
    struct group *const functions = split(stacks->items, stacks->items + stacks->count, 1);
    const size_t most = invocation->count > 0 ? (size_t)invocation->count : DEFAULT_FUNCTIONS;
    double total = 0;
    double gains = 0;
    size_t count = 0;
    for (size_t i = 0; i < stacks->count; i++)
        total += stacks->items[i].bytes;
    for (; functions[count].bytes > 0; count++)
        gains += functions[count].bytes;
    printf("%s %s, estimated from one sample in every %s\n",
           size_text(total < 0 ? -total : total).text,
           !invocation->base ? "held"
           : total < 0       ? "less than in the base"
                             : "more than in the base",
           size_text((double)stacks->rate).text);
    printf("%11s %6s %10s  FUNCTION\n", invocation->base ? "GROWTH" : "HELD", "SHARE", "BLOCKS");
    for (const struct group *function = functions; function < functions + min_size(count, most);
         function++) {
        printf("%11s %5.1f%% %10.0f  ", size_text(function->bytes).text,
               100 * function->bytes / gains, function->blocks);
        print_frame(stacks, function->heaviest, 0);
        putchar('\n');
        print_callers(stacks, function);
    }
    if (count > most)
        printf("and %zu more; --count=%zu shows all\n", count - most, count);
    free(functions);
}

static void print_folded(const struct stacks *stacks) {
    for (const struct stack *stack = stacks->items; stack < stacks->items + stacks->count;
         stack++) {
        if (stack->bytes <= 0)
            continue;
        for (size_t frame = stack->depth; frame-- > 0;) {
            for (const char *at = function_of(stacks, stack, frame); *at; at++)
                putchar(*at == ';' ? ',' : *at);
            putchar(frame > 0 ? ';' : ' ');
        }
        printf("%.0f\n", stack->bytes);
    }
}

int run_top(const struct invocation *invocation) {
    struct stacks stacks;
    const bool good = load(&stacks, invocation);
    if (good && stacks.count == 0) {
        warn_user(
            "no sampled block is live; the profiler sees only those allocated while it is on");
    } else if (good) {
        qsort(stacks.items, stacks.count, sizeof *stacks.items, compare_stacks);
        if (invocation->folds)
            print_folded(&stacks);
        else
            print_table(&stacks, invocation);
    }
    stacks_free(&stacks);
    return good ? EXIT_SUCCESS : EXIT_FAILURE;
}
