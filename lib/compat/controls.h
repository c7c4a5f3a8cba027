/* What each of mallctl's names does. mallctl.c finds the name, and checks and copies the values.
 */
#ifndef EBB_COMPAT_CONTROLS_H
#define EBB_COMPAT_CONTROLS_H

#include "base/build.h"

enum access {
    ACCESS_NONE = 0, /* the name is a command */
    ACCESS_READ = 1,
    ACCESS_WRITE = 2,
    ACCESS_BOTH = ACCESS_READ | ACCESS_WRITE,
    TAKES_POINTER = 4, /* in place of a value of its own type */
};

/* In a name, @ stands for the number of an arena and # for that of a bin. */
#define EACH_CONTROL(X)                                                                            \
    X(VERSION, "version", const char *, ACCESS_READ)                                               \
    X(EPOCH, "epoch", uint64_t, ACCESS_BOTH)                                                       \
    X(HAS_STATS, "config.stats", bool, ACCESS_READ)                                                \
    X(ALLOCATED, "stats.allocated", size_t, ACCESS_READ)                                           \
    X(ACTIVE, "stats.active", size_t, ACCESS_READ)                                                 \
    X(METADATA, "stats.metadata", size_t, ACCESS_READ)                                             \
    X(RESIDENT, "stats.resident", size_t, ACCESS_READ)                                             \
    X(MAPPED, "stats.mapped", size_t, ACCESS_READ)                                                 \
    X(RETAINED, "stats.retained", size_t, ACCESS_READ)                                             \
    X(ACTIVE_PAGES, "stats.arenas.@.pactive", size_t, ACCESS_READ)                                 \
    X(DIRTY_PAGES, "stats.arenas.@.pdirty", size_t, ACCESS_READ)                                   \
    X(MUZZY_PAGES, "stats.arenas.@.pmuzzy", size_t, ACCESS_READ)                                   \
    X(ARENA_RESIDENT, "stats.arenas.@.resident", size_t, ACCESS_READ)                              \
    X(SMALL_BYTES, "stats.arenas.@.small.allocated", size_t, ACCESS_READ)                          \
    X(LARGE_BYTES, "stats.arenas.@.large.allocated", size_t, ACCESS_READ)                          \
    X(BIN_LIVE, "stats.arenas.@.bins.#.curregs", size_t, ACCESS_READ)                              \
    X(BIN_SLABS, "stats.arenas.@.bins.#.curslabs", size_t, ACCESS_READ)                            \
    X(BIN_SIZE, "arenas.bin.#.size", size_t, ACCESS_READ)                                          \
    X(SLAB_BLOCKS, "arenas.bin.#.nregs", uint32_t, ACCESS_READ)                                    \
    X(BINS, "arenas.nbins", unsigned, ACCESS_READ)                                                 \
    X(PAGE, "arenas.page", size_t, ACCESS_READ)                                                    \
    X(ARENAS, "arenas.narenas", unsigned, ACCESS_READ)                                             \
    X(CREATE_ARENA, "arenas.create", unsigned, ACCESS_BOTH | TAKES_POINTER)                        \
    X(FIND_ARENA, "arenas.lookup", unsigned, ACCESS_BOTH | TAKES_POINTER)                          \
    X(OWN_ARENAS, "opt.narenas", unsigned, ACCESS_READ)                                            \
    X(HAS_ARENA, "arena.@.initialized", bool, ACCESS_READ)                                         \
    X(HOOKS, "arena.@.extent_hooks", void *, ACCESS_BOTH)                                          \
    X(RESET_ARENA, "arena.@.reset", char, ACCESS_NONE)                                             \
    X(DESTROY_ARENA, "arena.@.destroy", char, ACCESS_NONE)                                         \
    X(THREAD_ARENA, "thread.arena", unsigned, ACCESS_BOTH)                                         \
    X(THREAD_ALLOCATED, "thread.allocated", uint64_t, ACCESS_READ)                                 \
    X(THREAD_ALLOCATED_AT, "thread.allocatedp", uint64_t *, ACCESS_READ)                           \
    X(THREAD_FREED, "thread.deallocated", uint64_t, ACCESS_READ)                                   \
    X(THREAD_FREED_AT, "thread.deallocatedp", uint64_t *, ACCESS_READ)                             \
    X(PURGE, "arena.@.purge", char, ACCESS_NONE)                                                   \
    X(DECAY, "arena.@.decay", char, ACCESS_NONE)                                                   \
    X(FLUSH_THREAD, "thread.tcache.flush", char, ACCESS_NONE)                                      \
    X(THREAD_IDLE, "thread.idle", char, ACCESS_NONE)                                               \
    X(CREATE_CACHE, "tcache.create", unsigned, ACCESS_READ)                                        \
    X(FLUSH_CACHE, "tcache.flush", unsigned, ACCESS_WRITE)                                         \
    X(DESTROY_CACHE, "tcache.destroy", unsigned, ACCESS_WRITE)                                     \
    X(HAS_PROFILER, "config.prof", bool, ACCESS_READ)                                              \
    X(PROFILE_OPTION, "opt.prof", bool, ACCESS_READ)                                               \
    X(SAMPLING, "prof.active", bool, ACCESS_BOTH)                                                  \
    X(DUMP, "prof.dump", const char *, ACCESS_WRITE)

#define CONTROL_ID(id, name, type, access) CONTROL_##id,
enum control { EACH_CONTROL(CONTROL_ID) CONTROLS };

/* Every type of the list above, as the program lays it out. */
union control_value {
    bool flag;
    uint32_t small;
    uint64_t large;
    const char *text;
    void *address;
    struct extent_hooks *hooks;
};

struct control_call {
    enum control control;
    size_t arena, bin;                /* all arenas and bin 0, unless the name says otherwise */
    const union control_value *given; /* or NULL */
    union control_value answer;
};

/* Whether the call's arena and bin exist. */
bool ebb_mallctl_has_subject(const struct control_call *call);

/* Returns 0, or the error number that jemalloc gives for such a failure. */
int ebb_mallctl_perform(struct control_call *call);

#endif
