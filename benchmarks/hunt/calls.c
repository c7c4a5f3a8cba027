/* A tracer would add more time to a call than the call takes, a seccomp filter changes what a heap
 * does, and glibc's malloc goes past a function that the program merely defines. So the first
 * instructions of libc's own functions become a jump to here, at the cost of one addition a call.
 */
#include "hunt/calls.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "harness/harness.h"

/* Older headers lack it. The number is the same on every architecture. */
#define PROCESS_MADVISE 440
#define LARGEST_ERRNO 4095

/* Relaxed throughout: it is a tally, and orders nothing. */
static _Atomic uint64_t made;
static _Thread_local uint64_t remapped_bytes;
static long *libc_break;

#if defined(__x86_64__)
/* movabs $target, %r11; jmp *%r11 */
static const uint8_t jump[] = {0x49, 0xbb, 0, 0, 0, 0, 0, 0, 0, 0, 0x41, 0xff, 0xe3};
#define TARGET_OFFSET 2

static long enter_kernel(long number, long a, long b, long c, long d, long e, long f) {
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}
#elif defined(__aarch64__)
/* ldr x16, target; br x16; target: */
static const uint8_t jump[16] = {0x50, 0, 0, 0x58, 0, 0x02, 0x1f, 0xd6};
#define TARGET_OFFSET 8

static long enter_kernel(long number, long a, long b, long c, long d, long e, long f) {
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b;
    register long x2 __asm__("x2") = c, x3 __asm__("x3") = d, x4 __asm__("x4") = e;
    register long x5 __asm__("x5") = f;
    __asm__ volatile("svc 0"
                     : "+r"(x0)
                     : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
                     : "memory");
    return x0;
}
#else
#error "the hunt counts system calls on x86-64 and aarch64 only"
#endif

static long on_syscall(long number, long a, long b, long c, long d, long e, long f) {
    if (number == SYS_mmap || number == SYS_munmap || number == SYS_mremap || number == SYS_brk ||
        number == SYS_madvise || number == SYS_mprotect || number == SYS_mincore ||
        number == PROCESS_MADVISE)
        atomic_fetch_add_explicit(&made, 1, memory_order_relaxed);
    const long result = enter_kernel(number, a, b, c, d, e, f);
    if (result < 0 && result >= -LARGEST_ERRNO) {
        errno = (int)-result;
        return -1;
    }
    if (number == SYS_mremap && result != a)
        remapped_bytes += (uint64_t)(b < c ? b : c);
    return result;
}

static long on_mmap(long start, long size, int rights, int flags, int fd, long offset) {
    return on_syscall(SYS_mmap, start, size, rights, flags, fd, offset);
}

static long on_munmap(long start, long size) {
    return on_syscall(SYS_munmap, start, size, 0, 0, 0, 0);
}

/* The caller passes a target only with MREMAP_FIXED; otherwise its register holds anything. */
static long on_mremap(long start, long size, long new_size, int flags, long target) {
    return on_syscall(SYS_mremap, start, size, new_size, flags, flags & MREMAP_FIXED ? target : 0,
                      0);
}

static long on_madvise(long start, long size, int advice) {
    return on_syscall(SYS_madvise, start, size, advice, 0, 0, 0);
}

static long on_process_madvise(int process, long ranges, long count, int advice, unsigned flags) {
    return on_syscall(PROCESS_MADVISE, process, ranges, count, advice, flags, 0);
}

static long on_mprotect(long start, long size, int rights) {
    return on_syscall(SYS_mprotect, start, size, rights, 0, 0, 0);
}

static long on_mincore(long start, long size, long answer) {
    return on_syscall(SYS_mincore, start, size, answer, 0, 0, 0);
}

/* sbrk relies on brk to note where the break now is. */
static int on_brk(long end) {
    *libc_break = on_syscall(SYS_brk, end, 0, 0, 0, 0, 0);
    if (*libc_break >= end)
        return 0;
    errno = ENOMEM;
    return -1;
}

static void protect(const uint8_t *code, int rights) {
    const long offset = (long)code % sysconf(_SC_PAGESIZE);
    const long size = offset + (long)sizeof jump;
    if (enter_kernel(SYS_mprotect, (long)code - offset, size, rights, 0, 0, 0) != 0)
        fail("cannot count system calls, since this system lets no program change its own code");
}

/* No allocator can call a function that this glibc lacks, so such a one is left out. */
static void divert(void *libc, const char *name, uintptr_t target) {
    uint8_t *const code = dlsym(libc, name);
    if (code == NULL)
        return;
    protect(code, PROT_READ | PROT_WRITE | PROT_EXEC);
    memcpy(code, jump, sizeof jump);
    memcpy(code + TARGET_OFFSET, &target, sizeof target);
    __builtin___clear_cache((char *)code, (char *)code + sizeof jump);
    protect(code, PROT_READ | PROT_EXEC);
}

void calls_watch(void) {
    void *const libc = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    libc_break = dlsym(RTLD_DEFAULT, "__curbrk");
    if (libc == NULL || libc_break == NULL)
        fail("the hunt needs glibc");
    divert(libc, "syscall", (uintptr_t)on_syscall);
    divert(libc, "mmap", (uintptr_t)on_mmap);
    divert(libc, "munmap", (uintptr_t)on_munmap);
    divert(libc, "mremap", (uintptr_t)on_mremap);
    divert(libc, "madvise", (uintptr_t)on_madvise);
    divert(libc, "process_madvise", (uintptr_t)on_process_madvise);
    divert(libc, "mprotect", (uintptr_t)on_mprotect);
    divert(libc, "mincore", (uintptr_t)on_mincore);
    divert(libc, "brk", (uintptr_t)on_brk);
}

uint64_t calls_made(void) {
    return atomic_load_explicit(&made, memory_order_relaxed);
}

uint64_t calls_remapped_bytes(void) {
    return remapped_bytes;
}
