/* The steps of the fast paths that compilers need help with. */
#ifndef EBB_API_MACHINE_H
#define EBB_API_MACHINE_H

#include "cache/cache.h"
#include "pages/map.h"

/* attention_after_store and closed_after_store look at the cache's flags, and keep the compiler
 * from moving that look above the store of the top. settled has the compiler work out a bin's
 * address once, and where it stands. */

#if defined(__x86_64__) && defined(__GCC_ASM_FLAG_OUTPUTS__) && !EBB_TSAN

/* The same relaxed load as below. A comparison of memory with a register fuses with its branch into
 * one operation, where compilers make two. The register is the low byte of the cache's address,
 * which is 0 since a cache starts a mapping. */
#define COMPARE_ATTENTION(cache, condition, result)                                                \
    __asm__ volatile("cmpb %b2, %1"                                                                \
                     : "=@cc" condition(result)                                                    \
                     : "m"((cache)->attention), "r"(cache)                                         \
                     : "memory")

static ALWAYS_INLINE bool attention_after_store(const struct cache *cache) {
    bool any = false;
    COMPARE_ATTENTION(cache, "ne", any);
    return any;
}

static ALWAYS_INLINE bool closed_after_store(const struct cache *cache) {
    _Static_assert(ATTENTION_CLOSED == 0x80, "it is the sign bit");
    bool closed = false;
    COMPARE_ATTENTION(cache, "l", closed);
    return closed;
}

/* The same relaxed loads as unit_home's and is_in_window's, which compilers never fold into a
 * comparison. */
static ALWAYS_INLINE bool differs_under_mask(const struct unit *unit, const struct cache *cache,
                                             const struct bin *bin) {
    uint32_t scratch = 0;
    bool differs = false;
    __asm__ volatile("movzwl %2, %1; xorw %3, %w1; testw %w1, %4"
                     : "=@ccne"(differs), "=&r"(scratch)
                     : "m"(unit->home), "m"(cache->home), "m"(bin->home_mask));
    return differs;
}

static ALWAYS_INLINE bool window_covers(const void *address) {
    const uintptr_t distance =
        atomic_load_explicit(&ebb_map_window.last, memory_order_relaxed) - (uintptr_t)address;
    bool below = false;
    __asm__ volatile("cmpq %1, %2" : "=@ccb"(below) : "m"(ebb_map_window.extent), "r"(distance));
    return below;
}

/* Naming a register leaves the one for the result free, which saves malloc a move. */
#define BIN_REGISTER "+S"
#define RESULT_REGISTER "+a"

#else

static ALWAYS_INLINE bool attention_after_store(const struct cache *cache) {
    atomic_signal_fence(memory_order_seq_cst);
    return cache_attention(cache) != 0;
}

static ALWAYS_INLINE bool closed_after_store(const struct cache *cache) {
    atomic_signal_fence(memory_order_seq_cst);
    return (cache_attention(cache) & ATTENTION_CLOSED) != 0;
}

static ALWAYS_INLINE bool differs_under_mask(const struct unit *unit, const struct cache *cache,
                                             const struct bin *bin) {
    return (unit_home(unit) ^ cache->home) & bin->home_mask;
}

static ALWAYS_INLINE bool window_covers(const void *address) {
    return is_in_window(address);
}

#define BIN_REGISTER "+r"
#define RESULT_REGISTER "+r"

#endif

static ALWAYS_INLINE void *as_result(void *block) {
    __asm__ volatile("" : RESULT_REGISTER(block));
    return block;
}

static ALWAYS_INLINE struct bin *settled(struct bin *bin) {
    __asm__ volatile("" : BIN_REGISTER(bin));
    return bin;
}

#endif
