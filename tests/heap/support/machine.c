#include "machine.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "checks.h"

long __real_ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f);
long __wrap_ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f);
size_t __real_ebb_kernel_page_size(void);
size_t __wrap_ebb_kernel_page_size(void);
uint64_t __real_ebb_os_coarse_milliseconds(void);
uint64_t __wrap_ebb_os_coarse_milliseconds(void);
uint64_t __real_ebb_os_microseconds(void);
uint64_t __wrap_ebb_os_microseconds(void);

#define FIRST_FAKE_MILLISECOND 1000000
#define LARGEST_PAGE 65536

struct machine machine;

/* All relaxed, since any order that they gave the threads would hide races from TSan. */
static _Atomic size_t calls[SYSTEM_CALL_KINDS], refusals, mapped, fake_milliseconds;
static enum system_call refused_kind;

static size_t load(const _Atomic size_t *counter) {
    return atomic_load_explicit(counter, memory_order_relaxed);
}

static void add(_Atomic size_t *counter, long amount) {
    atomic_fetch_add_explicit(counter, (size_t)amount, memory_order_relaxed);
}

size_t machine_calls(enum system_call kind) {
    return load(&calls[kind]);
}

size_t machine_refusals(void) {
    return load(&refusals);
}

size_t machine_mapped_bytes(void) {
    return load(&mapped);
}

static bool is_refused_kind(enum system_call kind) {
    return kind == refused_kind;
}

void machine_refuse(enum system_call kind) {
    refused_kind = kind;
    machine.refuses = is_refused_kind;
}

size_t machine_resident_bytes(const void *start, size_t size) {
    const size_t page = __real_ebb_kernel_page_size();
    const uintptr_t end = (uintptr_t)start + size;
    size_t pages = 0;
    unsigned char states[512];
    for (uintptr_t at = align_down((uintptr_t)start, page); at < end; at += sizeof states * page) {
        const size_t count = min_size(align_up(end - at, page) / page, sizeof states);
        REQUIRE_EQUAL(mincore((void *)at, count * page, states), 0);
        for (size_t i = 0; i < count; i++)
            pages += states[i] & 1;
    }
    return pages * page;
}

bool machine_reports_dead_threads(void) {
    void *head = NULL;
    size_t length = 0;
    return syscall(SYS_get_robust_list, 0, &head, &length) == 0;
}

void machine_pass_time(uint64_t milliseconds) {
    add(&fake_milliseconds,
        (long)milliseconds + (load(&fake_milliseconds) ? 0 : FIRST_FAKE_MILLISECOND));
}

uint64_t __wrap_ebb_os_coarse_milliseconds(void) {
    const uint64_t fake = load(&fake_milliseconds);
    return fake ? fake : __real_ebb_os_coarse_milliseconds();
}

uint64_t __wrap_ebb_os_microseconds(void) {
    const uint64_t fake = load(&fake_milliseconds);
    return fake ? fake * 1000 : __real_ebb_os_microseconds();
}

size_t __wrap_ebb_kernel_page_size(void) {
    return max_size(machine.page_size, __real_ebb_kernel_page_size());
}

static enum system_call kind_of(long number, long advice, long flags) {
    switch (number) {
    case SYS_mmap:
        return flags & MAP_FIXED ? SYSTEM_MAP_OVER : SYSTEM_MAP;
    case SYS_munmap:
        return SYSTEM_UNMAP;
    case SYS_mremap:
        return SYSTEM_REMAP;
    case SYS_mprotect:
        return SYSTEM_COMMIT;
    case SYS_madvise:
        return advice == MADV_DONTNEED ? SYSTEM_PURGE : SYSTEM_ADVISE;
    case SYS_mincore:
        return SYSTEM_PROBE;
    case SYS_membarrier:
        return SYSTEM_BARRIER;
    default:
        return SYSTEM_OTHER;
    }
}

static void unmap(long address, long size) {
    if (size > 0)
        REQUIRE_EQUAL(__real_ebb_kernel_call(SYS_munmap, address, size, 0, 0, 0, 0), 0);
}

static long map_on_fake_page(long size, long protection, long flags, long page) {
    const long start = __real_ebb_kernel_call(SYS_mmap, 0, size + page, protection, flags, -1, 0);
    if (start < 0)
        return start;
    const long head = -start & (page - 1);
    unmap(start, head);
    unmap(start + head + size, page - head);
    return start + head;
}

static long remap_on_fake_page(long address, long size, long new_size, long flags, long page) {
    long result = __real_ebb_kernel_call(SYS_mremap, address, size, new_size, 0, 0, 0);
    if (result >= 0 || !(flags & MREMAP_MAYMOVE))
        return result;
    const long target = map_on_fake_page(new_size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, page);
    if (target < 0)
        return target;
    result = __real_ebb_kernel_call(SYS_mremap, address, size, new_size,
                                    MREMAP_MAYMOVE | MREMAP_FIXED, target, 0);
    if (result < 0)
        unmap(target, new_size);
    return result;
}

static long refuse(enum system_call kind, long address, long size, long page) {
    add(&refusals, 1);
    /* As with a locked page in the middle: the kernel purges up to there, and then gives up. */
    if (kind == SYSTEM_PURGE)
        __real_ebb_kernel_call(SYS_madvise, address, size / 2 & -page, MADV_DONTNEED, 0, 0, 0);
    return kind <= SYSTEM_COMMIT ? -ENOMEM : kind < SYSTEM_BARRIER ? -EINVAL : -ENOSYS;
}

long __wrap_ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f) {
    const enum system_call kind = kind_of(number, c, d);
    const long page = (long)__wrap_ebb_kernel_page_size();
    add(&calls[kind], 1);
    if (kind < SYSTEM_BARRIER && ((a | b | (kind == SYSTEM_REMAP ? c : 0)) & (page - 1)))
        FAIL("system call %ld on %#lx bytes at %#lx: not whole pages", number, b, a);
    if (machine.sees_advice && kind == SYSTEM_ADVISE)
        machine.sees_advice((const char *)a, (size_t)b, c);
    if (machine.refuses && machine.refuses(kind))
        return refuse(kind, a, b, page);

    long result = 0;
    /* The first mapping is made at start-up, before a test can choose its page size. */
    if (kind == SYSTEM_MAP && load(&calls[SYSTEM_MAP]) == 1)
        result = map_on_fake_page(b, c, d, LARGEST_PAGE);
    else if (machine.page_size && kind == SYSTEM_MAP)
        result = map_on_fake_page(b, c, d, page);
    else if (machine.page_size && kind == SYSTEM_REMAP && !(d & MREMAP_FIXED))
        result = remap_on_fake_page(a, b, c, d, page);
    else
        result = __real_ebb_kernel_call(number, a, b, c, d, e, f);
    if (result >= 0 && kind <= SYSTEM_REMAP)
        add(&mapped, kind == SYSTEM_MAP ? b : kind == SYSTEM_UNMAP ? -b : c - b);
    return result;
}
