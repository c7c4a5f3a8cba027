#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "progress.h"
#include "report.h"
#include "summary.h"

#define CELL_BYTES 64
#define RATIO_WIDTH 22

static void print_heading(const struct plan *plan, int width) {
    const bool is_server = plan->method == METHOD_SERVER;
    printf("%-*s  %9s  %-*s  %9s  %9s", width, "Allocator", is_server ? "CPU, s" : "Time, s",
           RATIO_WIDTH, "Ratio (95% interval)", is_server ? "Load, s" : "CPU, s", "Peak, MiB");
    for (size_t i = 0; i < plan->readings; i++) {
        char cell[CELL_BYTES];
        snprintf(cell, sizeof cell, "After %g s", plan->settle_seconds[i]);
        printf("  %12s", cell);
    }
    printf("  %9s\n", "Faults");
}

static void print_row(const struct plan *plan, const struct allocator *allocator, int width) {
    const bool is_server = plan->method == METHOD_SERVER;
    const struct summary summary = summarise(plan, allocator);
    const struct sample *const mean = &summary.mean;
    const struct ratio ratio = is_server ? summary.cpu : summary.time;
    char cell[CELL_BYTES] = "-";
    if (allocator != baseline_of(plan) && isfinite(ratio.high))
        snprintf(cell, sizeof cell, "%.3f (%.3f-%.3f)", ratio.value, ratio.low, ratio.high);
    else if (isfinite(ratio.value))
        snprintf(cell, sizeof cell, "%.3f", ratio.value);
    printf("%-*s  %9.3f  %-*s  %9.3f  %9.1f", width, allocator->name,
           is_server ? mean->cpu_seconds : mean->seconds, RATIO_WIDTH, cell,
           is_server ? mean->seconds : mean->cpu_seconds, mean->peak_kib / 1024);
    for (size_t i = 0; i < plan->readings; i++)
        printf("  %12.1f", mean->settled_kib[i] / 1024);
    printf("  %9.0f\n", mean->faults);
}

static void print_figures(const struct plan *plan) {
    int width = (int)strlen("Allocator");
    for (size_t i = 0; i < plan->count; i++)
        width = (int)fmax(width, (double)strlen(plan->allocators[i].name));
    print_heading(plan, width);
    for (size_t i = 0; i < plan->count; i++)
        if (!plan->allocators[i].failure)
            print_row(plan, &plan->allocators[i], width);
    printf("\nMeans of %u round%s, %s%s%s.\n", plan->rounds, plan->rounds == 1 ? "" : "s",
           plan->method == METHOD_TURNS ? "taking turns" : "one run after another",
           plan->reason ? ", since " : "", plan->reason ? plan->reason : "");
    if (plan->reason)
        puts("That is less exact than taking turns; see --turns in ebb-compare --help.");
    const char *const baseline = baseline_of(plan)->name;
    if (plan->rounds > 1 && plan->count > 1)
        printf("An interval that includes 1 shows no difference from %s.\n", baseline);
    for (const struct allocator *each = plan->allocators; each < plan->allocators + plan->count;
         each++)
        if (!each->failure && summarise(plan, each).output_differs)
            printf("The output on %s differs from that on %s.\n", each->name, baseline);
}

static bool all_failed_alike(const struct plan *plan) {
    const char *const first = plan->allocators[0].failure;
    bool alike = first && plan->count > 1;
    for (size_t i = 1; alike && i < plan->count; i++)
        alike = plan->allocators[i].failure && strcmp(plan->allocators[i].failure, first) == 0;
    return alike;
}

void print_table(const struct plan *plan) {
    if (baseline_of(plan))
        print_figures(plan);
    const bool alike = all_failed_alike(plan);
    for (size_t i = 0; i < (alike ? 1 : plan->count); i++) {
        if (!plan->allocators[i].failure)
            continue;
        char *const failure = printable(plan->allocators[i].failure);
        printf("Failed on %s: %s\n", alike ? "every allocator" : plan->allocators[i].name, failure);
        free(failure);
    }
}
