#include "cache/spread.h"
#include "cache/registry.h"
#include "os/system.h"

#define DEFAULT_CPUS 4

static struct {
    /* Relaxed: a stale value gives one thread a less fitting shard. */
    _Atomic uint64_t allowed[MAX_CPUS / 64]; /* to any of the process's threads */
    _Atomic size_t cpus, quota;
} spread EARLY_DATA;

void ebb_spread_note_cpus(void) {
    struct cpu_set cpus;
    if (option(OPTION_SHARDS) != OPTION_AUTO)
        return;
    ebb_os_allowed_cpus(&cpus);
    for (size_t i = 0; i < COUNT_OF(cpus.words); i++) {
        if (!cpus.words[i] ||
            !(cpus.words[i] & ~atomic_load_explicit(&spread.allowed[i], memory_order_relaxed)))
            continue;
        const uint64_t known =
            atomic_fetch_or_explicit(&spread.allowed[i], cpus.words[i], memory_order_relaxed);
        add_shared(&spread.cpus, count_bits(cpus.words[i] & ~known));
    }
}

void ebb_spread_note_quota(size_t cpus) {
    set_count(&spread.quota, cpus);
}

size_t ebb_spread_shards(void) {
    if (option(OPTION_SHARDS) != OPTION_AUTO)
        return option(OPTION_SHARDS);
    const size_t cpus = load_count(&spread.cpus) ? load_count(&spread.cpus) : DEFAULT_CPUS;
    const size_t quota = load_count(&spread.quota) ? load_count(&spread.quota) : cpus;
    return min_size(min_size(cpus, quota) + 1, MAX_SHARDS);
}

/* The first thread has shard 0 to itself: it tends to prepare neighbouring blocks for the others,
 * who would share cache lines if they kept them. */
uint16_t ebb_spread_choose_shard(uint16_t before, bool is_crowded) {
    const size_t most = ebb_registry_threads_at(0) > 0 || is_crowded ? ebb_spread_shards() : 1;
    const size_t count = min_size(most, max_size(shard_count(), FIRST_SHARDS));
    uint32_t best = before > 0 && before < count ? before : count > 1;
    for (uint32_t shard = 1; shard < count; shard++)
        if (ebb_registry_threads_at(shard) < ebb_registry_threads_at(best))
            best = shard;
    if (is_crowded && ebb_registry_threads_at(best) > 0 && count < most)
        best = (uint32_t)count;
    return (uint16_t)(ebb_shards_open(best) ? best : best % shard_count());
}
