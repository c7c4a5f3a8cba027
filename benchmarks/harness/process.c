#include "harness/harness.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

/* The Vm lines come early in /proc/self/status, well within this. */
#define STATUS_BYTES 4096

void fail(const char *why) {
    fprintf(stderr, "%s: %s\n", program_invocation_short_name, why);
    _exit(EXIT_FAILURE);
}

double parse_number(const char *text) {
    char *end = NULL;
    const double number = strtod(text, &end);
    if (end == text || *end != '\0' || !isfinite(number) || number < 0)
        fail("an argument should be a number, zero or more");
    return number;
}

uint64_t scaled(uint64_t amount, double scale) {
    const uint64_t result = (uint64_t)((double)amount * scale);
    return result > 0 ? result : 1;
}

uint64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_SECOND + (uint64_t)now.tv_nsec;
}

void sleep_until(uint64_t deadline_ns) {
    const struct timespec deadline = {.tv_sec = (time_t)(deadline_ns / NS_PER_SECOND),
                                      .tv_nsec = (long)(deadline_ns % NS_PER_SECOND)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, NULL) == EINTR) {
    }
}

void *table_map(size_t count, size_t entry_bytes) {
    void *const table = mmap(NULL, count * entry_bytes, PROT_READ | PROT_WRITE,
                             MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    if (table == MAP_FAILED)
        fail("cannot map a table");
    return table;
}

void table_unmap(void *table, size_t count, size_t entry_bytes) {
    munmap(table, count * entry_bytes);
}

static uint64_t status_number(const char *label) {
    char status[STATUS_BYTES];
    const int fd = open("/proc/self/status", O_RDONLY | O_CLOEXEC);
    const ssize_t length = fd < 0 ? -1 : read(fd, status, sizeof status - 1);
    if (length < 0)
        fail("memory figures need /proc");
    close(fd);
    status[length] = '\0';
    const char *const line = strstr(status, label);
    if (line == NULL)
        fail("/proc/self/status has no memory figures");
    return strtoull(line + strlen(label), NULL, 10);
}

uint64_t resident_kib(void) {
    return status_number("\nVmRSS:");
}

/* Not ru_maxrss, which starts from the size of whichever process spawned this one. */
uint64_t peak_resident_kib(void) {
    return status_number("\nVmHWM:");
}

uint64_t page_faults(void) {
    struct rusage own, children;
    getrusage(RUSAGE_SELF, &own);
    getrusage(RUSAGE_CHILDREN, &children);
    return (uint64_t)(own.ru_minflt + own.ru_majflt + children.ru_minflt + children.ru_majflt);
}

const char *malloc_provider(void) {
    Dl_info found;
    if (dladdr(dlsym(RTLD_DEFAULT, "malloc"), &found) == 0)
        fail("cannot tell where malloc comes from");
    return found.dli_fname;
}
