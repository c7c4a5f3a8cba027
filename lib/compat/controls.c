#include "compat/controls.h"

#include <errno.h>
#include <limits.h>

#include "base/options.h"
#include "compat/arenas.h"
#include "compat/compat.h"
#include "compat/figures.h"
#include "os/kernel.h"
#include "report/profile.h"
#include "report/stats.h"

/* The count itself is the older way to say all arenas. */
static size_t arena_of(const struct control_call *call) {
    return call->arena == ebb_arenas_count() ? ALL_ARENAS : call->arena;
}

bool ebb_mallctl_has_subject(const struct control_call *call) {
    return (arena_of(call) == ALL_ARENAS || call->arena < ebb_arenas_count()) && call->bin < BINS;
}

static int bind_thread(struct control_call *call) {
    call->answer.small = ebb_arena_of(ebb_compat_entered());
    if (!call->given)
        return 0;
    ebb_heap *const heap = ebb_arena_heap(call->given->small);
    if (!heap && call->given->small != 0)
        return EFAULT;
    ebb_heap_enter(heap);
    return 0;
}

static int read_counter(struct control_call *call, bool of_freed, bool wants_address) {
    uint64_t *const counter = ebb_compat_counter(of_freed);
    if (!counter)
        return EAGAIN;
    if (wants_address)
        call->answer.address = counter;
    else
        call->answer.large = *counter;
    return 0;
}

/* jemalloc takes the name as it is, so a percent sign must not start one of our patterns. */
static int dump(const char *path) {
    char pattern[PATH_MAX];
    struct text text = text_to_buffer(pattern, sizeof pattern);
    for (const char *at = path; at && *at; at++)
        ebb_text_format(&text, *at == '%' ? "%c%%" : "%c", *at);
    ebb_text_finish(&text);
    return text.length < sizeof pattern && ebb_profile_write(path ? pattern : NULL) ? 0 : EFAULT;
}

static int set_sampling(struct control_call *call) {
    call->answer.flag = ebb_profiler_rate() > 0;
    if (!call->given || (call->given->small != 0) == call->answer.flag)
        return 0;
    if (!call->answer.flag)
        return ebb_profile_start(0) ? 0 : EFAULT;
    ebb_profile_stop();
    return 0;
}

/* The chunks of a class differ in length, which slabs can't. So each block counts as a slab, and
 * slabs times their blocks is still the room that the class has. */
static size_t figure(enum control control, size_t arena, size_t bin) {
    switch (control) {
    case CONTROL_ALLOCATED:
        return ebb_figure(arena, TOTAL_ALLOCATED);
    case CONTROL_ACTIVE:
        return ebb_figure(arena, TOTAL_ACTIVE);
    case CONTROL_METADATA:
        return ebb_figure(arena, TOTAL_METADATA);
    case CONTROL_RESIDENT:
    case CONTROL_ARENA_RESIDENT:
    case CONTROL_MAPPED: /* jemalloc leaves out what is retained */
        return ebb_figure(arena, TOTAL_RESIDENT);
    case CONTROL_RETAINED:
        return ebb_figure(arena, TOTAL_RETAINED);
    case CONTROL_ACTIVE_PAGES:
        return ebb_figure(arena, TOTAL_ACTIVE) / ebb_kernel_page_size();
    case CONTROL_DIRTY_PAGES:
        return ebb_figure(arena, TOTAL_DIRTY) / ebb_kernel_page_size();
    case CONTROL_SMALL_BYTES:
        return ebb_figure(arena, TOTAL_SMALL);
    case CONTROL_LARGE_BYTES:
        return excess(ebb_figure(arena, TOTAL_ALLOCATED), ebb_figure(arena, TOTAL_SMALL));
    case CONTROL_BIN_LIVE:
        return ebb_figure(arena, BIN_LIVE + bin);
    case CONTROL_BIN_SLABS:
        return ebb_figure(arena, BIN_ROOM + bin);
    case CONTROL_BIN_SIZE:
        return ebb_stats_class_bytes((uint32_t)bin);
    case CONTROL_PAGE:
        return ebb_kernel_page_size();
    case CONTROL_MUZZY_PAGES: /* pages that go back are gone at once */
    default:
        return 0;
    }
}

int ebb_mallctl_perform(struct control_call *call) {
    switch (call->control) {
    case CONTROL_VERSION:
        call->answer.text = COMPAT_VERSION;
        return 0;
    case CONTROL_EPOCH:
        if (call->given)
            ebb_figures_refresh();
        call->answer.large = ebb_figures_epoch();
        return 0;
    case CONTROL_HAS_STATS:
    case CONTROL_HAS_PROFILER:
        call->answer.flag = true;
        return 0;
    case CONTROL_SLAB_BLOCKS:
    case CONTROL_OWN_ARENAS:
        call->answer.small = 1;
        return 0;
    case CONTROL_BINS:
        call->answer.small = BINS;
        return 0;
    case CONTROL_ARENAS:
        call->answer.small = ebb_arenas_count();
        return 0;
    case CONTROL_CREATE_ARENA:
        return ebb_arena_create(call->given ? call->given->hooks : NULL, &call->answer.small);
    case CONTROL_FIND_ARENA:
        if (!call->given || !ebb_owns(call->given->address))
            return EINVAL;
        call->answer.small = ebb_arena_of(ebb_heap_of(call->given->address));
        return 0;
    case CONTROL_HAS_ARENA:
        call->answer.flag =
            call->arena == 0 || call->arena == ALL_ARENAS || ebb_arena_heap(call->arena);
        return 0;
    case CONTROL_HOOKS:
        return ebb_arena_swap_hooks(call->arena, call->given ? call->given->hooks : NULL,
                                    &call->answer.hooks);
    case CONTROL_RESET_ARENA:
    case CONTROL_DESTROY_ARENA:
        return ebb_arena_reset(call->arena, call->control == CONTROL_DESTROY_ARENA);
    case CONTROL_THREAD_ARENA:
        return bind_thread(call);
    case CONTROL_THREAD_ALLOCATED:
    case CONTROL_THREAD_ALLOCATED_AT:
        return read_counter(call, false, call->control == CONTROL_THREAD_ALLOCATED_AT);
    case CONTROL_THREAD_FREED:
    case CONTROL_THREAD_FREED_AT:
        return read_counter(call, true, call->control == CONTROL_THREAD_FREED_AT);
    case CONTROL_PURGE:
        ebb_trim();
        return 0;
    case CONTROL_DECAY:
        /* Like every call that may allocate, this gives back what is due by now. */
        ebb_configure(NULL);
        return 0;
    case CONTROL_CREATE_CACHE:
        /* Any number stands for the cache of the thread that uses it. */
        call->answer.small = 0;
        return 0;
    case CONTROL_FLUSH_CACHE:
    case CONTROL_DESTROY_CACHE:
        if (!call->given)
            return EINVAL;
        ebb_compat_flush_cache();
        return 0;
    case CONTROL_FLUSH_THREAD:
    case CONTROL_THREAD_IDLE:
        ebb_compat_flush_cache();
        return 0;
    case CONTROL_PROFILE_OPTION:
        call->answer.flag = option_is_on(OPTION_PROFILE) || ebb_profiler_rate() > 0;
        return 0;
    case CONTROL_SAMPLING:
        return set_sampling(call);
    case CONTROL_DUMP:
        return dump(call->given ? call->given->text : NULL);
    default:
        call->answer.large = figure(call->control, arena_of(call), call->bin);
        return 0;
    }
}
