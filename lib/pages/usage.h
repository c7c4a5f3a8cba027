/* How much memory the heap holds, measured against its limits; and the heap's clock.
 *
 * Every atomic here is relaxed, except where it says otherwise. Each is a number that stands alone:
 * no other memory is read on the strength of it, and a stale value only shifts a decision by a
 * moment.
 */
#ifndef EBB_PAGES_USAGE_H
#define EBB_PAGES_USAGE_H

#include <stdatomic.h>

#include "base/options.h"
#include "pages/run.h"

enum gauge {
    /* Heap pages that count as resident: from when they are handed out until they are purged. */
    GAUGE_RESIDENT,
    GAUGE_BLANK, /* of those, the parts of huge pages that have not been handed out yet */
    GAUGE_ASIDE, /* of those, the blocks that were allocated at start or during a fork */
    GAUGE_METADATA,
    GAUGE_MAPPED,
    GAUGE_RETURNED,
    GAUGE_PURGES,
    GAUGE_LIMIT_HITS,
    GAUGE_COUNT
};

struct usage {
    /* Read by every slow path and seldom written. */
    _Alignas(CACHE_LINE) _Atomic uint32_t now; /* milliseconds; odd, so that 0 can mean never */
    _Atomic uint32_t delay;                    /* how long free pages are kept at present */
    _Atomic uint32_t shards;                   /* that are open; see shard_count */
    _Atomic bool grew;                         /* by an allowance, since reclaim last looked */
    _Atomic bool is_child;                     /* of fork */
    _Atomic size_t soft_limit;
    _Atomic size_t budget;      /* see kept_budget */
    _Atomic size_t longest_run; /* a larger block has a mapping of its own */
    _Alignas(CACHE_LINE) _Atomic size_t gauges[GAUGE_COUNT];
};

extern INTERNAL struct usage ebb_usage;

/* For a count that is written under a lock and read without it. */
static inline size_t load_count(const _Atomic size_t *count) {
    return atomic_load_explicit(count, memory_order_relaxed);
}

static inline void set_count(_Atomic size_t *count, size_t value) {
    atomic_store_explicit(count, value, memory_order_relaxed);
}

/* `amount` may be negated. Only the lock's holder writes, so this need not be one step. */
static inline void add_count(_Atomic size_t *count, size_t amount) {
    set_count(count, load_count(count) + amount);
}

/* The same where there is no one lock. */
void ebb_add_shared(_Atomic size_t *count, size_t amount);

static inline uint32_t shard_count(void) {
    /* Acquire pairs with the release in ebb_shards_open: the shards counted are set up. */
    return atomic_load_explicit(&ebb_usage.shards, memory_order_acquire);
}

/* The bytes that this thread has made free or resident since the reclaim layer last looked. */
extern INTERNAL THREAD_LOCAL size_t ebb_stirred;

static inline void stir(size_t bytes) {
    ebb_stirred += bytes;
}

static inline bool is_child(void) {
    return atomic_load_explicit(&ebb_usage.is_child, memory_order_relaxed);
}

/* The small blocks that all thread caches together may hold. Their runs may be half as much, and so
 * may the spare ones. The reclaim layer keeps it in proportion to the heap. */
static inline size_t kept_budget(void) {
    return load_count(&ebb_usage.budget);
}

static inline size_t longest_run(void) {
    return load_count(&ebb_usage.longest_run);
}

static inline size_t gauge(enum gauge which) {
    return load_count(&ebb_usage.gauges[which]);
}

static inline void ebb_gauge_add(enum gauge which, size_t amount) {
    ebb_add_shared(&ebb_usage.gauges[which], amount);
}

static inline void gauge_subtract(enum gauge which, size_t amount) {
    ebb_gauge_add(which, -amount);
}

static inline size_t footprint(void) {
    return gauge(GAUGE_RESIDENT) + gauge(GAUGE_METADATA);
}

static inline size_t soft_limit(void) {
    return load_count(&ebb_usage.soft_limit);
}

/* Without a limit, the gauges' cache line is left to the threads that write it. */
static inline bool over_soft_limit(void) {
    return soft_limit() != SIZE_MAX && footprint() > soft_limit();
}

static inline uint32_t heap_time(void) {
    return atomic_load_explicit(&ebb_usage.now, memory_order_relaxed);
}

/* The clock wraps after 49 days, which at worst keeps a page for one more delay. A racing update
 * may leave a stamp a little ahead of it. */
static inline uint32_t age_of(uint32_t stamp) {
    const uint32_t age = heap_time() - stamp;
    return age > UINT32_MAX - UINT16_MAX ? 0 : age;
}

/* Whether a stamp has been set, and less than so long ago. */
static inline bool is_recent(const _Atomic uint32_t *stamp, uint32_t milliseconds) {
    const uint32_t time = atomic_load_explicit(stamp, memory_order_relaxed);
    return time != 0 && age_of(time) < milliseconds;
}

static inline void set_stamp(_Atomic uint32_t *stamp) {
    atomic_store_explicit(stamp, heap_time(), memory_order_relaxed);
}

/* How often a lock is found taken. It is contended if that happens many times in one step of the
 * clock, which a sweep or a preempted holder alone seldom brings about. */
#define CONTENDED_MILLISECONDS 100

struct contention {
    _Atomic uint32_t collisions, collided_at, contended_at;
};

void ebb_note_collision(struct contention *contention);

static inline bool is_contended(const struct contention *contention) {
    return is_recent(&contention->contended_at, CONTENDED_MILLISECONDS);
}

/* The resident bytes, less those that came with the last fork and may still be shared. */
size_t ebb_usage_own_bytes(void);
void ebb_usage_reset_in_child(void);

/* The bytes that the calling thread may add before the heap is at `limit`. */
size_t ebb_usage_room(void);

/* While a thread has the claim, there is no room for any other. The caller takes turns. */
void ebb_usage_claim_room(bool claiming);

/* Whether a request may take so many fresh bytes, as its may_grow and `limit` have it. If not, it
 * is told why. They are taken off the allowance. */
bool ebb_usage_admit(struct request *request, size_t fresh);

/* Takes bytes off the allowance that no request asked for. */
void ebb_usage_debit(size_t bytes);

/* `bytes` may be negated. */
void ebb_usage_add_resident(size_t bytes);

/* The same for a block outside the heap proper. */
void ebb_usage_count_aside(size_t bytes);

/* Counts bytes as resident, unless that would pass `limit`. */
bool ebb_usage_charge(size_t bytes);

/* Counts bytes as given back to the kernel by one system call. */
void ebb_usage_note_returned(size_t bytes);

/* The highest footprint so far. */
size_t ebb_usage_peak(void);

/* Takes an estimate of the live bytes, and returns the highest so far. */
size_t ebb_usage_note_live(size_t bytes);

/* Memory that was freed at `stamp` is wanted again. Enough of this, late enough, lengthens the
 * delay: it shows a load that comes in waves. */
void ebb_usage_note_reuse(size_t bytes, uint32_t stamp);

/* The longest delay, as a multiple of the `decay` option. */
#define MAX_DELAY_FACTOR 16

/* Takes the bytes noted since the last call, and sets their mean age. */
size_t ebb_usage_take_late_reuse(uint32_t *mean_age);

/* Zeroed memory for the allocator's own tables, never on huge pages. It counts as mapped; the
 * caller counts what it touches as metadata. */
void *ebb_metadata_map(size_t size, size_t alignment);
bool ebb_metadata_unmap(void *address, size_t size);

#endif
