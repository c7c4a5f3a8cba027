#include "process.h"

#include <dirent.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "protocol.h"

/* Not every C library has the header. */
#define FUTEX_WAKE_PRIVATE 129

#define MAX_MAPPINGS 4096
#define SMAPS_BYTES (MAX_MAPPINGS * KIB)

/* Not the clock that held_clock.h holds. */
double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

void sleep_milliseconds(unsigned milliseconds) {
    usleep(milliseconds * 1000);
}

size_t page_bytes(void) {
    return (size_t)getpagesize();
}

void *map_scratch(size_t size) {
    void *const start =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(start != MAP_FAILED);
    /* Huge pages here would be blamed on the heap. */
    madvise(start, size, MADV_NOHUGEPAGE);
    return start;
}

bool read_text(const char *path, char *text, size_t capacity) {
    const int fd = open(path, O_RDONLY);
    if (fd < 0)
        return false;
    size_t length = 0;
    for (ssize_t more; (more = read(fd, text + length, capacity - 1 - length)) > 0;)
        length += (size_t)more;
    text[length] = '\0';
    close(fd);
    return true;
}

static size_t status_field(const char *name) {
    char status[8 * KIB];
    skip_if_emulated("/proc describes the emulator");
    REQUIRE(read_text("/proc/self/status", status, sizeof status));
    const char *const field = strstr(status, name);
    REQUIRE(field);
    return strtoul(field + strlen(name), NULL, 10);
}

size_t resident_bytes(void) {
    return status_field("VmRSS:") * KIB;
}

size_t anonymous_bytes(void) {
    return status_field("RssAnon:") * KIB;
}

size_t address_space_bytes(void) {
    return status_field("VmSize:") * KIB;
}

size_t task_count(void) {
    return status_field("Threads:");
}

static bool read_task_file(pid_t thread, const char *name, char *text, size_t capacity) {
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/%s", thread, name);
    return read_text(path, text, capacity);
}

/* The first thread but the caller for which `suits` holds, or 0. opendir would allocate. */
static pid_t find_thread(bool (*suits)(pid_t thread, const char *word), const char *word) {
    struct dirent entries[8];
    const long self = syscall(SYS_gettid);
    pid_t found = 0;
    long bytes = 0;
    skip_if_emulated("the emulator has threads of its own");
    const int tasks = open("/proc/self/task", O_RDONLY);
    REQUIRE(tasks >= 0);
    while (!found && (bytes = syscall(SYS_getdents64, tasks, entries, sizeof entries)) > 0) {
        for (long at = 0; !found && at < bytes;) {
            const struct dirent *const entry = (const void *)((const char *)entries + at);
            const pid_t id = (pid_t)strtol(entry->d_name, NULL, 10);
            found = id != 0 && id != self && suits(id, word) ? id : 0;
            at += entry->d_reclen;
        }
    }
    close(tasks);
    return found;
}

static bool has_name(pid_t thread, const char *name) {
    char text[32];
    return read_task_file(thread, "comm", text, sizeof text) &&
           strncmp(text, name, strlen(name)) == 0;
}

static bool is_in_state(pid_t thread, const char *states) {
    char text[64];
    const char *const end =
        read_task_file(thread, "stat", text, sizeof text) ? strchr(text, ')') : NULL;
    return end && strchr(states, end[2]);
}

pid_t thread_named(const char *name) {
    return find_thread(has_name, name);
}

pid_t idle_process_thread_named(const char *name) {
    while (!thread_named(name) && find_thread(is_in_state, "RD"))
        usleep(100);
    return thread_named(name);
}

void *await_futex_wait(pid_t thread) {
    char text[256], *rest = NULL;
    for (; read_task_file(thread, "syscall", text, sizeof text); usleep(20))
        if (strtol(text, &rest, 10) == SYS_futex)
            return (void *)strtoul(rest, NULL, 16);
    if (read_task_file(thread, "comm", text, sizeof text) && text[0])
        skip_because("this kernel does not show what a thread waits for");
    return NULL;
}

void give_a_turn_to(pid_t thread) {
    for (void *word; (word = await_futex_wait(thread));)
        if (syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0) == 1)
            break;
    await_futex_wait(thread);
}

const struct mapping *list_mappings(size_t *count) {
    static struct mapping mappings[MAX_MAPPINGS];
    skip_if_emulated("/proc describes the emulator");
    char *const text = map_scratch(SMAPS_BYTES);
    REQUIRE(read_text("/proc/self/smaps", text, SMAPS_BYTES));
    *count = 0;
    for (char *rest = text, *line; (line = strsep(&rest, "\n"));) {
        char *at = NULL;
        char *const start = (char *)strtoul(line, &at, 16);
        if (*at == '-') {
            REQUIRE(*count < MAX_MAPPINGS);
            char *const end = (char *)strtoul(at + 1, &at, 16);
            mappings[(*count)++] = (struct mapping){.start = start,
                                                    .end = end,
                                                    .readable = at[1] == 'r',
                                                    .writable = at[2] == 'w',
                                                    .anonymous = !strpbrk(at, "/[")};
        } else if (strstr(line, "VmFlags:")) {
            mappings[*count - 1].kept_out_of_dumps = strstr(line, " dd") != NULL;
            mappings[*count - 1].charged = strstr(line, " ac") != NULL;
        }
    }
    munmap(text, SMAPS_BYTES);
    return mappings;
}

pid_t start_child(void (*body)(void)) {
    const pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        body();
        _exit(EXIT_SUCCESS);
    }
    return child;
}

void require_success_of(pid_t child) {
    int wait_status = 0;
    REQUIRE(waitpid(child, &wait_status, 0) == child);
    REQUIRE_EQUAL(wait_status, 0);
}

void start_for_forking(const char *options) {
    char all[256];
    snprintf(all, sizeof all, "%s%s", options, is_emulated() ? ",background=off" : "");
    start_with_options(all);
}

void pin_to_highest_cpu(void) {
    cpu_set_t cpus;
    REQUIRE(sched_getaffinity(0, sizeof cpus, &cpus) == 0);
    for (size_t cpu = 0; CPU_COUNT(&cpus) > 1; cpu++)
        CPU_CLR(cpu, &cpus);
    REQUIRE(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
}
