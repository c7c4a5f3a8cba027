#include "base/counts.h"

#include <stdatomic.h>
#include <time.h>
#include <unistd.h>

#include "base/bits.h"
#include "base/text.h"

/* More than there are locks, so that the open-addressed table never fills. */
#define LOCK_SLOTS (EBB_COUNTING ? (size_t)1 << 17 : 1)

/* All relaxed: these are counters that order nothing and are read after the threads are done. */
static _Atomic uint64_t totals[COUNT_KINDS];
static struct {
    _Atomic(const void *) lock;
    _Atomic uint64_t taken;
} locks[LOCK_SLOTS];

/* Each is guarded by the lock that it times. */
static struct {
    _Alignas(CACHE_LINE) const char *name;
    uint64_t taken_at, held, holdings;
} common[EBB_COUNTING ? 16 : 1];

static uint64_t nanoseconds(clockid_t clock) {
    struct timespec now = {0};
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

/* The table's page faults would otherwise count as time under a lock. They are left out of the
 * processor time too. It is set before there are threads. */
static uint64_t cost_of_table;

#if EBB_COUNTING
__attribute__((constructor)) static void touch_table(void) {
    const uint64_t start = nanoseconds(CLOCK_PROCESS_CPUTIME_ID);
    for (size_t slot = 0; slot < LOCK_SLOTS; slot += 4 * KIB / sizeof *locks)
        atomic_fetch_add_explicit(&locks[slot].taken, 0, memory_order_relaxed);
    cost_of_table = nanoseconds(CLOCK_PROCESS_CPUTIME_ID) - start;
}
#endif

void ebb_counts_time_lock(uint32_t rank, const char *name, bool held) {
    if (rank >= COUNT_OF(common))
        return;
    if (held) {
        ebb_counts_add(COUNT_GLOBAL_LOCK);
        common[rank].name = name;
        common[rank].holdings++;
        common[rank].taken_at = nanoseconds(CLOCK_MONOTONIC);
    } else {
        common[rank].held += nanoseconds(CLOCK_MONOTONIC) - common[rank].taken_at;
    }
}

/* What reading the clock adds to each time that is taken. */
static uint64_t cost_of_timing(void) {
    uint64_t least = UINT64_MAX;
    for (size_t i = 0; i < 100; i++) {
        const uint64_t start = nanoseconds(CLOCK_MONOTONIC);
        least = min_size(least, nanoseconds(CLOCK_MONOTONIC) - start);
    }
    return least;
}

void ebb_counts_add(enum count kind) {
    atomic_fetch_add_explicit(&totals[kind], 1, memory_order_relaxed);
}

void ebb_counts_add_lock(const void *lock) {
    ebb_counts_add(COUNT_LOCK);
    for (uint64_t state = (uintptr_t)lock;;) {
        const size_t slot = next_random(&state) % LOCK_SLOTS;
        const void *found = NULL;
        if (atomic_compare_exchange_strong_explicit(&locks[slot].lock, &found, lock,
                                                    memory_order_relaxed, memory_order_relaxed) ||
            found == lock) {
            atomic_fetch_add_explicit(&locks[slot].taken, 1, memory_order_relaxed);
            return;
        }
    }
}

static uint64_t total(enum count kind) {
    return atomic_load_explicit(&totals[kind], memory_order_relaxed);
}

void ebb_counts_print(void) {
    size_t busiest = 0;
    for (size_t slot = 0; slot < LOCK_SLOTS; slot++)
        busiest = max_size(busiest, atomic_load_explicit(&locks[slot].taken, memory_order_relaxed));
    char buffer[KIB];
    struct text text = text_to_file(STDERR_FILENO, buffer, sizeof buffer);
    ebb_text_format(
        &text,
        "ebbmalloc counts: {\"operations\": %lu, \"locks\": %lu, \"global_locks\": %lu, "
        "\"busiest_lock\": %zu, \"atomics\": %lu, \"system_calls\": %lu, "
        "\"cpu_ns\": %lu, \"held_ns\": {",
        total(COUNT_OPERATION), total(COUNT_LOCK), total(COUNT_GLOBAL_LOCK), busiest,
        total(COUNT_ATOMIC), total(COUNT_SYSTEM_CALL),
        nanoseconds(CLOCK_PROCESS_CPUTIME_ID) - cost_of_table);
    const uint64_t cost = cost_of_timing();
    const char *separator = "";
    for (size_t rank = 0; rank < COUNT_OF(common); rank++) {
        if (!common[rank].name)
            continue;
        ebb_text_format(&text, "%s\"%s\": %zu", separator, common[rank].name,
                        excess(common[rank].held, common[rank].holdings * cost));
        separator = ", ";
    }
    ebb_text_format(&text, "}}\n");
    ebb_text_finish(&text);
}
