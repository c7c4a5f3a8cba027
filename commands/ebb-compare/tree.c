#include "tree.h"

#include <dirent.h>
#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "../ebb-run/inspect.h"
#include "progress.h"

#define PATH_BYTES 64
#define FILE_BYTES 4096

/* Of /proc/PID/stat, numbered as in proc(5). */
enum field {
    FIELD_PARENT = 4,
    FIELD_GROUP = 5,
    FIELD_MINOR_FAULTS = 10,
    FIELD_REAPED_MINOR_FAULTS,
    FIELD_MAJOR_FAULTS,
    FIELD_REAPED_MAJOR_FAULTS,
    FIELD_REAPED_USER_TICKS = 16,
    FIELD_REAPED_SYSTEM_TICKS,
    FIELD_COUNT
};

struct stat_line {
    char name[16];
    char state;
    double fields[FIELD_COUNT];
};

struct ids {
    pid_t *at;
    size_t count;
};

struct path {
    char text[PATH_BYTES];
};

static struct path path_of(pid_t process, const char *file) {
    struct path path;
    snprintf(path.text, sizeof path.text, "/proc/%d/%s", process, file);
    return path;
}

static struct path path_of_thread(pid_t process, pid_t thread, const char *file) {
    struct path path;
    snprintf(path.text, sizeof path.text, "/proc/%d/task/%d/%s", process, thread, file);
    return path;
}

/* The text is empty if the file can't be read. */
static void read_text(const char *path, char text[FILE_BYTES]) {
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    const ssize_t length = fd < 0 ? 0 : read(fd, text, FILE_BYTES - 1);
    text[length > 0 ? length : 0] = '\0';
    if (fd >= 0)
        close(fd);
}

static double number_after(const char *text, const char *label) {
    const char *const found = strstr(text, label);
    if (!found)
        return -1;
    char *end = NULL;
    const double number = strtod(found + strlen(label), &end);
    return end == found + strlen(label) ? -1 : number;
}

double number_in(const char *path, const char *label) {
    char text[FILE_BYTES];
    read_text(path, text);
    return number_after(text, label);
}

static bool read_status(struct path path, struct stat_line *status) {
    char text[FILE_BYTES];
    read_text(path.text, text);
    /* A name may have brackets of its own. */
    const char *const name = strchr(text, '(');
    char *at = strrchr(text, ')');
    if (!name || !at || strlen(at) < strlen(") S"))
        return false;
    snprintf(status->name, sizeof status->name, "%.*s", (int)(at - name - 1), name + 1);
    status->state = at[2];
    at += strlen(") S");
    for (int field = FIELD_PARENT; field < FIELD_COUNT; field++)
        status->fields[field] = strtod(at, &at);
    return true;
}

static void add_id(struct ids *ids, const char *digits) {
    const pid_t id = (pid_t)strtol(digits, NULL, 10);
    if (id <= 0)
        return;
    pid_t *const longer = reallocarray(ids->at, ids->count + 1, sizeof id);
    if (!longer)
        give_up("out of memory");
    ids->at = longer;
    ids->at[ids->count++] = id;
}

static struct ids threads_of(pid_t process) {
    struct ids threads = {NULL, 0};
    DIR *const folder = opendir(path_of(process, "task").text);
    if (!folder)
        return threads;
    for (const struct dirent *entry; (entry = readdir(folder));)
        add_id(&threads, entry->d_name);
    closedir(folder);
    return threads;
}

static void add_children(struct ids *ids, pid_t parent) {
    const struct ids threads = threads_of(parent);
    for (size_t i = 0; i < threads.count; i++) {
        FILE *const list = fopen(path_of_thread(parent, threads.at[i], "children").text, "re");
        if (!list)
            continue;
        for (char digits[16]; fscanf(list, "%15s", digits) == 1;)
            add_id(ids, digits);
        fclose(list);
    }
    free(threads.at);
}

static struct ids descendants_of(pid_t root) {
    struct ids ids = {NULL, 0};
    add_children(&ids, root);
    for (size_t i = 0; i < ids.count; i++)
        add_children(&ids, ids.at[i]);
    return ids;
}

void tree_require(void) {
    if (access(path_of_thread(getpid(), getpid(), "children").text, R_OK) != 0)
        give_up("cannot follow processes: that needs /proc, and a kernel with "
                "CONFIG_PROC_CHILDREN");
}

void tree_signal(pid_t root, int number) {
    const struct ids tree = descendants_of(root);
    for (size_t i = 0; i < tree.count; i++)
        kill(tree.at[i], number);
    free(tree.at);
}

bool tree_has_state(pid_t root, const char *states) {
    const struct ids tree = descendants_of(root);
    bool found = false;
    for (size_t i = 0; i < tree.count && !found; i++) {
        const struct ids threads = threads_of(tree.at[i]);
        struct stat_line status;
        for (size_t t = 0; t < threads.count && !found; t++)
            found = read_status(path_of_thread(tree.at[i], threads.at[t], "stat"), &status) &&
                    strchr(states, status.state);
        free(threads.at);
    }
    free(tree.at);
    return found;
}

bool tree_is_in_group(pid_t root, pid_t group) {
    const struct ids tree = descendants_of(root);
    bool all = true;
    for (size_t i = 0; i < tree.count; i++) {
        const pid_t found = getpgid(tree.at[i]);
        all &= found < 0 || found == group;
    }
    free(tree.at);
    return all;
}

/* Finer than the ticks in /proc. */
static double cpu_seconds_of(pid_t process) {
    clockid_t clock = 0;
    struct timespec spent;
    if (clock_getcpuclockid(process, &clock) != 0 || clock_gettime(clock, &spent) != 0)
        return 0;
    return (double)spent.tv_sec + (double)spent.tv_nsec / 1e9;
}

static void add_usage(struct usage *usage, pid_t process, bool with_its_own) {
    struct stat_line status;
    if (!read_status(path_of(process, "stat"), &status))
        return;
    const double *const field = status.fields;
    usage->cpu_seconds += (field[FIELD_REAPED_USER_TICKS] + field[FIELD_REAPED_SYSTEM_TICKS]) /
                          (double)sysconf(_SC_CLK_TCK);
    usage->faults += field[FIELD_REAPED_MINOR_FAULTS] + field[FIELD_REAPED_MAJOR_FAULTS];
    if (with_its_own) {
        usage->cpu_seconds += cpu_seconds_of(process);
        usage->faults += field[FIELD_MINOR_FAULTS] + field[FIELD_MAJOR_FAULTS];
    }
}

struct usage tree_usage(pid_t root) {
    const struct ids tree = descendants_of(root);
    struct usage usage = {0, 0};
    add_usage(&usage, root, false);
    for (size_t i = 0; i < tree.count; i++)
        add_usage(&usage, tree.at[i], true);
    free(tree.at);
    return usage;
}

double tree_memory_kib(pid_t root) {
    const struct ids tree = descendants_of(root);
    double kib = 0;
    for (size_t i = 0; i < tree.count; i++) {
        char text[FILE_BYTES];
        read_text(path_of(tree.at[i], "smaps_rollup").text, text);
        /* Before Linux 5.3 the share of files isn't told apart. */
        kib += fmax(0, number_after(text, "\nPss:")) - fmax(0, number_after(text, "\nPss_File:"));
    }
    free(tree.at);
    return kib;
}

enum mapped { MAPPED_UNKNOWN, MAPPED_NO, MAPPED_YES };

/* By the last name alone, since a process may see the file under another root. */
static enum mapped find_mapping(pid_t process, const char *library) {
    enum mapped found = MAPPED_UNKNOWN;
    FILE *const maps = fopen(path_of(process, "maps").text, "re");
    if (!maps)
        return found;
    char *line = NULL;
    for (size_t room = 0; found != MAPPED_YES && getline(&line, &room, maps) > 0;)
        found = strstr(line, strrchr(library, '/')) ? MAPPED_YES : MAPPED_NO;
    /* The list breaks off if the process ends meanwhile. */
    rewind(maps);
    if (found == MAPPED_NO && fgetc(maps) == EOF)
        found = MAPPED_UNKNOWN;
    free(line);
    fclose(maps);
    return found;
}

void tree_gather(pid_t root, const char *library, struct evidence *evidence) {
    const struct ids tree = descendants_of(root);
    double with = 0;
    for (size_t i = 0; i < tree.count; i++) {
        const pid_t process = tree.at[i];
        const double seconds = cpu_seconds_of(process);
        const enum mapped mapped = find_mapping(process, library);
        struct stat_line status;
        if (mapped == MAPPED_UNKNOWN || !read_status(path_of(process, "stat"), &status))
            continue;
        if (mapped == MAPPED_YES && inspect(path_of(process, "exe").text) != OBSTACLE_OWN_MALLOC) {
            with += seconds;
        } else if (seconds > evidence->without) {
            evidence->without = seconds;
            memcpy(evidence->stranger, status.name, sizeof status.name);
        }
    }
    evidence->with = fmax(evidence->with, with);
    free(tree.at);
}
