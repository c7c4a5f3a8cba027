/* How many shards there are, and which one a new thread joins. */
#include "cache/cache.h"
#include "os/system.h"

#define DEFAULT_CPUS 4

/* A new thread looks at so many shards for one that has no more than its share. */
#define SHARDS_TRIED 8

static struct {
    /* Relaxed: a stale value gives one thread a less fitting shard. */
    _Atomic uint64_t allowed[MAX_CPUS / 64]; /* to any of the process's threads */
    _Atomic size_t cpus, quota;
    uint32_t turn; /* guarded by the registry's lock */
} spread;

void ebb_spread_note_cpus(void) {
    struct cpu_set cpus;
    if (option_is_on(OPTION_SANDBOX) || option(OPTION_SHARDS) != OPTION_AUTO)
        return;
    ebb_os_allowed_cpus(&cpus);
    for (size_t i = 0; i < COUNT_OF(cpus.words); i++) {
        if (!cpus.words[i] ||
            !(cpus.words[i] & ~atomic_load_explicit(&spread.allowed[i], memory_order_relaxed)))
            continue;
        const uint64_t known =
            atomic_fetch_or_explicit(&spread.allowed[i], cpus.words[i], memory_order_relaxed);
        ebb_add_shared(&spread.cpus, count_bits(cpus.words[i] & ~known));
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
 * who would share cache lines if they kept them. No more shards are used than there are threads. */
uint8_t ebb_spread_choose_shard(uint8_t before) {
    const size_t wanted = ebb_registry_threads_at(0) > 0 ? ebb_spread_shards() : 1;
    if (wanted == 1)
        return 0;
    const size_t others = ebb_registry_threads() - ebb_registry_threads_at(0);
    const size_t choices = min_size(wanted - 1, others + 1);
    const size_t share = others / choices;
    uint32_t best = before > 0 && before < wanted ? before : (uint32_t)choices;
    for (size_t i = 0; i < SHARDS_TRIED && ebb_registry_threads_at(best) > share; i++) {
        const uint32_t shard = 1 + spread.turn++ % (uint32_t)choices;
        if (ebb_registry_threads_at(shard) < ebb_registry_threads_at(best))
            best = shard;
    }
    return (uint8_t)(ebb_shards_open(best) ? best : best % shard_count());
}
