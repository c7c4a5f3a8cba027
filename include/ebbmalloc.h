/* ebbmalloc: a malloc for Linux servers that gives memory back when the load ebbs.
 *
 * Every call is thread-safe and may be the first one made. None is async-signal-safe.
 * Blocks are aligned to 16 bytes at least. Where the library replaces malloc, the ebb_ calls and
 * libc's names work on the same heap and can be mixed.
 */
#ifndef EBBMALLOC_H
#define EBBMALLOC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The release that this header is from. Every build takes its version from these lines. */
#define EBB_VERSION_MAJOR 0
#define EBB_VERSION_MINOR 2
#define EBB_VERSION_PATCH 0

#define EBB_API __attribute__((visibility("default")))

/* Tells gcc that the first argument's bytes are not read, so it may be uninitialised memory. */
#if defined(__GNUC__) && __GNUC__ >= 11 && !defined(__clang__) && !defined(EBB_DEFINING_CALLS)
#define EBB_ADDRESS_ONLY __attribute__((access(none, 1)))
#else
#define EBB_ADDRESS_ONLY
#endif

/* Allocation. Each call takes the arguments of glibc's call of the same name. */

EBB_API void *ebb_malloc(size_t size);
EBB_API void *ebb_calloc(size_t count, size_t size);
EBB_API void *ebb_realloc(void *block, size_t size);
EBB_API void *ebb_aligned_alloc(size_t alignment, size_t size);
EBB_API int ebb_posix_memalign(void **block, size_t alignment, size_t size);
EBB_API void *ebb_memalign(size_t alignment, size_t size);
EBB_API void *ebb_valloc(size_t size);
EBB_API void *ebb_pvalloc(size_t size);
EBB_API void ebb_free(void *block);
EBB_API void ebb_free_sized(void *block, size_t size);
EBB_API void ebb_free_aligned_sized(void *block, size_t alignment, size_t size);
EBB_API size_t ebb_usable_size(const void *block) EBB_ADDRESS_ONLY;

/* Whether the address lies in memory that this heap manages. Any value may be passed. It does
 * not say whether a block there is live. */
EBB_API bool ebb_owns(const void *address) EBB_ADDRESS_ONLY;

/* Control. */

/* Empties every thread's cache and gives all free pages back. Returns the bytes given back. */
EBB_API size_t ebb_trim(void);

/* Moves a block out of a sparse chunk into a fuller one and returns its new address, or returns
 * `block` where moving would not help. As with realloc, only 16-byte alignment is kept. */
EBB_API void *ebb_defrag(void *block);

/* Applies settings written as in EBB_OPTIONS: "name=value,...". A bad setting gets one line on
 * standard error and the rest still apply. Returns true if all of them were good. */
EBB_API bool ebb_configure(const char *options);

/* A program may define this, in the form of EBB_OPTIONS. It applies from the start, and the
 * environment's settings apply after it. */
EBB_API extern const char ebb_default_options[];

/* Validates every list, bitmap and run. Returns true if the heap is sound, and otherwise prints
 * what is wrong on standard error. */
EBB_API bool ebb_check(void);

/* Statistics. They are exact while no other thread is in the allocator. Later releases add fields
 * only at the end of a struct, so calls take the size that the caller was compiled with. */

struct ebb_stats {
    uint64_t live_bytes;          /* usable bytes of the blocks that the program holds */
    uint64_t cached_bytes;        /* free blocks in thread caches */
    uint64_t free_resident_bytes; /* other free memory that has not gone back yet */
    uint64_t metadata_bytes;      /* the allocator's own tables */
    uint64_t resident_bytes;      /* the sum of the four above */
    uint64_t mapped_bytes;        /* address space */
    uint64_t returned_bytes;      /* all that has gone back to the kernel so far */
    uint64_t free_runs;           /* free page runs in regions, resident or not */
    uint64_t free_run_bytes;
    uint64_t largest_free_run_bytes;
    double fragmentation; /* 1 - largest_free_run_bytes / free_run_bytes; 0 with no free run */
    uint64_t refills;     /* batches that thread caches took from the central lists */
    uint64_t cross_thread_batches; /* batches pushed on return queues */
    uint64_t coalesces;            /* merges of neighbouring free runs */
    uint64_t purges;               /* system calls that gave memory back */
    uint64_t limit_hits;           /* requests refused because of `limit` */
    uint64_t thread_caches;
    uint64_t size_classes;    /* ebb_stats_class takes indexes below this */
    uint64_t pinned_bytes;    /* the part of free_resident_bytes that live blocks keep resident */
    uint64_t peak_live_bytes; /* an estimate, taken whenever the heap grows or is looked at */
    uint64_t peak_resident_bytes; /* the most that resident_bytes has been */
};

struct ebb_class_stats {
    uint64_t block_bytes;
    uint64_t chunks;
    uint64_t blocks; /* that those chunks have room for */
    uint64_t live_blocks;
    uint64_t cached_blocks;
};

enum ebb_stats_format { EBB_STATS_TEXT = 0, EBB_STATS_JSON = 1, EBB_STATS_PROMETHEUS = 2 };

/* Fills `size` bytes of *stats; pass sizeof *stats. Fields that this release lacks read 0. */
EBB_API void ebb_stats_get(struct ebb_stats *stats, size_t size);

/* The same for one size class. Returns false if there is no such class. */
EBB_API bool ebb_stats_class(size_t index, struct ebb_class_stats *stats, size_t size);

/* Writes a report as snprintf does: returns its whole length, and stores at most `capacity`
 * bytes, the last of them a NUL. Returns 0 with errno EINVAL for an unknown format. */
EBB_API size_t ebb_stats_print(enum ebb_stats_format format, char *buffer, size_t capacity);

/* Writes a report to a file descriptor. Returns false with errno set if that fails. */
EBB_API bool ebb_stats_write(enum ebb_stats_format format, int fd);

/* Named heaps. Each has its own count and limit, and shares no chunk with another. Any thread may
 * use any heap, free takes any block, and realloc keeps a block in its heap. NULL is the default
 * heap. */

typedef struct ebb_heap ebb_heap;

/* The most heaps at a time, and the most bytes in a name. */
#define EBB_HEAPS_MAX 32000
#define EBB_HEAP_NAME_MAX 63

/* `options` is NULL, or such as "limit=64M,dump=off". Gives NULL with errno EINVAL for a bad
 * option, ENAMETOOLONG, or ENOMEM if there are too many heaps or no memory. */
EBB_API ebb_heap *ebb_heap_create(const char *name, const char *options);

/* The same for a heap that takes its address space from a callback. That returns `size` bytes of
 * new, private, anonymous and writable mapping with this alignment, or NULL. The heap unmaps them
 * in time. The callback may allocate, but must not wait for another thread or call anything else
 * here. */
typedef void *ebb_map_callback(size_t size, size_t alignment, void *context);
EBB_API ebb_heap *ebb_heap_create_from(const char *name, const char *options, ebb_map_callback *map,
                                       void *context);

/* Changes a heap's `limit`, as ebb_configure does for the process. */
EBB_API bool ebb_heap_configure(ebb_heap *heap, const char *options);

EBB_API const char *ebb_heap_name(const ebb_heap *heap);

/* From now on this thread's malloc and new go to that heap. Returns the one that is left. */
EBB_API ebb_heap *ebb_heap_enter(ebb_heap *heap);

EBB_API void *ebb_heap_malloc(ebb_heap *heap, size_t size);
EBB_API void *ebb_heap_calloc(ebb_heap *heap, size_t count, size_t size);
EBB_API void *ebb_heap_aligned_alloc(ebb_heap *heap, size_t alignment, size_t size);

/* The heap of a live block. */
EBB_API ebb_heap *ebb_heap_of(const void *block) EBB_ADDRESS_ONLY;

/* Called with no lock held before a heap's `limit` refuses a request of `size`, or with a NULL heap
 * the process's. It may free memory or raise the limit, and returns whether to try again. It must
 * not throw, and is not called for its own requests. */
typedef bool ebb_limit_callback(ebb_heap *heap, size_t size, void *context);
EBB_API void ebb_heap_on_limit(ebb_heap *heap, ebb_limit_callback *callback, void *context);

struct ebb_heap_stats {
    uint64_t live_bytes; /* usable bytes of the blocks that the program holds */
    uint64_t live_blocks;
    uint64_t cached_bytes; /* free blocks in thread caches */
    uint64_t held_bytes;   /* all its chunks and runs, which is what its limit counts */
    uint64_t limit_bytes;  /* 0 for none */
    uint64_t limit_hits;   /* requests refused because of that */
};

/* As ebb_stats_get. */
EBB_API void ebb_heap_stats_get(ebb_heap *heap, struct ebb_heap_stats *stats, size_t size);

/* Gives up the handle. The heap's blocks stay valid, and it ends with the last. */
EBB_API void ebb_heap_close(ebb_heap *heap);

/* Frees all of a heap's blocks at once; the second also ends it. No other thread may be using the
 * heap or its blocks. Libraries keep blocks that they allocated in a heap that was entered, so for
 * such a heap these change nothing and return false with errno EBUSY. */
EBB_API bool ebb_heap_reset(ebb_heap *heap);
EBB_API bool ebb_heap_destroy(ebb_heap *heap);

/* Heap profiles. */

/* Starts to sample one allocation in every `rate` bytes on average; 0 means `profile_rate`.
 * Returns false with errno set if it cannot. */
EBB_API bool ebb_profile_start(size_t rate);

/* Takes no more samples. Blocks that were sampled still count until they are freed. */
EBB_API void ebb_profile_stop(void);

/* Writes a profile in pprof's format; NULL means the file named by `profile`. In the path, %p
 * stands for the process id, %n for a sequence number and %t for the time. On failure it prints
 * one line and returns false with errno set. */
EBB_API bool ebb_profile_write(const char *path);

#ifdef __cplusplus
}
#endif

#endif
