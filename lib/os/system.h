/* What the heap asks of the kernel besides memory. Nothing here changes errno. A confined process
 * asks only for the coarse clock and for randomness, as glibc's malloc may, and for the files and
 * the physical memory that an option needs. The rest then answer as if the kernel had refused. */
#ifndef EBB_OS_SYSTEM_H
#define EBB_OS_SYSTEM_H

#include "base/build.h"

/* Monotonic clocks, read through the vDSO. The coarse one steps every few milliseconds. Another
 * library may stand in for libc's clock_gettime and allocate in it, so hold no lock. */
uint64_t ebb_os_coarse_milliseconds(void);
uint64_t ebb_os_microseconds(void);

/* Signs up for ebb_os_barrier. Quick with one thread, and many milliseconds with more. */
void ebb_os_barrier_prepare(void);

/* Makes every running thread of the process pass a full memory barrier. False if it cannot. */
bool ebb_os_barrier(void);

/* The most CPUs that a kernel can be built for. */
#define MAX_CPUS 8192

struct cpu_set {
    uint64_t words[MAX_CPUS / 64];
};

/* The CPUs that the calling thread may run on; none if the kernel will not say. */
void ebb_os_allowed_cpus(struct cpu_set *cpus);

/* RLIMIT_AS; SIZE_MAX if there is none or the kernel will not say. */
size_t ebb_os_address_limit(void);

/* Stores the start of a file and a NUL, or only the NUL if it cannot be read. */
void ebb_read_short_file(const char *path, char *buffer, size_t capacity);

/* Each of these gives 0 if the kernel will not say. */
uint32_t ebb_os_thread_count(void);
uint64_t ebb_os_physical_memory(void);
uint64_t ebb_os_peak_resident_memory(void); /* of this process */
uint64_t ebb_os_resident_memory(void);      /* the same now; it opens a file */
uint64_t ebb_os_random(void);

/* cgroup.c */

/* The lowest memory limit on the process's cgroup and its ancestors, v2 or v1, in bytes; 0 if
 * there is none or it cannot be read. `root` goes before every path: "" outside tests. */
uint64_t ebb_cgroup_memory_limit(const char *root);

/* The same for the CPU quota, in CPUs and rounded up. */
uint64_t ebb_cgroup_cpu_limit(const char *root);

#endif
