#include "report/guards.h"

#include <errno.h>
#include <string.h>

#include "base/options.h"
#include "os/confinement.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"
#include "pages/usage.h"
#include "report/incident.h"
#include "report/sampling.h"
#include "report/segv.h"

/* Live blocks may have 4 KiB of pages for every two slots, so at least half of the slots hold freed
 * blocks. Each live one makes two more mappings, of the 65,530 that a process usually may have. */
#define MAX_SLOTS 8192
#define BYTES_PER_SLOT (2 * KIB)

/* Slots and their pages count against `limit`, and no trim frees them. */
#define LIMIT_SHARE 16

/* guard=on. A guarded block costs some 30 microseconds, so the pause keeps the time below 0.2%. By
 * the first one, most programs have installed their handlers, and ours goes in front. */
#define PRODUCTION_SLOTS 512
#define PRODUCTION_RATE 4096
#define PAUSE_MILLISECONDS 20
#define FIRST_PAUSE_MILLISECONDS 100

/* Blocks that live long would fill the pool. So its second half is for stacks that have few. */
#define STACK_BUCKETS 1024
#define FRAMES_COMPARED 8
#define FEW_BLOCKS 2

/* One block in so many starts its pages, which stops an underflow at once. The rest end them. */
#define UNDERFLOW_SHARE 4

/* Fills the rest of a block's pages. It is no usual character or small number. */
#define SLACK_BYTE 0xbd

enum state { UNUSED, CHANGING, LIVE, FREED };

/* The fields belong to the thread that has made the state CHANGING. Its next store of the state
 * releases them, and whoever reads them has acquired that. */
struct slot {
    _Atomic(enum state) state;
    _Atomic size_t freed_in_turn;
    char *block;
    size_t size;
    struct extent pages;
    _Atomic size_t *stack_count;
    struct sample *sample;
    struct deed allocation, release;
};

static COLD_DATA struct {
    /* Constant once `pool_bytes` is set, which releases them. */
    char *start;
    size_t stride, capacity;
    struct slot *slots;
    _Atomic size_t ready; /* slots whose records are committed; released after that */
    _Atomic size_t turn, page_bytes, stack_counts[STACK_BUCKETS]; /* see base/relaxed.h */
} pool;

/* Apart from the pool's fields, so that a process without guards touches no page for them. */
static _Atomic size_t pool_bytes, live_blocks;

static bool has_paused(void) {
    /* Relaxed: threads that race here only guard a block or two more. */
    static _Atomic size_t next;
    const size_t now = ebb_os_coarse_milliseconds(), due = load_count(&next);
    if (now >= due)
        set_count(&next, now + (due ? PAUSE_MILLISECONDS : FIRST_PAUSE_MILLISECONDS));
    return due && now >= due;
}

bool ebb_guard_is_due(struct owner *owner) {
    const uint64_t setting = option(OPTION_GUARD);
    const size_t rate = setting == OPTION_AUTO ? PRODUCTION_RATE : setting;
    if (owner->guard.setting != setting) {
        owner->guard.setting = setting;
        owner->guard.random += ebb_secret ^ (uintptr_t)owner;
        owner->guard.gap = (int64_t)ebb_sampling_gap(&owner->guard.random, rate) - 1;
    }
    if (--owner->guard.gap >= 0)
        return false;
    owner->guard.gap = (int64_t)ebb_sampling_gap(&owner->guard.random, rate) - 1;
    return setting == OPTION_AUTO ? has_paused() : setting != OPTION_OFF;
}

bool ebb_guard_contains(const void *address) {
    const size_t bytes = atomic_load_explicit(&pool_bytes, memory_order_acquire);
    return bytes > 0 && (uintptr_t)address - (uintptr_t)pool.start < bytes;
}

size_t ebb_guard_count(void) {
    return load_count(&live_blocks);
}

static size_t index_of(const void *address) {
    return ((uintptr_t)address - (uintptr_t)pool.start) / pool.stride;
}

static enum state state_of(const struct slot *slot) {
    return atomic_load_explicit(&slot->state, memory_order_acquire);
}

static bool claim(struct slot *slot, enum state from) {
    return atomic_compare_exchange_strong_explicit(&slot->state, &from, CHANGING,
                                                   memory_order_acquire, memory_order_relaxed);
}

static void publish(struct slot *slot, enum state state) {
    atomic_store_explicit(&slot->state, state, memory_order_release);
}

static bool is_on_pages(const struct slot *slot, const char *address) {
    return (size_t)(address - slot->pages.start) < slot->pages.size;
}

/* The slot whose block, live or freed, lies nearest to an address; or NULL if none is near. */
static struct slot *slot_near(const char *address) {
    const size_t index = index_of(address);
    const size_t end = min_size(index + 2, atomic_load_explicit(&pool.ready, memory_order_acquire));
    /* The pages of a live block need no look at its neighbours, which other threads may be
     * changing. */
    if (index < end && state_of(&pool.slots[index]) == LIVE &&
        is_on_pages(&pool.slots[index], address))
        return &pool.slots[index];
    struct slot *nearest = NULL;
    size_t least = SIZE_MAX;
    for (size_t i = excess(index, 1); i < end; i++) {
        struct slot *const slot = &pool.slots[i];
        if (state_of(slot) < LIVE)
            continue;
        const size_t distance = excess((uintptr_t)slot->block, (uintptr_t)address) +
                                excess((uintptr_t)address, (uintptr_t)slot->block + slot->size);
        nearest = distance < least ? slot : nearest;
        least = min_size(distance, least);
    }
    return least <= pool.stride / 2 ? nearest : NULL;
}

static __attribute__((noreturn)) void report(const struct slot *slot, struct incident incident) {
    if (slot) {
        incident.block = slot->block;
        incident.size = slot->size;
        incident.allocation = &slot->allocation;
        incident.release = state_of(slot) == FREED ? &slot->release : NULL;
    }
    ebb_report_incident(&incident);
}

static const char *name_of_trespass(const struct slot *slot, const char *address) {
    return address < slot->block ? "buffer underflow" : "buffer overflow";
}

static void examine(const char *address, const void *instruction, const char *action) {
    const struct slot *const slot = ebb_guard_contains(address) ? slot_near(address) : NULL;
    const bool is_freed = slot && state_of(slot) == FREED;
    /* The program may protect the pages of a live block itself. */
    if (is_freed || (slot && !is_on_pages(slot, address)))
        report(slot, (struct incident){
                         is_freed ? "use after free" : name_of_trespass(slot, address), address,
                         .action = action, .caller = instruction, .is_access = true});
}

/* Only the first caller tries. It leaves most of a limited address space to the program. */
static bool open_pool(void) {
    static _Atomic bool was_tried; /* relaxed: `pool_bytes` publishes the outcome */
    if (load_flag(&was_tried) || atomic_exchange_explicit(&was_tried, true, memory_order_relaxed))
        return atomic_load_explicit(&pool_bytes, memory_order_acquire) > 0;
    const size_t page = ebb_kernel_page_size();
    pool.stride = align_up(MAX_SMALL_BYTES, page) + 2 * page;
    pool.capacity = min_size(MAX_SLOTS, ebb_os_address_limit() / 32 / pool.stride);
    const size_t bytes = pool.capacity * pool.stride;
    const size_t table = align_up(pool.capacity * sizeof(struct slot), page);
    pool.start = bytes ? ebb_os_reserve(bytes + table, 0) : NULL;
    if (!pool.start || !ebb_segv_catch(examine)) {
        ebb_complain("guard has no effect, for want of address space or of a SIGSEGV handler");
        return false;
    }
    pool.slots = (void *)(pool.start + bytes);
    ebb_os_advise_huge(pool.slots, table, false);
    watch_for_pointers(pool.start, bytes);
    atomic_store_explicit(&pool_bytes, bytes, memory_order_release);
    return true;
}

/* Returns how many slots the setting may use, or 0. */
static size_t prepare_slots(void) {
    const size_t affordable =
        option(OPTION_LIMIT) / LIMIT_SHARE / (BYTES_PER_SLOT + sizeof(struct slot));
    const size_t count =
        min_size(min_size(pool.capacity, affordable),
                 option(OPTION_GUARD) == OPTION_AUTO ? PRODUCTION_SLOTS : MAX_SLOTS);
    size_t ready = atomic_load_explicit(&pool.ready, memory_order_acquire);
    if (ready < count &&
        !ebb_os_commit(pool.slots, align_up(count * sizeof(struct slot), ebb_kernel_page_size())))
        return 0;
    while (ready < count &&
           !atomic_compare_exchange_weak_explicit(&pool.ready, &ready, count, memory_order_acq_rel,
                                                  memory_order_acquire))
        continue;
    return count;
}

/* A freed slot sits out half a round at least. Acquire pairs with the end of ebb_guard_give. */
static bool has_rested(const struct slot *slot, size_t turn, size_t count) {
    return turn >= atomic_load_explicit(&slot->freed_in_turn, memory_order_acquire) + count / 2;
}

/* Slots take turns. Relaxed: those only count. */
static struct slot *claim_slot(size_t count, uint64_t *turn) {
    for (size_t tries = 0; tries < 2 * count; tries++) {
        *turn = atomic_fetch_add_explicit(&pool.turn, 1, memory_order_relaxed);
        struct slot *const slot = &pool.slots[*turn % count];
        if (claim(slot, UNUSED))
            return slot;
        if (state_of(slot) != FREED || !has_rested(slot, *turn, count) || !claim(slot, FREED))
            continue;
        /* It may have had another block in between. */
        if (has_rested(slot, *turn, count))
            return slot;
        publish(slot, FREED);
    }
    return NULL;
}

static _Atomic size_t *count_for(const struct trace *trace) {
    uint64_t hash = 0;
    for (size_t i = 0; i < min_size(trace->depth, FRAMES_COMPARED); i++) {
        uint64_t seed = hash ^ trace->frames[i];
        hash = next_random(&seed);
    }
    return &pool.stack_counts[hash % STACK_BUCKETS];
}

/* `sign` is 1 or SIZE_MAX. The slack counts as metadata. */
static void account(const struct slot *slot, size_t sign) {
    add_shared(&live_blocks, sign);
    add_shared(slot->stack_count, sign);
    add_shared(&pool.page_bytes, sign * slot->pages.size);
    ebb_usage_count_aside(sign * slot->size);
    ebb_gauge_add(GAUGE_METADATA, sign * (slot->pages.size - slot->size));
    ebb_gauge_add(GAUGE_MAPPED, sign * slot->pages.size);
}

static void *take(size_t size, size_t alignment, const void *caller) {
    const size_t page = ebb_kernel_page_size(), bytes = align_up(size, page);
    const size_t count = open_pool() ? prepare_slots() : 0;
    const size_t wanted = load_count(&pool.page_bytes) + bytes;
    if (wanted > count * BYTES_PER_SLOT)
        return NULL;
    struct deed allocation;
    ebb_deed_record(&allocation, caller, true);
    _Atomic size_t *const stack_count = count_for(&allocation.trace);
    if (2 * wanted > count * BYTES_PER_SLOT && load_count(stack_count) >= FEW_BLOCKS)
        return NULL;
    uint64_t turn = 0;
    struct slot *const slot = claim_slot(count, &turn);
    if (!slot)
        return NULL;
    /* In the middle, so that an access that misses by far is still nearest to its own block. */
    char *const pages = pool.start + (size_t)(slot - pool.slots) * pool.stride +
                        align_down((pool.stride - bytes) / 2, page);
    if (!ebb_os_commit(pages, bytes)) {
        publish(slot, slot->block ? FREED : UNUSED);
        return NULL;
    }
    ebb_gauge_add(GAUGE_METADATA, slot->block ? 0 : sizeof *slot);
    char *const block =
        pages + (next_random(&turn) % UNDERFLOW_SHARE ? align_down(bytes - size, alignment) : 0);
    memset(pages, SLACK_BYTE, bytes);
    slot->block = memset(block, 0, size);
    slot->size = size;
    slot->pages = (struct extent){pages, bytes};
    slot->stack_count = stack_count;
    slot->sample = NULL;
    slot->allocation = allocation;
    account(slot, 1);
    publish(slot, LIVE);
    return block;
}

void *ebb_guard_take(size_t size, size_t alignment, const void *caller) {
    const size_t page = ebb_kernel_page_size();
    if (size > MAX_SMALL_BYTES || alignment > page || ebb_is_confined())
        return NULL;
    const int saved_errno = errno;
    /* Whoever asks for a page's alignment may protect or purge the whole page. */
    void *const block =
        take(align_up(max_size(size, 1), alignment == page ? page : 1), alignment, caller);
    errno = saved_errno;
    return block;
}

size_t ebb_guard_size(const void *block, const char *if_freed) {
    const struct slot *const slot = slot_near(block);
    if (slot && slot->block == block && state_of(slot) == LIVE)
        return slot->size;
    /* A slot that is changing is being freed by another thread. */
    report(slot,
           (struct incident){!slot || slot->block == block ? if_freed : "pointer inside a block",
                             block, .action = "Called", .caller = __builtin_return_address(0)});
}

struct sample **ebb_guard_sample(const void *block) {
    return &pool.slots[index_of(block)].sample;
}

static bool is_slack(const char *from, size_t count) {
    return count == 0 || ((uint8_t)*from == SLACK_BYTE && memcmp(from, from + 1, count - 1) == 0);
}

/* The damaged byte that is nearest to the block, or NULL. */
static const char *find_damage(const struct slot *slot) {
    const char *const end = slot->block + slot->size;
    const int step = !is_slack(end, (size_t)(slot->pages.start + slot->pages.size - end))      ? 1
                     : !is_slack(slot->pages.start, (size_t)(slot->block - slot->pages.start)) ? -1
                                                                                               : 0;
    const char *at = step > 0 ? end : slot->block - 1;
    while (step && (uint8_t)*at == SLACK_BYTE)
        at += step;
    return step ? at : NULL;
}

void ebb_guard_give(void *block, const void *caller, bool is_inside_gate) {
    struct slot *const slot = &pool.slots[index_of(block)];
    if (!claim(slot, LIVE))
        report(slot, (struct incident){"double free", block, .action = "Called", .caller = caller});
    const char *const damage = find_damage(slot);
    if (damage)
        report(slot, (struct incident){name_of_trespass(slot, damage), damage,
                                       .action = "Written earlier, and found in a free",
                                       .caller = caller});
    const int saved_errno = errno;
    ebb_deed_record(&slot->release, caller, is_inside_gate);
    errno = saved_errno;
    account(slot, SIZE_MAX);
    /* It is FREED before an access can fault, and stays out of turn until its pages are gone. */
    const struct extent pages = slot->pages;
    set_count(&slot->freed_in_turn, SIZE_MAX / 2);
    publish(slot, FREED);
    ebb_os_decommit(pages.start, pages.size);
    /* Release: pairs with has_rested, so the next block's pages come after that call. */
    atomic_store_explicit(&slot->freed_in_turn, load_count(&pool.turn), memory_order_release);
}
