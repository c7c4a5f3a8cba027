#include "growth.h"

#include <stdlib.h>

#include "output.h"
#include "suspects.h"

/* Less than this is within what a server's code and stacks vary by. */
#define LEAST_OTHER_GROWTH (1.0 * MIB)

#define SHOWN_STACKS 10
#define SHOWN_FRAMES 8

static void print_suspect(const struct stacks *stacks, const struct suspect *suspect,
                          double seconds) {
    const struct amount amount = suspect->amount;
    printf("\n%11s/s  ", size_text(suspect->rise / seconds).text);
    print_frame(stacks, suspect->stack, 0);
    if (amount.blocks < 2)
        printf(", in one block of %s\n", size_text(amount.bytes).text);
    else
        printf(", in blocks of about %.0f bytes\n", amount.bytes / amount.blocks);
    for (size_t i = 1; i < min_size(suspect->stack->depth, SHOWN_FRAMES); i++) {
        printf("%17sfrom ", "");
        print_frame(stacks, suspect->stack, i);
        putchar('\n');
    }
}

/* Those whose verdicts are from `first` to `last`, under the heading. Returns their rise. */
static double print_suspects(const struct record *record, const struct suspects *suspects,
                             enum verdict first, enum verdict last, const char *heading,
                             double seconds) {
    double claimed = 0;
    for (size_t i = 0, shown = 0; i < suspects->count && shown < SHOWN_STACKS; i++) {
        const struct suspect *const suspect = &suspects->items[i];
        if (suspect->verdict < first || suspect->verdict > last)
            continue;
        if (shown++ == 0)
            puts(heading);
        print_suspect(&record->stacks, suspect, seconds);
        claimed += suspect->rise;
    }
    return claimed;
}

/* Returns whether live blocks keep growing. */
static bool print_leaks(const struct record *record, const struct suspects *suspects,
                        double seconds) {
    const double rise = rise_of(&record->parts[LIVE]);
    /* One leak's leaps can hide another's steady growth in the sum. */
    bool grows =
        keeps_growing(&record->parts[LIVE], LEAST_LIVE_GROWTH + suspects->moved * CLASS_STEP);
    for (size_t i = 0; i < suspects->count; i++)
        grows |= suspects->items[i].verdict == LEAKS;
    if (!grows)
        return false;
    printf("Live blocks grow by %s/s. ", size_text(rise / seconds).text);
    const double claimed =
        print_suspects(record, suspects, LEAKS, GROWS_ALONG, "These stacks keep growing:", seconds);
    if (claimed == 0)
        puts("No one stack stands out in the samples. Watch for longer with --seconds.");
    else if (claimed > 2 * rise)
        puts("\nThat is more than the heap has gained, so some of these only replace blocks from\n"
             "before the sampling began. Watch for longer with --seconds, until those level off.");
    return true;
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
        const struct series series = record->parts[part];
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
    const size_t last = record->count - 1;
    const double *const live = record->parts[LIVE].values;
    const double *const resident = record->parts[RESIDENT].values;
    /* The time that a rise is over. */
    const double seconds = record->looks[record->count * 7 / 8].seconds - record->looks->seconds;
    const struct suspects suspects = find_suspects(record);
    printf("In %.0f s, live blocks went from %s to %s, ",
           record->looks[last].seconds - record->looks->seconds, size_text(live[0]).text,
           size_text(live[last]).text);
    printf("and the process from %s to %s.\n", size_text(resident[0]).text,
           size_text(resident[last]).text);
    const bool grows = print_leaks(record, &suspects, seconds);
    if (!print_other_parts(record, seconds, suspects.moved, grows) && !grows)
        puts(live[last] - live[0] < LEAST_OTHER_GROWTH + suspects.moved * CLASS_STEP
                 ? "No leak found: nothing keeps growing."
                 : "No leak found: live blocks grew, but not steadily. 'ebb-ctl top' shows whose\n"
                   "they are, and a longer watch with --seconds whether it goes on.");
    print_suspects(record, &suspects, LEAPT_ONCE, LEAPT_ONCE,
                   "\nThese grew in a leap, as an array that doubles does. A longer watch shows if "
                   "it goes on:",
                   seconds);
    free(suspects.items);
}
