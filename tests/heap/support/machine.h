/* The machine as the heap sees it. The linker's --wrap puts this between the heap and the kernel,
 * where it counts and refuses calls, and fakes the page size and the clocks.
 *
 * A call on a range that is not whole pages always fails the test.
 */
#ifndef TESTS_HEAP_MACHINE_H
#define TESTS_HEAP_MACHINE_H

#include "base/build.h"

enum system_call {
    SYSTEM_MAP,
    SYSTEM_UNMAP,
    SYSTEM_REMAP,
    SYSTEM_MAP_OVER,
    SYSTEM_COMMIT,
    SYSTEM_PURGE,
    SYSTEM_ADVISE,
    SYSTEM_BARRIER,
    SYSTEM_PROBE,
    SYSTEM_OTHER,
    SYSTEM_CALL_KINDS
};

/* Set these while the test has one thread. */
extern struct machine {
    size_t page_size; /* or 0 for the real one; not to be changed once the heap has memory */
    /* Runs before each call, which fails if this returns true. */
    bool (*refuses)(enum system_call kind);
    /* Runs before each madvise but a purge. */
    void (*sees_advice)(const char *start, size_t size, long advice);
} machine;

/* For a test with so many variants: gives each a page size, the real one or 16 or 64 KiB. */
#define PAGE_SIZES 3
static inline void machine_choose_pages(size_t choice) {
    machine.page_size = choice % PAGE_SIZES ? (size_t)4096 << 2 * (choice % PAGE_SIZES) : 0;
}

/* Refuses every call of one kind from now on. */
void machine_refuse(enum system_call kind);

size_t machine_calls(enum system_call kind);
size_t machine_refusals(void);

/* The address space that the heap really holds. */
size_t machine_mapped_bytes(void);

/* Of a range of mapped pages, as the real kernel sees it. */
size_t machine_resident_bytes(const void *start, size_t size);

/* From the first call on, the clocks move only when this is called. */
void machine_pass_time(uint64_t milliseconds);

/* Whether the kernel marks the robust mutexes of a dead thread; qemu-user does not. */
bool machine_reports_dead_threads(void);

#endif
