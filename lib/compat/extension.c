/* gperftools' MallocExtension: its C functions, and the C++ object that has them as methods. What
 * the heap can't do gets the answer that the class gives for a malloc that lacks it. */
#include <string.h>

#include "base/options.h"
#include "compat/compat.h"

#define HISTOGRAM_SIZE 64

enum ownership { OWNED = 1, NOT_OWNED = 2 };

struct extension {
    const struct methods *methods;
};

/* A method's first argument. */
#define SELF __attribute__((unused)) const struct extension *self

/* As in gperftools, heap_size is the sum of the live bytes and of the four kinds of free bytes, and
 * of those that are unmapped. There is no transfer cache. */
static bool get_property(SELF, const char *name, size_t *value) {
    if (!name || !value)
        return false;
    struct ebb_stats stats;
    ebb_stats_get(&stats, sizeof stats);
    const size_t unmapped = excess(stats.mapped_bytes, stats.resident_bytes);
    const size_t releasable = excess(stats.free_resident_bytes, stats.pinned_bytes);
    if (strcmp(name, "generic.current_allocated_bytes") == 0)
        *value = stats.live_bytes;
    else if (strcmp(name, "generic.heap_size") == 0)
        *value = stats.resident_bytes - stats.metadata_bytes + unmapped;
    else if (strcmp(name, "generic.total_physical_bytes") == 0)
        *value = stats.resident_bytes;
    else if (strcmp(name, "tcmalloc.thread_cache_free_bytes") == 0 ||
             strcmp(name, "tcmalloc.current_total_thread_cache_bytes") == 0)
        *value = stats.cached_bytes;
    else if (strcmp(name, "tcmalloc.central_cache_free_bytes") == 0)
        *value = stats.free_resident_bytes - releasable;
    else if (strcmp(name, "tcmalloc.transfer_cache_free_bytes") == 0)
        *value = 0;
    else if (strcmp(name, "tcmalloc.pageheap_free_bytes") == 0)
        *value = releasable;
    else if (strcmp(name, "tcmalloc.pageheap_unmapped_bytes") == 0)
        *value = unmapped;
    else if (strcmp(name, "tcmalloc.slack_bytes") == 0)
        *value = releasable + unmapped;
    else if (strcmp(name, "tcmalloc.pageheap_total_decommit_bytes") == 0)
        *value = stats.returned_bytes;
    else if (strcmp(name, "tcmalloc.pageheap_decommit_count") == 0)
        *value = stats.purges;
    else
        return false;
    return true;
}

static void get_stats(SELF, char *buffer, int capacity) {
    ebb_stats_print(EBB_STATS_TEXT, buffer, capacity > 0 ? (size_t)capacity : 0);
}

static bool count_blocks(SELF, int *blocks, size_t *total, int *histogram) {
    *blocks = 0;
    *total = 0;
    memset(histogram, 0, HISTOGRAM_SIZE * sizeof *histogram);
    return false;
}

static bool verify_all(SELF) {
    return ebb_check();
}

static bool verify_block(SELF, const void *block) {
    return !block || ebb_owns(block);
}

static void release_all(SELF) {
    ebb_trim();
}

/* The amount is the least that should go. */
static void release_some(const struct extension *self, size_t bytes) {
    if (bytes > 0)
        release_all(self);
}

/* A rate has no counterpart here, but for 0, which keeps all memory. */
static double get_release_rate(SELF) {
    return option_is_on(OPTION_DECAY) ? -1 : 0;
}

static void set_release_rate(SELF, double rate) {
    if (rate == 0)
        ebb_configure("decay=off");
    else if (rate > 0 && !option_is_on(OPTION_DECAY))
        ebb_configure("decay=1s");
}

static size_t estimate_size(SELF, size_t size) {
    return max_size(size, ebb_compat_sure_size(size, 1));
}

static size_t get_size(SELF, const void *block) {
    return ebb_usable_size(block);
}

static enum ownership get_ownership(SELF, const void *block) {
    return ebb_owns(block) ? OWNED : NOT_OWNED;
}

static size_t get_cache_size(SELF) {
    return ebb_compat_cached_bytes();
}

static void flush_cache(SELF) {
    ebb_compat_flush_cache();
}

/* For any method whose answer is nothing, false or NULL, whatever its arguments. */
static void *decline(SELF) {
    return NULL;
}

typedef void *declined(const struct extension *self);

/* The virtual functions of the class, in the order of <gperftools/malloc_extension.h>. */
struct methods {
    declined *destroy, *destroy_and_delete;
    __typeof__(verify_all) *verify_all_memory;
    __typeof__(verify_block) *verify_new, *verify_array_new, *verify_malloc;
    __typeof__(count_blocks) *malloc_memory_stats;
    __typeof__(get_stats) *get_stats;
    declined *get_heap_sample, *get_heap_growth_stacks, *ranges;
    __typeof__(get_property) *get_numeric_property;
    declined *set_numeric_property;
    __typeof__(flush_cache) *mark_thread_idle;
    declined *mark_thread_busy, *get_system_allocator, *set_system_allocator;
    __typeof__(release_some) *release_to_system;
    __typeof__(release_all) *release_free_memory;
    __typeof__(set_release_rate) *set_memory_release_rate;
    __typeof__(get_release_rate) *get_memory_release_rate;
    __typeof__(estimate_size) *get_estimated_allocated_size;
    __typeof__(get_size) *get_allocated_size;
    __typeof__(get_ownership) *get_ownership;
    declined *get_free_list_sizes, *read_stack_traces, *read_heap_growth_stack_traces;
    __typeof__(get_cache_size) *get_thread_cache_size;
    __typeof__(flush_cache) *mark_thread_temporarily_idle;
};

/* Before its methods, C++ looks for the object's offset in a larger one, and for its type. */
static const struct {
    ptrdiff_t offset;
    const void *type;
    struct methods methods;
} table = {.methods = {
               .destroy = decline,
               .destroy_and_delete = decline,
               .verify_all_memory = verify_all,
               .verify_new = verify_block,
               .verify_array_new = verify_block,
               .verify_malloc = verify_block,
               .malloc_memory_stats = count_blocks,
               .get_stats = get_stats,
               .get_heap_sample = decline,
               .get_heap_growth_stacks = decline,
               .ranges = decline,
               .get_numeric_property = get_property,
               .set_numeric_property = decline,
               .mark_thread_idle = flush_cache,
               .mark_thread_busy = decline,
               .get_system_allocator = decline,
               .set_system_allocator = decline,
               .release_to_system = release_some,
               .release_free_memory = release_all,
               .set_memory_release_rate = set_release_rate,
               .get_memory_release_rate = get_release_rate,
               .get_estimated_allocated_size = estimate_size,
               .get_allocated_size = get_size,
               .get_ownership = get_ownership,
               .get_free_list_sizes = decline,
               .read_stack_traces = decline,
               .read_heap_growth_stack_traces = decline,
               .get_thread_cache_size = get_cache_size,
               .mark_thread_temporarily_idle = flush_cache,
           }};

static const struct extension object = {&table.methods};

COMPAT_API const struct extension *instance(void) __asm__("_ZN15MallocExtension8instanceEv");
const struct extension *instance(void) {
    return &object;
}

/* The heap needs neither setting up nor waking, and has no property that can be set. */
#define DECLINED(name, symbol)                                                                     \
    COMPAT_API declined name __asm__(symbol) __attribute__((alias("decline")))

DECLINED(initialize, "_ZN15MallocExtension10InitializeEv");
DECLINED(mark_thread_busy, "MallocExtension_MarkThreadBusy");
DECLINED(set_numeric_property, "MallocExtension_SetNumericProperty");

#define FUNCTION(result, name, parameters, statement)                                              \
    COMPAT_API result MallocExtension_##name parameters;                                           \
    result MallocExtension_##name parameters {                                                     \
        statement;                                                                                 \
    }

FUNCTION(int, VerifyAllMemory, (void), return verify_all(&object))
FUNCTION(int, VerifyNewMemory, (const void *block), return verify_block(&object, block))
FUNCTION(int, VerifyArrayNewMemory, (const void *block), return verify_block(&object, block))
FUNCTION(int, VerifyMallocMemory, (const void *block), return verify_block(&object, block))
FUNCTION(int, MallocMemoryStats, (int *blocks, size_t *total, int *histogram),
         return count_blocks(&object, blocks, total, histogram))
FUNCTION(void, GetStats, (char *buffer, int capacity), get_stats(&object, buffer, capacity))
FUNCTION(int, GetNumericProperty, (const char *name, size_t *value),
         return get_property(&object, name, value))
FUNCTION(void, MarkThreadIdle, (void), flush_cache(&object))
FUNCTION(void, MarkThreadTemporarilyIdle, (void), flush_cache(&object))
FUNCTION(void, ReleaseToSystem, (size_t bytes), release_some(&object, bytes))
FUNCTION(void, ReleaseFreeMemory, (void), release_all(&object))
FUNCTION(void, SetMemoryReleaseRate, (double rate), set_release_rate(&object, rate))
FUNCTION(double, GetMemoryReleaseRate, (void), return get_release_rate(&object))
FUNCTION(size_t, GetEstimatedAllocatedSize, (size_t size), return estimate_size(&object, size))
FUNCTION(size_t, GetAllocatedSize, (const void *block), return get_size(&object, block))
FUNCTION(enum ownership, GetOwnership, (const void *block), return get_ownership(&object, block))
FUNCTION(size_t, GetThreadCacheSize, (void), return get_cache_size(&object))
