/* jemalloc's malloc_stats_print: its totals where scripts look for them, and then our own report.
 */
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "compat/arenas.h"
#include "compat/compat.h"
#include "compat/figures.h"
#include "os/mapping.h"

/* Whole pages of any size. */
#define REPORT_STEP (64 * KIB)

typedef void writer(void *context, const char *text);

COMPAT_API void malloc_stats_print(writer *write_text, void *context, const char *options);

/* A program may set it, to take the reports that are given no writer. */
COMPAT_API writer *malloc_message = NULL;

static void write_to_stderr(void *context, const char *words) {
    (void)context;
    char buffer[512];
    struct text text = text_to_file(STDERR_FILENO, buffer, sizeof buffer);
    ebb_text_put(&text, words, strlen(words));
    ebb_text_finish(&text);
}

static void write_totals(writer *write_text, void *context, bool json) {
    char buffer[512];
    struct text text = text_to_buffer(buffer, sizeof buffer);
    ebb_figures_refresh();
    ebb_text_format(&text,
                    json ? "{\"jemalloc\":{\"version\":\"%s\",\"stats\":{\"allocated\":%zu,"
                           "\"active\":%zu,\"metadata\":%zu,\"resident\":%zu,\"mapped\":%zu,"
                           "\"retained\":%zu}}"
                         : "Version: \"%s\"\nAllocated: %zu, active: %zu, metadata: %zu, "
                           "resident: %zu, mapped: %zu, retained: %zu\n",
                    COMPAT_VERSION, ebb_figure(ALL_ARENAS, TOTAL_ALLOCATED),
                    ebb_figure(ALL_ARENAS, TOTAL_ACTIVE), ebb_figure(ALL_ARENAS, TOTAL_METADATA),
                    ebb_figure(ALL_ARENAS, TOTAL_RESIDENT), ebb_figure(ALL_ARENAS, TOTAL_RESIDENT),
                    ebb_figure(ALL_ARENAS, TOTAL_RETAINED));
    ebb_text_finish(&text);
    write_text(context, buffer);
}

/* Through a mapping, since programs ask when the heap is at its limit. The report may grow between
 * its measuring and its writing. */
static void write_report(writer *write_text, void *context, bool json) {
    const enum ebb_stats_format format = json ? EBB_STATS_JSON : EBB_STATS_TEXT;
    const size_t room = align_up(ebb_stats_print(format, NULL, 0), REPORT_STEP) + REPORT_STEP;
    char *const report = ebb_os_map(room, 0);
    if (!report)
        return;
    if (ebb_stats_print(format, report, room) < room) {
        if (json)
            write_text(context, ",\"ebbmalloc\":");
        write_text(context, report);
    }
    ebb_os_unmap(report, room);
}

void malloc_stats_print(writer *write_text, void *context, const char *options) {
    const bool json = options && strchr(options, 'J');
    if (!write_text)
        write_text = malloc_message ? malloc_message : write_to_stderr;
    write_totals(write_text, context, json);
    write_report(write_text, context, json);
    if (json)
        write_text(context, "}\n");
}
