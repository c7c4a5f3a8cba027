#include "os/system.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/membarrier.h>
#include <string.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <time.h>

#include "base/bits.h"
#include "os/confinement.h"
#include "os/kernel.h"

/* For the calls that the heap can do without. */
static long ask(long number, long a, long b, long c, long d) {
    return ebb_is_confined() ? -ENOSYS : ebb_kernel_call(number, a, b, c, d, 0, 0);
}

static uint64_t nanoseconds(clockid_t clock) {
    struct timespec now = {0};
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

uint64_t ebb_os_coarse_milliseconds(void) {
    return nanoseconds(CLOCK_MONOTONIC_COARSE) / 1000000;
}

/* The fine clock needs a system call on some machines, and traps in seccomp's strict mode. */
uint64_t ebb_os_microseconds(void) {
    return nanoseconds(ebb_is_confined() ? CLOCK_MONOTONIC_COARSE : CLOCK_MONOTONIC) / 1000;
}

void ebb_os_barrier_prepare(void) {
    ask(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0, 0, 0);
}

bool ebb_os_barrier(void) {
    long result = ask(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0, 0);
    /* A process that began with sandbox=on has not signed up. */
    if (result == -EPERM) {
        ebb_os_barrier_prepare();
        result = ask(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0, 0);
    }
    return result == 0;
}

void ebb_os_allowed_cpus(struct cpu_set *cpus) {
    *cpus = (struct cpu_set){0};
    ask(SYS_sched_getaffinity, 0, sizeof *cpus, (long)cpus, 0);
}

size_t ebb_os_address_limit(void) {
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    ask(SYS_prlimit64, 0, RLIMIT_AS, 0, (long)&limit);
    return limit.rlim_cur;
}

uint32_t ebb_os_thread_count(void) {
    struct stat status = {0};
    ask(SYS_newfstatat, AT_FDCWD, (long)"/proc/self/task", (long)&status, 0);
    /* A directory has two links, and one more for each directory in it. */
    return status.st_nlink > 2 ? (uint32_t)status.st_nlink - 2 : 0;
}

uint64_t ebb_os_physical_memory(void) {
    struct sysinfo info = {0};
    ebb_kernel_call(SYS_sysinfo, (long)&info, 0, 0, 0, 0, 0);
    return (uint64_t)info.totalram * info.mem_unit;
}

/* Asking for the thread gives the same figure, and spares the kernel a walk over all threads. */
uint64_t ebb_os_peak_resident_memory(void) {
    struct rusage usage = {0};
    ask(SYS_getrusage, RUSAGE_THREAD, (long)&usage, 0, 0);
    return (uint64_t)usage.ru_maxrss * KIB;
}

void ebb_read_short_file(const char *path, char *buffer, size_t capacity) {
    const long fd =
        ebb_kernel_call(SYS_openat, AT_FDCWD, (long)path, O_RDONLY | O_CLOEXEC, 0, 0, 0);
    long count = 0;
    if (fd >= 0) {
        count = ebb_kernel_call(SYS_read, fd, (long)buffer, (long)capacity - 1, 0, 0, 0);
        ebb_kernel_call(SYS_close, fd, 0, 0, 0, 0, 0);
    }
    buffer[count > 0 ? count : 0] = '\0';
}

uint64_t ebb_os_resident_memory(void) {
    char text[64] = "";
    if (!ebb_is_confined())
        ebb_read_short_file("/proc/self/statm", text, sizeof text);
    uint64_t pages = 0;
    for (const char *at = strchr(text, ' '); at && *++at >= '0' && *at <= '9';)
        pages = pages * 10 + (uint64_t)(*at - '0');
    return pages * ebb_kernel_page_size();
}

uint64_t ebb_os_random(void) {
    uint64_t value = 0;
    ebb_kernel_call(SYS_getrandom, (long)&value, sizeof value, GRND_NONBLOCK, 0, 0, 0);
    return value;
}
