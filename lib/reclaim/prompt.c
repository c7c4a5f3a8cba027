/* Gives memory back inside the calls that free it, as retention.h decides. Only free pages go:
 * holes in chunks wait for a tick.
 *
 * The last frees may make no slow call, and each block that stays in a cache may keep a chunk. So
 * once the process has freed more than it may keep, and allocated little, it is draining: its
 * threads then cache next to nothing.
 */
#include "cache/bins.h"
#include "cache/registry.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"
#include "reclaim/retention.h"

/* Each only says when it is worth looking again, or when to drain. */
static struct {
    /* As last judged. A thread judges again once it has stirred more than a step, so those that
     * share nothing seldom read each other's counts. */
    _Alignas(CACHE_LINE) _Atomic size_t allowance, step;
    _Atomic size_t surplus;  /* freed more than allocated, lately */
    _Atomic size_t swing;    /* no drain begins below this, since the last one didn't last */
    _Atomic size_t returned; /* GAUGE_RETURNED, when addresses last went back */
} prompt;

/* Its cache line is read by every call, so small changes are left out. */
static void publish(_Atomic size_t *count, size_t value) {
    if (value < load_count(count) || value > load_count(count) + load_count(count) / 4)
        set_count(count, value - value / 16);
}

static size_t threshold(void) {
    return max_size(max_size(load_count(&prompt.allowance), FLOOR_BYTES),
                    load_count(&prompt.swing));
}

static bool is_draining(void) {
    return load_count(&prompt.surplus) > threshold();
}

static void judge(size_t moved, bool is_pressed) {
    const size_t idle = ebb_pages_idle_bytes();
    const size_t in_use = is_pressed ? 0 : excess(ebb_usage_own_bytes(), idle);
    /* A heap that is growing is about to use its blank pages. */
    const size_t free = excess(idle, is_draining() ? 0 : gauge(GAUGE_BLANK));
    const size_t keep = ebb_retention_keep(true, is_pressed);
    const size_t margin = ebb_retention_margin(in_use);
    /* Going well below the allowance makes for fewer and longer purges. */
    struct sweep sweep = {.goal = free > keep + margin ? free - keep - margin / 2 : 0};
    if (ebb_reclaimer_is_running() || !ebb_retention_is_prompt())
        sweep.goal = min_size(sweep.goal, excess(footprint() + FLOOR_BYTES, soft_limit()));
    const size_t goal = sweep.goal;
    if (goal > 0) {
        /* A call may work for a slice, and for long enough to keep up with what it has freed. */
        sweep.deadline = ebb_os_microseconds() + SLICE_MICROSECONDS + moved / PAGE_BYTES;
        ebb_reclaim_sweep(&sweep, REACH_WHOLE);
        /* Each hole costs the program a call, and what grows there again stays on small pages. So
         * a heap that has had to grow again waits longer. */
        sweep.too_little = min_size(in_use / HOLES_SHARE, MIN_HOLE_BYTES);
        if (sweep.goal >= in_use / HOLES_SHARE + HOLES_SHARE * min_size(in_use, keep))
            ebb_reclaim_sweep(&sweep, REACH_HUGE_PAGES);
    }
    /* Pages also go without a sweep, as a big block is freed. */
    if (is_draining() && gauge(GAUGE_RETURNED) != load_count(&prompt.returned)) {
        set_count(&prompt.returned, gauge(GAUGE_RETURNED));
        EACH_PAGE_HEAP (heap)
            ebb_pages_release(heap, false);
    }
    publish(&prompt.allowance, keep + margin);
    /* A search that has found too little is repeated only for a share of what it has passed over.
     */
    const size_t room =
        sweep_goes_on(&sweep) ? sweep.goal / 256 : excess(keep + margin + goal - sweep.goal, free);
    publish(&prompt.step, room / max_size(ebb_registry_threads(), 1));
}

void ebb_prompt_shed(bool allocating, size_t moved) {
    struct owner *const owner = &ebb_own_cache->owner;
    const size_t before = owner->surplus > 0 ? (size_t)owner->surplus : 0;
    const size_t after =
        allocating ? excess(before, moved) : min_size(before + moved, UNPROVEN_BYTES);
    owner->surplus = (ptrdiff_t)after;
    owner->is_draining = false;
    if (LIKELY(allocating || before < WATCHED_BYTES || ebb_stirred < HUGE_BYTES))
        return;
    ebb_stirred = 0;
    struct sweep sweep = {.goal = excess(ebb_pages_idle_bytes(), ebb_retention_backlog())};
    if (sweep.goal < HUGE_BYTES)
        return;
    sweep.deadline = ebb_os_microseconds() + SLICE_MICROSECONDS + moved / PAGE_BYTES;
    ebb_reclaim_sweep(&sweep, REACH_WHOLE);
}

bool ebb_prompt_has_resumed(void) {
    const size_t free = ebb_pages_idle_bytes() + ebb_reclaim_free_in_chunks();
    return load_count(&prompt.surplus) < WATCHED_BYTES &&
           excess(free, ebb_retention_keep(true, false)) <
               WATCHED_BYTES + excess(gauge(GAUGE_RESIDENT), free) / HOLES_SHARE;
}

/* Threads add their calls up first, so that a steady load seldom writes the count. Returns whether
 * a free has added much to a large one. */
static bool count_surplus(struct owner *owner, bool allocating, size_t moved) {
    const size_t before = load_count(&prompt.surplus), most = threshold() + WATCHED_BYTES;
    owner->surplus += allocating ? -(ptrdiff_t)(ALLOCATION_WEIGHT * moved) : (ptrdiff_t)moved;
    const size_t change = (size_t)(owner->surplus < 0 ? -owner->surplus : owner->surplus);
    if (change < (never_had_threads() || owner->is_draining
                      ? 1
                      : 2 * FLOOR_BYTES + min_size(moved, WATCHED_BYTES)))
        return false;
    const size_t after =
        owner->surplus < 0 ? excess(before, change) : min_size(before + change, most);
    owner->surplus = 0;
    if (after != before)
        set_count(&prompt.surplus, after);
    const size_t large = min_size(threshold(), WATCHED_BYTES);
    return !allocating && after > large && (before <= large || change >= PAGE_BYTES);
}

/* A thread that only frees while others allocate needs its cache, and they cancel its count. Blocks
 * that have gone to other shards may be the last of their chunks too. */
static void follow_drain(struct cache *own, bool may_begin) {
    const bool was_draining = own->owner.is_draining;
    own->owner.is_draining = (was_draining || may_begin) && is_draining();
    if (was_draining && !own->owner.is_draining)
        set_count(&prompt.swing, min_size(2 * threshold(), MAX_SWING));
    if (was_draining || !own->owner.is_draining)
        return;
    for (size_t i = 0; i < GUESTS; i++)
        if (own->guests[i])
            ebb_cache_flush(own->guests[i]);
    ebb_cache_flush(own);
    ebb_central_drain_queues();
}

bool ebb_prompt_after_call(bool allocating, size_t moved, bool gives_back) {
    struct cache *const own = ebb_own_cache;
    const bool is_worth_watching = own && count_surplus(&own->owner, allocating, moved);
    if (own && gives_back)
        follow_drain(own, !allocating && moved > 0);
    else if (own)
        own->owner.is_draining = false;
    const bool is_pressed = over_soft_limit();
    if (gives_back && ebb_stirred > (is_pressed ? 0 : load_count(&prompt.step))) {
        judge(moved, is_pressed);
        ebb_stirred = 0;
    }
    return is_worth_watching;
}

void ebb_prompt_start_over(void) {
    ebb_retention_forget();
    set_count(&prompt.allowance, 0);
    set_count(&prompt.step, 0);
    set_count(&prompt.swing, 0);
}
