/* Which blocks the profiler hears of, where their samples are kept, and which are guarded. */
#include "api/slow.h"
#include "process/gate.h"
#include "reclaim/reclaim.h"
#include "report/guards.h"
#include "report/profile.h"
#include "report/stats.h"

/* It lies right behind a neighbour, which may overflow into it. The low half of the seal tells that
 * it is a prefix, and the high half that the pointer is as it was stored. */
struct prefix {
    struct sample *sample;
    uint64_t seal;
};

_Static_assert(sizeof(struct prefix) == PREFIX_BYTES && PREFIX_BYTES == SAMPLE_PREFIX_BYTES,
               "all know its size");

static uint64_t seal_for(const struct prefix *prefix) {
    uint64_t seed = ebb_secret ^ (uintptr_t)prefix->sample;
    return next_random(&seed) << 32 | (uint32_t)~tag_of(ebb_secret, prefix);
}

void *ebb_prefix_add(void *start, struct sample *sample) {
    struct prefix *const prefix = start;
    prefix->sample = sample;
    prefix->seal = seal_for(prefix);
    store_flag(&map_chunk(start)->has_samples, true);
    ebb_stats_count_prefix(home_of(start), true);
    return prefix + 1;
}

bool ebb_prefix_is_at(const void *start) {
    unpoison(start, PREFIX_BYTES);
    return (uint32_t)((const struct prefix *)start)->seal == (uint32_t)~tag_of(ebb_secret, start);
}

/* A sample whose pointer has been damaged stays in the profile. */
void ebb_prefix_remove(void *start) {
    struct prefix *const prefix = start;
    if (prefix->sample && prefix->seal == seal_for(prefix))
        ebb_profiler_forget(prefix->sample);
    prefix->seal = 0;
    ebb_stats_count_prefix(home_of(start), false);
}

static COLD bool draw_gap(struct owner *owner, size_t size) {
    /* Relaxed: it only makes the seeds of successive threads differ. */
    static _Atomic uint64_t threads;
    if (owner->random == 0) {
        uint64_t seed = ebb_secret + atomic_fetch_add_explicit(&threads, 1, memory_order_relaxed);
        owner->random = next_random(&seed);
    }
    if (owner->sample_gap == 0)
        owner->sample_gap = ebb_profiler_next_gap(&owner->random);
    const bool due = owner->sample_gap <= size;
    owner->sample_gap = due ? ebb_profiler_next_gap(&owner->random) : owner->sample_gap - size;
    return due;
}

bool ebb_sample_is_due(size_t size) {
    struct cache *const own = ebb_own_cache;
    if (LIKELY(!own || !(cache_attention(own) & ATTENTION_SAMPLING)))
        return false;
    if (UNLIKELY(own->owner.sample_gap <= size))
        return draw_gap(&own->owner, size);
    own->owner.sample_gap -= size;
    return false;
}

struct sample *ebb_sample(const struct order *order) {
    return ebb_profiler_record(order->size, order->caller, order->heap ? order->heap->name : NULL);
}

void *ebb_allocate_guarded(const struct order *order) {
    struct cache *const own = ebb_own_cache;
    if (LIKELY(!own || !(cache_attention(own) & ATTENTION_GUARDING)) || order->heap ||
        !ebb_guard_is_due(&own->owner) || !ebb_limits_would_allow(order->size))
        return NULL;
    void *const block = ebb_guard_take(order->size, order->alignment, order->caller);
    if (block && ebb_sample_is_due(order->size))
        *ebb_guard_sample(block) = ebb_sample(order);
    return block;
}

static void forget_later(void *sample) {
    ebb_profiler_forget(sample);
}

bool ebb_free_guarded(void *block, const void *caller) {
    if (!ebb_guard_contains(block))
        return false;
    struct sample *const sample = *ebb_guard_sample(block);
    gate_pass *const pass = gate_enter();
    ebb_guard_give(block, caller, pass != NULL);
    if (pass) {
        ebb_profiler_forget(sample);
        ebb_gate_leave(pass);
    } else if (sample) {
        ebb_gate_defer(forget_later, sample);
    }
    return true;
}

static void forget_in_chunk(struct chunk *chunk) {
    store_flag(&chunk->has_samples, false);
    for (char *at = chunk->run.start; at < run_end(&chunk->run); at += PREFIX_BYTES)
        if (!(pages_between(chunk, at, at) & chunk->run.absent) && ebb_prefix_is_at(at) &&
            ((const struct prefix *)(void *)at)->seal == seal_for((void *)at))
            ebb_prefix_remove(at);
}

void ebb_samples_forget_heap(struct ebb_heap *heap) {
    LIST_EACH (at, &heap->runs) {
        struct run *const run = CONTAINER_OF(at, struct run, heap_link);
        if (run->is_chunk && load_flag(&((struct chunk *)(void *)run)->has_samples))
            forget_in_chunk((void *)run);
        if (run->sample)
            ebb_profiler_forget(run->sample);
        run->sample = NULL;
    }
}
