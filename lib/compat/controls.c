#include "compat/controls.h"

#include <errno.h>
#include <limits.h>

#include "base/options.h"
#include "compat/compat.h"
#include "compat/figures.h"
#include "os/kernel.h"
#include "report/profile.h"

#define ALL_ARENAS 4096
/* mallocx's flags have room for no more. */
#define MAX_ARENAS 4095

/* Relaxed: it only hands out numbers. */
static _Atomic uint32_t created_arenas;

static uint32_t arena_count(void) {
    return 1 + atomic_load_explicit(&created_arenas, memory_order_relaxed);
}

static int create_arena(uint32_t *number) {
    uint32_t before = arena_count() - 1;
    do {
        if (before + 1 == MAX_ARENAS)
            return EAGAIN;
    } while (!atomic_compare_exchange_weak_explicit(&created_arenas, &before, before + 1,
                                                    memory_order_relaxed, memory_order_relaxed));
    *number = before + 1;
    return 0;
}

/* The count itself is the older way to say all arenas. */
static bool is_whole_heap(size_t arena) {
    return arena == 0 || arena == ALL_ARENAS || arena == arena_count();
}

bool ebb_mallctl_has_subject(const struct control_call *call) {
    return (is_whole_heap(call->arena) || call->arena < arena_count()) &&
           call->bin < ebb_figures_bin_count();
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
static size_t figure(enum control control, size_t bin) {
    switch (control) {
    case CONTROL_ALLOCATED:
        return ebb_figures_total(TOTAL_ALLOCATED);
    case CONTROL_ACTIVE:
        return ebb_figures_total(TOTAL_ACTIVE);
    case CONTROL_METADATA:
        return ebb_figures_total(TOTAL_METADATA);
    case CONTROL_RESIDENT:
    case CONTROL_MAPPED: /* jemalloc leaves out what is retained */
        return ebb_figures_total(TOTAL_RESIDENT);
    case CONTROL_RETAINED:
        return ebb_figures_total(TOTAL_RETAINED);
    case CONTROL_ACTIVE_PAGES:
        return ebb_figures_total(TOTAL_ACTIVE) / ebb_kernel_page_size();
    case CONTROL_DIRTY_PAGES:
        return ebb_figures_total(TOTAL_DIRTY) / ebb_kernel_page_size();
    case CONTROL_SMALL_BYTES:
        return ebb_figures_small_bytes();
    case CONTROL_LARGE_BYTES:
        return excess(ebb_figures_total(TOTAL_ALLOCATED), ebb_figures_small_bytes());
    case CONTROL_BIN_LIVE:
        return ebb_figures_bin(bin).live_blocks;
    case CONTROL_BIN_SLABS:
        return ebb_figures_bin(bin).blocks;
    case CONTROL_BIN_SIZE:
        return ebb_figures_bin(bin).block_bytes;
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
        call->answer.small = 1;
        return 0;
    case CONTROL_BINS:
        call->answer.small = (uint32_t)ebb_figures_bin_count();
        return 0;
    case CONTROL_ARENAS:
        call->answer.small = arena_count();
        return 0;
    case CONTROL_CREATE_ARENA:
        return create_arena(&call->answer.small);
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
        call->answer.large = is_whole_heap(call->arena) ? figure(call->control, call->bin) : 0;
        return 0;
    }
}
