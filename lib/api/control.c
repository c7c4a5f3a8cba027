/* The public calls that inspect and steer the heap. */
#define EBB_DEFINING_CALLS
#include <ebbmalloc.h>
#include <errno.h>

#include "api/fast.h"
#include "base/options.h"
#include "base/text.h"
#include "cache/bins.h"
#include "cache/registry.h"
#include "cache/walks.h"
#include "control/service.h"
#include "pages/large.h"
#include "pages/region.h"
#include "process/call.h"
#include "process/misuse.h"
#include "process/start.h"
#include "reclaim/reclaim.h"
#include "reclaim/reclaimer.h"
#include "report/profile.h"
#include "report/render.h"
#include "report/stats.h"

#define WRITE_BUFFER_BYTES 1024

bool ebb_owns(const void *address) {
    return ebb_is_plainly_ours(address) || ebb_regions_contain(address) ||
           ebb_large_contains(address);
}

/* For calls that need no cache. */
static void begin(void) {
    ebb_start();
    ebb_clock_advance();
}

size_t ebb_trim(void) {
    begin();
    const size_t returned = ebb_is_busy ? 0 : ebb_reclaim_trim(false);
    report_late_misuse();
    return returned;
}

void *ebb_defrag(void *block) {
    if (!block)
        return NULL;
    const struct identity identity = ebb_identify(block, "defrag of a freed block", true);
    gate_pass *const pass = identity.run || identity.start != block ? NULL : gate_enter();
    if (!pass)
        return block;
    struct cache *const cache = cache_for(ebb_call_begin(), heap_at(identity.home));
    /* Cached blocks would make their chunks look fuller than they are. */
    if (cache)
        ebb_cache_flush_class(cache, identity.class);
    void *const moved = ebb_central_find_denser(block, identity.class);
    if (moved) {
        memcpy(hand_out(moved, identity.class), block, identity.usable);
        mark_free(block, tag_of(ebb_secret, block), identity.class);
        ebb_central_dissolve(identity.class, &(void *){block}, 1);
    }
    ebb_call_end(NULL, moved ? identity.usable : 0);
    ebb_gate_leave(pass);
    return moved ? moved : block;
}

bool ebb_configure(const char *options) {
    ebb_call_begin();
    bool good = !options || ebb_apply_options(options);
    good = ebb_control_apply_options() && good;
    ebb_reclaimer_consider();
    gate_pass *const pass = gate_enter();
    if (pass) {
        ebb_call_end(CALLER, 0);
        ebb_gate_leave(pass);
    }
    return good;
}

/* After the heap's own, which reads EBB_OPTIONS, and before the program's. */
__attribute__((constructor(101))) static void open_control(void) {
    ebb_control_open(ebb_apply_options);
}

bool ebb_check(void) {
    begin();
    const struct pause pause = busy_begin();
    ebb_passes_lock();
    ebb_reclaim_lock();
    ebb_central_drain_queues();
    ebb_heaps_lock();
    ebb_registry_lock();
    bool sound = ebb_central_check() && ebb_large_check();
    ebb_registry_unlock();
    ebb_heaps_unlock();
    sound = sound && ebb_caches_check();
    ebb_reclaim_unlock();
    ebb_passes_unlock();
    busy_end(pause);
    report_late_misuse();
    return sound;
}

/* The caller's struct may be older and shorter than ours, or newer and longer. */
static void copy_out(void *theirs, size_t their_size, const void *ours, size_t our_size) {
    if (!theirs)
        return;
    memset(theirs, 0, their_size);
    memcpy(theirs, ours, min_size(their_size, our_size));
}

void ebb_stats_get(struct ebb_stats *stats, size_t size) {
    begin();
    const struct ebb_stats ours = ebb_stats_gather();
    copy_out(stats, size, &ours, sizeof ours);
}

void ebb_heap_stats_get(ebb_heap *heap, struct ebb_heap_stats *stats, size_t size) {
    begin();
    const struct ebb_heap_stats ours = ebb_stats_gather_heap(heap);
    copy_out(stats, size, &ours, sizeof ours);
}

bool ebb_stats_class(size_t index, struct ebb_class_stats *stats, size_t size) {
    if (index >= REPORTED_CLASSES)
        return false;
    begin();
    const struct ebb_class_stats ours = ebb_stats_gather_class((uint32_t)index);
    copy_out(stats, size, &ours, sizeof ours);
    return true;
}

static bool render(struct text *text, enum ebb_stats_format format) {
    ebb_start();
    const bool known = ebb_render_stats(text, format);
    if (ebb_text_finish(text) && known)
        return true;
    errno = known ? text->error : EINVAL;
    return false;
}

size_t ebb_stats_print(enum ebb_stats_format format, char *buffer, size_t capacity) {
    struct text text = text_to_buffer(buffer, buffer ? capacity : 0);
    return render(&text, format) ? text.length : 0;
}

bool ebb_stats_write(enum ebb_stats_format format, int fd) {
    char buffer[WRITE_BUFFER_BYTES];
    struct text text = text_to_file(fd, buffer, sizeof buffer);
    if (fd < 0) {
        errno = EBADF;
        return false;
    }
    return render(&text, format);
}

static void set_profile_rate(size_t rate) {
    ebb_options_lock();
    ebb_profiler_set_rate(rate);
    ebb_registry_apply_options(ebb_profiler_rate() > 0);
    ebb_options_unlock();
}

bool ebb_profile_start(size_t rate) {
    begin();
    if (rate > MAX_BLOCK_BYTES) {
        errno = EINVAL;
        return false;
    }
    set_profile_rate(rate ? rate : option(OPTION_PROFILE_RATE));
    return true;
}

void ebb_profile_stop(void) {
    begin();
    set_profile_rate(0);
}

bool ebb_profile_write(const char *path) {
    begin();
    const int error = ebb_profiler_write(path);
    if (error)
        errno = error;
    return !error;
}
