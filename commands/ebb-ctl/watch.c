/* ebb-ctl watch: charts in a terminal, and a line for each sample anywhere else. */
#include <errno.h>
#include <langinfo.h>
#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include "base/bits.h"
#include "commands.h"
#include "excuses.h"
#include "figures.h"
#include "output.h"

#define HISTORY 512
#define LABEL_COLUMNS 34
#define MAX_CHART_ROWS 3
#define MAX_HEAP_ROWS 5
#define LEVELS 8
/* The title, two headings, two gaps, five classes and the cursor's. */
#define OTHER_ROWS 11

#define CLEAR_LINE "\033[K"
#define NO_WRAPPING "\033[?7l"
#define WRAPPING "\033[?7h"

static const char *const part_names[] = {"live", "free", "pinned", "outside", "resident"};

struct class {
    double block_bytes; /* 0 for all the blocks above the classes */
    double live_bytes, first_bytes;
};

struct view {
    const char *id;
    char name[MAX_HEADER_BYTES];
    int64_t started, elapsed;
    size_t samples;
    double first[PART_COUNT];
    double history[HISTORY][PART_COUNT];
    struct class classes[MAX_CLASSES];
    size_t class_count;
    struct named_rows heaps;
};

struct screen {
    size_t columns;
    size_t rows_left;
};

static volatile sig_atomic_t is_ending;

static void note_signal(int number) {
    if (number != SIGWINCH)
        is_ending = 1;
}

static void record_class(struct view *view, double block_bytes, double live_bytes) {
    size_t i = 0;
    while (i < view->class_count && view->classes[i].block_bytes != block_bytes)
        i++;
    if (i == MAX_CLASSES)
        return;
    if (i == view->class_count)
        view->classes[view->class_count++] = (struct class){block_bytes, 0, live_bytes};
    view->classes[i].live_bytes = live_bytes;
}

static double growth_of(const struct class *class) {
    return class->live_bytes - class->first_bytes;
}

static int compare_growth(const void *one, const void *other) {
    return (growth_of(one) < growth_of(other)) - (growth_of(one) > growth_of(other));
}

static void record(struct view *view, const struct reply *reply, const struct snapshot *figures) {
    double *const sample = view->history[view->samples % HISTORY];
    read_parts(figures, sample);
    if (view->samples++ == 0)
        memcpy(view->first, sample, sizeof view->first);
    memcpy(view->name, reply->name, sizeof view->name);
    view->elapsed = milliseconds() - view->started;
    free(view->heaps.items);
    view->heaps = read_heaps(reply);
    struct classes classes;
    read_classes(figures, &classes);
    for (size_t i = 0; i < classes.count; i++)
        record_class(view, classes.items[i].block_bytes, classes.items[i].live_bytes);
    qsort(view->classes, view->class_count, sizeof *view->classes, compare_growth);
}

/* Starts a row with ASCII, cut to the screen. False if there is no row left. */
__attribute__((format(printf, 2, 3))) static bool put_row(struct screen *screen, const char *format,
                                                          ...) {
    char text[128];
    if (screen->rows_left == 0)
        return false;
    screen->rows_left--;
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    printf("\n" CLEAR_LINE "%.*s", (int)screen->columns, text);
    return true;
}

static const char *bar(double level) {
    static const char *const blocks[LEVELS + 1] = {" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    static const char *const plain[LEVELS + 1] = {" ", "_", "_", ".", ".", ":", ":", "#", "#"};
    const size_t index = level <= 0 ? 0 : level >= LEVELS ? LEVELS : (size_t)(level + 0.5);
    return strcmp(nl_langinfo(CODESET), "UTF-8") == 0 ? blocks[index] : plain[index];
}

static void draw_chart(struct screen *screen, const struct view *view, enum part part, size_t rows,
                       size_t shown, double top) {
    const double now = view->history[(view->samples - 1) % HISTORY][part];
    for (size_t row = rows; row-- > 0;) {
        if (!(row > 0 ? put_row(screen, "%*s", LABEL_COLUMNS, "")
                      : put_row(screen, "%-8s %11s %12s ", part_names[part], size_text(now).text,
                                change_text(now - view->first[part]).text)))
            return;
        for (size_t i = view->samples - shown; i < view->samples; i++) {
            /* The lowest bar is a base line. */
            const double height =
                1 + view->history[i % HISTORY][part] / top * (double)(rows * LEVELS - 2);
            fputs(bar(height - (double)(row * LEVELS)), stdout);
        }
    }
}

static void draw_heaps(struct screen *screen, const struct view *view, size_t count) {
    put_row(screen, "%s", "");
    put_row(screen, "%-8s %11s %12s %s", "heaps", "live", "limit", "name");
    for (const struct named_row *row = view->heaps.items; row < view->heaps.items + count; row++) {
        const double limit = row->stats.limit_bytes ? figure(row->stats.limit_bytes) : -1;
        if (!put_row(screen, "%-8.0f %11s %12s ", figure(row->count),
                     size_text(figure(row->stats.live_bytes)).text, size_text(limit).text))
            return;
        fputs(NO_WRAPPING, stdout);
        put_safely(stdout, row->name, strlen(row->name), IN_A_LINE);
        fputs(WRAPPING, stdout);
    }
}

static void draw_classes(struct screen *screen, const struct view *view) {
    put_row(screen, "%s", "");
    put_row(screen, "%-8s %11s %12s %s", "blocks", "live", "growth", "count");
    size_t i = 0;
    for (; i < view->class_count && growth_of(&view->classes[i]) > 0; i++) {
        const struct class *const class = &view->classes[i];
        char size[32] = "larger";
        char count[32] = "";
        if (class->block_bytes > 0) {
            snprintf(size, sizeof size, "%.0f B", class->block_bytes);
            snprintf(count, sizeof count, "%.0f", class->live_bytes / class->block_bytes);
        }
        put_row(screen, "%-8s %11s %12s %s", size, size_text(class->live_bytes).text,
                change_text(growth_of(class)).text, count);
    }
    if (i == 0)
        put_row(screen, "No size has grown since the start.");
}

static void draw(const struct view *view) {
    struct winsize size = {0};
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_row < 2 || size.ws_col < 2)
        size = (struct winsize){.ws_row = 24, .ws_col = 80};
    struct screen screen = {.columns = size.ws_col - 1U, .rows_left = size.ws_row - 2U};
    const size_t shown = min_size(min_size(view->samples, HISTORY),
                                  screen.columns - min_size(screen.columns, LABEL_COLUMNS));
    const size_t heaps = min_size(view->heaps.count, MAX_HEAP_ROWS);
    const size_t rows = clamp_size(
        excess(size.ws_row, OTHER_ROWS + (heaps ? heaps + 2 : 0)) / PART_COUNT, 1, MAX_CHART_ROWS);
    /* One scale for all, so that the charts can be compared. */
    double top = 1;
    for (size_t i = view->samples - shown; i < view->samples; i++)
        for (enum part part = 0; part < PART_COUNT; part++)
            top = view->history[i % HISTORY][part] > top ? view->history[i % HISTORY][part] : top;
    printf("\033[H" CLEAR_LINE NO_WRAPPING "Process %s (", view->id);
    put_safely(stdout, view->name, strlen(view->name), IN_A_LINE);
    printf("), watched for %.0f s. q quits." WRAPPING, (double)view->elapsed / 1000);
    put_row(&screen, "%s", "");
    put_row(&screen, "%-8s %11s %12s over time, from 0 to %s", "", "now", "change",
            size_text(top).text);
    for (enum part part = 0; part < PART_COUNT; part++)
        draw_chart(&screen, view, part, rows, shown, top);
    if (heaps > 0)
        draw_heaps(&screen, view, heaps);
    draw_classes(&screen, view);
    /* A message or the shell's prompt may follow the last view. */
    fputs("\n\033[J", stdout);
}

static void put_line(const struct view *view) {
    for (enum part part = 0; view->samples == 1 && part < PART_COUNT; part++)
        printf("%s %13s%s", part == 0 ? " seconds" : "", part_names[part],
               part == PART_COUNT - 1 ? "\n" : "");
    printf("%8.1f", (double)view->elapsed / 1000);
    for (enum part part = 0; part < PART_COUNT; part++)
        printf(" %13.0f", view->history[(view->samples - 1) % HISTORY][part]);
    putchar('\n');
}

/* Waits until the time, and meanwhile follows the keys and the terminal's size. */
static void pause_until(int64_t time, const struct view *view, bool draws, bool has_keys) {
    for (int64_t left = 0; !is_ending && (left = time - milliseconds()) > 0;) {
        struct pollfd keys = {.fd = has_keys ? STDIN_FILENO : -1, .events = POLLIN};
        const int ready = poll(&keys, 1, (int)left);
        char key = 0;
        if (ready > 0 && (read(STDIN_FILENO, &key, 1) != 1 || key == 'q' || key == 'Q'))
            is_ending = 1;
        if (ready < 0 && draws && !is_ending) {
            draw(view);
            fflush(stdout);
        }
    }
}

static int follow(const struct invocation *invocation, bool draws, bool has_keys) {
    static struct view view;
    view.id = invocation->id;
    view.started = milliseconds();
    for (bool was_held_up = false; !is_ending;) {
        struct reply reply = ask_quietly(invocation, FIGURES_REQUEST);
        struct snapshot figures;
        const bool is_held_up = reply.error == EAGAIN || reply.error == ETIMEDOUT;
        if (read_figures(&reply, &figures))
            record(&view, &reply, &figures);
        else if (reply.error != EINTR && !(is_held_up && was_held_up))
            explain(stderr, "ebb-ctl: ", invocation->id, &reply);
        free(reply.body);
        was_held_up = is_held_up;
        /* A process that is stopped, or in a debugger, may be continued. */
        if (is_held_up)
            pause_until(milliseconds() + invocation->interval, &view, draws && view.samples > 0,
                        has_keys);
        if (is_held_up || reply.error == EINTR)
            continue;
        if (reply.outcome != ANSWERED)
            return EXIT_FAILURE;
        (draws ? draw : put_line)(&view);
        if (fflush(stdout) != 0 || view.samples == (size_t)invocation->count)
            break;
        pause_until(milliseconds() + invocation->interval, &view, draws, has_keys);
    }
    return EXIT_SUCCESS;
}

int run_watch(const struct invocation *invocation) {
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGWINCH};
    const char *const terminal = getenv("TERM");
    const bool draws = isatty(STDOUT_FILENO) && terminal && strcmp(terminal, "dumb") != 0;
    struct termios before;
    const bool has_keys = draws && tcgetattr(STDIN_FILENO, &before) == 0;
    for (size_t i = 0; draws && i < COUNT_OF(signals); i++)
        sigaction(signals[i], &(struct sigaction){.sa_handler = note_signal}, NULL);
    if (has_keys) {
        struct termios raw = before;
        raw.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
        raw.c_cc[VMIN] = 1;
        raw.c_cc[VSUSP] = _POSIX_VDISABLE;
        tcsetattr(STDIN_FILENO, TCSANOW, &raw);
    }
    const int status = follow(invocation, draws, has_keys);
    if (has_keys)
        tcsetattr(STDIN_FILENO, TCSANOW, &before);
    return status;
}
