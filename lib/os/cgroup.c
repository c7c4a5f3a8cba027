/* How much memory and processor time this process's container may use. Nothing here allocates. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/bits.h"
#include "base/text.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"

/* v1 writes "no limit" as the largest multiple of the page size below 2^63. */
#define UNLIMITED ((uint64_t)1 << 62)
#define V2_MOUNT "/sys/fs/cgroup"

/* A file, read a line at a time. */
struct lines {
    long fd;
    char *buffer;
    size_t capacity;
    size_t next; /* the unread bytes of the buffer are from here to `filled` */
    size_t filled;
};

/* A directory: the first `length` bytes of `name`, below a mount. */
struct group {
    const char *mount, *name;
    size_t length;
};

struct search;

/* A kind of limit. */
struct resource {
    const char *controller, *v1_mount;
    void (*note_limits)(struct search *search, struct group group);
    const char *v1_hidden_key; /* in memory.stat, or NULL */
};

/* Too large for a small stack, and mapped for the call so that it does not stay resident. */
struct search {
    const char *root;
    const struct resource *resource;
    bool v1;
    uint64_t lowest;
    char group[PATH_MAX]; /* the process's, with no slash at the end */
    char path[PATH_MAX];
    char line[2 * PATH_MAX];
};

static void close_file(long fd) {
    if (fd >= 0)
        ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
}

static size_t read_more(struct lines *lines) {
    long count = -EINTR;
    while (count == -EINTR)
        count = ebb_kernel_call(SYS_read, lines->fd, (long)(lines->buffer + lines->filled),
                                (long)(lines->capacity - 1 - lines->filled), 0, 0, 0);
    return count > 0 ? (size_t)count : 0;
}

/* NULL at the end. Skips lines too long for the buffer, such as an overlay mount's can be. */
static char *next_line(struct lines *lines) {
    bool skipping = false;
    while (lines->fd >= 0) {
        char *const line = lines->buffer + lines->next;
        const size_t unread = lines->filled - lines->next;
        char *const end = memchr(line, '\n', unread);
        if (end) {
            *end = '\0';
            lines->next += (size_t)(end - line) + 1;
            if (!skipping)
                return line;
            skipping = false;
            continue;
        }
        skipping = skipping || unread == lines->capacity - 1;
        lines->next = 0;
        lines->filled = skipping ? 0 : unread;
        memmove(lines->buffer, line, lines->filled);
        const size_t count = read_more(lines);
        if (count == 0 && lines->filled == 0)
            break;
        if (count == 0)
            lines->buffer[lines->filled++] = '\n';
        lines->filled += count;
    }
    return NULL;
}

/* False if the path is too long. */
static bool set_path(struct search *search, struct group group, const char *file) {
    struct text text = text_to_buffer(search->path, sizeof search->path);
    ebb_text_format(&text, "%s%s%.*s/%s", search->root, group.mount, (int)group.length, group.name,
                    file);
    ebb_text_finish(&text);
    return text.length < sizeof search->path;
}

static long open_file(struct search *search, struct group group, const char *file) {
    if (!set_path(search, group, file))
        return -ENAMETOOLONG;
    return ebb_kernel_call(SYS_openat, AT_FDCWD, (long)search->path, O_RDONLY | O_CLOEXEC, 0, 0, 0);
}

static struct lines open_proc_file(struct search *search, const char *name) {
    const long fd = open_file(search, (struct group){"/proc/self", "", 0}, name);
    return (struct lines){.fd = fd, .buffer = search->line, .capacity = sizeof search->line};
}

/* "max", and anything else that is not a number, gives 0. */
static uint64_t parse_number(const char *digits) {
    uint64_t number = 0;
    for (; *digits >= '0' && *digits <= '9' && number <= UNLIMITED / 10; digits++)
        number = number * 10 + (uint64_t)(*digits - '0');
    return *digits == '\0' ? number : 0;
}

struct numbers {
    uint64_t first, second;
};

/* The numbers on the first line of a group's file that starts with `key`. */
static struct numbers read_numbers(struct search *search, struct group group, const char *file,
                                   const char *key) {
    char buffer[256] = {0};
    struct lines lines = {
        .fd = open_file(search, group, file), .buffer = buffer, .capacity = sizeof buffer};
    const size_t key_length = strlen(key);
    char *line = next_line(&lines);
    while (line && strncmp(line, key, key_length) != 0)
        line = next_line(&lines);
    close_file(lines.fd);
    if (!line)
        return (struct numbers){0};
    line += key_length;
    const uint64_t first = parse_number(strsep(&line, " "));
    const uint64_t second = line ? parse_number(line) : 0;
    return (struct numbers){line && second == 0 ? 0 : first, second};
}

static void note_limit(struct search *search, uint64_t limit) {
    if (limit > 0)
        search->lowest = min_size(search->lowest, limit);
}

static void note_memory(struct search *search, struct group group) {
    const char *const file = search->v1 ? "memory.limit_in_bytes" : "memory.max";
    note_limit(search, read_numbers(search, group, file, "").first);
    if (!search->v1)
        note_limit(search, read_numbers(search, group, "memory.high", "").first);
}

/* A quota is so much time in each period. */
static void note_cpus(struct search *search, struct group group) {
    struct numbers quota =
        read_numbers(search, group, search->v1 ? "cpu.cfs_quota_us" : "cpu.max", "");
    if (search->v1 && quota.first > 0)
        quota.second = read_numbers(search, group, "cpu.cfs_period_us", "").first;
    if (quota.second > 0)
        note_limit(search, (quota.first + quota.second - 1) / quota.second);
}

/* Notes the limits of `group`, which is relative to the mount, and of each group above it. */
static void climb(struct search *search, const char *mount, const char *group) {
    /* A group outside the cgroup namespace: what the mount shows are not its ancestors. */
    if (strncmp(group, "/..", 3) == 0 && (group[3] == '/' || group[3] == '\0'))
        return;
    for (const char *end = strchr(group, '\0'); end;
         end = memrchr(group, '/', (size_t)(end - group)))
        search->resource->note_limits(search, (struct group){mount, group, (size_t)(end - group)});
}

static bool lists_controller(const struct search *search, const char *list) {
    const char *const name = search->resource->controller;
    for (const char *at = list; (at = strstr(at, name)); at++) {
        const char after = at[strlen(name)];
        if ((at == list || at[-1] == ',') && (after == ',' || after == '\0'))
            return true;
    }
    return false;
}

static void drop_last_slash(char *path) {
    const size_t length = strlen(path);
    if (length > 0 && path[length - 1] == '/')
        path[length - 1] = '\0';
}

/* Lines read "id:controllers:group". On a hybrid system, a controller is v1's if v1 lists it. */
static bool find_group(struct search *search) {
    struct lines lines = open_proc_file(search, "cgroup");
    bool found = false;
    for (char *rest = NULL; !search->v1 && (rest = next_line(&lines));) {
        strsep(&rest, ":");
        const char *const controllers = strsep(&rest, ":");
        if (!rest || strlen(rest) >= sizeof search->group)
            continue;
        search->v1 = lists_controller(search, controllers);
        if (search->v1 || *controllers == '\0') {
            memcpy(search->group, rest, strlen(rest) + 1);
            drop_last_slash(search->group);
            found = true;
        }
    }
    close_file(lines.fd);
    return found;
}

static bool is_octal(char letter) {
    return letter >= '0' && letter <= '7';
}

/* mountinfo writes a space as \040, and likewise tabs, newlines and backslashes. */
static char *take_path(char **rest) {
    char *const path = strsep(rest, " ");
    if (!path)
        return NULL;
    char *to = path;
    for (const char *at = path; *at; at++, to++) {
        if (at[0] == '\\' && is_octal(at[1]) && is_octal(at[2]) && is_octal(at[3])) {
            *to = (char)((at[1] - '0') * 64 + (at[2] - '0') * 8 + (at[3] - '0'));
            at += 3;
        } else {
            *to = *at;
        }
    }
    *to = '\0';
    drop_last_slash(path);
    return path;
}

/* The line reads "id parent device top mount options tags... - type source options", where top is
 * the group that the mount shows as its root. */
static void try_mount(struct search *search, char *rest) {
    for (uint32_t skipped = 0; skipped < 3; skipped++)
        strsep(&rest, " ");
    const char *const top = take_path(&rest);
    const char *const mount = take_path(&rest);
    if (!rest || !strstr(rest, search->v1 ? " - cgroup " : " - cgroup2 ") ||
        (search->v1 && !lists_controller(search, strrchr(rest, ' ') + 1)))
        return;
    const size_t length = strlen(top);
    if (strncmp(search->group, top, length) != 0 ||
        (search->group[length] != '/' && search->group[length] != '\0'))
        return;
    climb(search, mount, search->group + length);
    /* The groups above the top are out of sight, but v1 tells the lowest of their limits. */
    const char *const key = search->resource->v1_hidden_key;
    if (search->v1 && length > 0 && key)
        note_limit(search,
                   read_numbers(search, (struct group){mount, "", 0}, "memory.stat", key).first);
}

static bool try_mounts(struct search *search) {
    struct lines lines = open_proc_file(search, "mountinfo");
    for (char *line = NULL; (line = next_line(&lines));)
        try_mount(search, line);
    close_file(lines.fd);
    return lines.fd >= 0;
}

static void search_limits(struct search *search) {
    if (!find_group(search)) {
        /* Without /proc, a container still has its own group at the top of the usual mount. */
        climb(search, V2_MOUNT, "");
        search->v1 = true;
        climb(search, search->resource->v1_mount, "");
        return;
    }
    /* A host may have thousands of mounts, so the list is read only if the group is elsewhere. */
    const char *const usual = search->v1 ? search->resource->v1_mount : V2_MOUNT;
    const bool in_usual_place =
        set_path(search, (struct group){usual, search->group, strlen(search->group)},
                 "cgroup.procs") &&
        ebb_kernel_call(SYS_faccessat, AT_FDCWD, (long)search->path, F_OK, 0, 0, 0) == 0;
    if (in_usual_place || !try_mounts(search))
        climb(search, usual, search->group);
}

static uint64_t lowest_limit(const char *root, const struct resource *resource) {
    const size_t size = align_up(sizeof(struct search), ebb_kernel_page_size());
    struct search *const search = ebb_os_map(size, 0);
    if (!search)
        return 0;
    search->root = root;
    search->resource = resource;
    search->lowest = UNLIMITED;
    search_limits(search);
    const uint64_t lowest = search->lowest;
    ebb_os_unmap(search, size);
    return lowest < UNLIMITED ? lowest : 0;
}

uint64_t ebb_cgroup_memory_limit(const char *root) {
    return lowest_limit(root, &(struct resource){"memory", V2_MOUNT "/memory", note_memory,
                                                 "hierarchical_memory_limit "});
}

uint64_t ebb_cgroup_cpu_limit(const char *root) {
    return lowest_limit(root, &(struct resource){"cpu", V2_MOUNT "/cpu", note_cpus, NULL});
}
