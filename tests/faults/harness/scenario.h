/* A scenario program is a set of named cases, each of which runs in a process of its own.
 *
 *     PROGRAM                  lists the cases
 *     PROGRAM CASE [VARIANT]   runs one; EBB_TEST_SEED chooses the seed
 *
 * A case passes if it exits with status 0 and leaves standard error empty, unless it has called
 * expect_report. Nothing here allocates, so a case decides what the heap sees first.
 */
#ifndef FAULTS_SCENARIO_H
#define FAULTS_SCENARIO_H

#include <features.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef __GLIBC__
#define GLIBC_IS_AT_LEAST(minor) (__GLIBC_MINOR__ >= (minor))
#define ON_MUSL false
#else
#define GLIBC_IS_AT_LEAST(minor) false
#define ON_MUSL true
#endif

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

struct scenario {
    const char *name;
    void (*run)(void);
    void (*early)(void); /* runs from .preinit_array */
    size_t variants;     /* runs this many times, with `variant` counting from 0 */
    bool heavy;          /* slow, or needs a large tool */
    bool loads_late;     /* the heap comes by dlopen, so malloc is not ours */
};

#define REGISTER_CASE(title, ...)                                                                  \
    static void title(void);                                                                       \
    static const struct scenario title##_case = {__VA_ARGS__};                                     \
    static const struct scenario *const title##_entry __attribute__((used, section("cases"))) =    \
        &title##_case;                                                                             \
    static void title(void)

#define CASE(title) REGISTER_CASE(title, #title, title, NULL, 1, false, false)
#define CASE_WITH(title, ...) REGISTER_CASE(title, .name = #title, .run = title, __VA_ARGS__)

extern size_t variant;

__attribute__((noreturn, format(printf, 3, 4))) void fail_at(const char *file, int line,
                                                             const char *format, ...);
void require_order(const char *file, int line, const char *text, uint64_t low, uint64_t high);

#define FAIL(...) fail_at(__FILE__, __LINE__, __VA_ARGS__)
#define REQUIRE(condition) ((condition) ? (void)0 : FAIL("%s", #condition))
#define REQUIRE_AT_MOST(low, high) require_order(__FILE__, __LINE__, #low " <= " #high, low, high)
#define REQUIRE_EQUAL(left, right)                                                                 \
    do {                                                                                           \
        const uint64_t left_value = (left), right_value = (right);                                 \
        if (left_value != right_value)                                                             \
            FAIL("%s is %ju, but %s is %ju", #left, left_value, #right, right_value);              \
    } while (0)

/* Writes a line to standard output, which the runner shows if the case fails. */
__attribute__((format(printf, 1, 2))) void note(const char *format, ...);

__attribute__((noreturn)) void skip_because(const char *reason);
void skip_if_emulated(const char *reason);

/* From now on the case must end in SIGABRT, with one report that starts with this line. Each
 * further call allows one more wording. */
void expect_report(const char *fault, const void *address);

/* Runs the case again in a new image, behind `tool` if that is not NULL, so that what the caller
 * has set up is in force when the library starts. */
__attribute__((noreturn)) void restart_under(const char *const *tool);
bool has_restarted(void);

/* Returns in a process that started with this EBB_OPTIONS. */
void start_with_options(const char *options);

/* Each thread draws from a stream of its own, derived from the seed. */
uint64_t random_word(void);
size_t random_below(size_t bound);

#ifdef __cplusplus
}
#endif

#endif
