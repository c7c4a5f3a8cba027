/* What kind of build this is, as constants for an ordinary `if`, so that every variant compiles;
 * and the compiler attributes that the library uses. */
#ifndef EBB_BASE_BUILD_H
#define EBB_BASE_BUILD_H

#include <features.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Assertions and lock-rank checks. */
#ifndef EBB_DEBUG
#define EBB_DEBUG 0
#endif

/* Counts locks, shared atomics and system calls; see counts.h. */
#ifndef EBB_COUNTING
#define EBB_COUNTING 0
#endif

/* Calls ebb_shake at the points where threads race; the test that links this build defines it. */
#ifndef EBB_SHAKING
#define EBB_SHAKING 0
#endif

/* musl has none of what a version of glibc is asked for. */
#ifdef __GLIBC__
#define EBB_GLIBC 1
#else
#define EBB_GLIBC 0
#define __GLIBC_PREREQ(major, minor) 0
#endif

#ifdef __has_feature
#define HAS_FEATURE(name) __has_feature(name)
#else
#define HAS_FEATURE(name) 0
#endif

#if defined(__SANITIZE_THREAD__) || HAS_FEATURE(thread_sanitizer)
#define EBB_TSAN 1
#else
#define EBB_TSAN 0
#endif

#if defined(__SANITIZE_ADDRESS__) || HAS_FEATURE(address_sanitizer)
#define EBB_ASAN 1
#else
#define EBB_ASAN 0
#endif

#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define COLD __attribute__((cold, noinline))
/* On the declaration of a variable, saves the indirection that another library's would need. */
#define INTERNAL __attribute__((visibility("hidden")))
#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

/* For a big static buffer that most processes never touch. The linker puts these after the rest,
 * which then share few pages. */
#define COLD_DATA __attribute__((section(".bss.unlikely")))

/* For what every process reads and then writes as it starts. On a page of zeros that takes two
 * faults, and on the one that the loader has written, none. */
#define EARLY_DATA __attribute__((section(".data")))

#define CACHE_LINE 64

/* Into the second-level cache: the first is too small to hold what may not be needed. */
static ALWAYS_INLINE void prefetch(const void *address) {
    __builtin_prefetch(address, 0, 2);
}

void ebb_shake(void);

/* Marks a point where a delay would expose a race. sources.txt must call the file shaken. */
static ALWAYS_INLINE void shake(void) {
    if (EBB_SHAKING)
        ebb_shake();
}

#endif
