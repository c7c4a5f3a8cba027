/* The names of mappings, on a kernel that is simulated: many are built without them. */
#include <errno.h>
#include <string.h>

#include "filter.h"
#include "victim.h"

enum { SET_MAPPING = 0x53564d41 };

long __real_ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f);
long __wrap_ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f);

/* What was last done to an address decides its name. */
static struct event {
    uintptr_t start, size;
    const char *name;
} events[100000];
static size_t event_count, naming_calls;

static void record(long start, long size, const char *name) {
    REQUIRE(event_count < COUNT_OF(events));
    events[event_count++] = (struct event){(uintptr_t)start, (uintptr_t)size, name};
}

static bool is_named(const void *address) {
    for (size_t i = event_count; i-- > 0;)
        if ((uintptr_t)address - events[i].start < events[i].size)
            return events[i].name && strcmp(events[i].name, "ebbmalloc") == 0;
    return false;
}

/* The heap starts before `variant` is known, so the refusing kernel is that of a restart. */
long __wrap_ebb_kernel_call(long number, long a, long b, long c, long d, long e, long f) {
    if (number == SYS_prctl && a == SET_MAPPING) {
        naming_calls++;
        if (has_restarted())
            return -EINVAL;
        record(c, d, (const char *)e);
        return 0;
    }
    const long result = __real_ebb_kernel_call(number, a, b, c, d, e, f);
    if (number == SYS_mmap && result > 0)
        record(result, b, NULL);
    return result;
}

static void *blocks[SAMPLE_COUNT];

static void take_each_size(void) {
    for (size_t i = 0; i < SAMPLE_COUNT; i++)
        blocks[i] = take(sample_sizes[i]);
}

static void free_each_size(void) {
    for (size_t i = 0; i < SAMPLE_COUNT; i++)
        free(blocks[i]);
    ebb_trim();
}

/* Ranges with equal names merge as they would with none. */
CASE(blocks_lie_in_named_mappings_even_after_those_are_made_anew) {
    for (size_t round = 0; round < 3; round++) {
        take_each_size();
        for (size_t i = 0; i < SAMPLE_COUNT; i++)
            REQUIRE(is_named(blocks[i]));
        free_each_size();
        for (size_t i = 0; i < SAMPLE_COUNT; i++)
            REQUIRE(is_named(blocks[i]));
    }
}

CASE(a_kernel_that_refuses_is_asked_once) {
    start_with_options("");
    take_each_size();
    free_each_size();
    REQUIRE_EQUAL(naming_calls, 1);
}

/* What it maps anew has no name, and would not merge with neighbours that had one. */
CASE_WITH(a_confined_process_has_no_names_and_asks_for_none, .variants = 2) {
    static const int calls[] = {SYS_mmap,  SYS_munmap,     SYS_mremap,  SYS_write,
                                SYS_futex, SYS_exit_group, SYS_madvise, SYS_mprotect};
    void *const early = take(100);
    REQUIRE(is_named(early));
    if (variant)
        REQUIRE(ebb_configure("sandbox=on"));
    else
        allow_only_calls(calls, COUNT_OF(calls));
    const size_t before = naming_calls;
    take_each_size();
    free_each_size();
    REQUIRE_EQUAL(naming_calls, before);
    REQUIRE(!is_named(early));
}
