/* What the entry points call when the fast paths are not enough. All of it is entered with no lock
 * held. `caller` is the return address of the entry point, where a profile's stacks begin. */
#ifndef EBB_API_SLOW_H
#define EBB_API_SLOW_H

#include "cache/cache.h"
#include "pages/map.h"

#define CALLER __builtin_return_address(0)

/* No mapping can be larger, and below it no size overflows when it is rounded or aligned. */
#define MAX_BLOCK_BYTES ((size_t)1 << (ADDRESS_BITS - 1))

/* allocate.c. On failure these give NULL and set errno. */

/* `alignment` is a power of two, 16 at least. Below a page, it divides a small size. */
typedef void *slow_allocator(size_t size, size_t alignment, const void *caller);
slow_allocator ebb_allocate;
void *ebb_allocate_zeros(size_t size, const void *caller);
void *ebb_allocate_growing(size_t size, const void *caller);

/* Deals with the attention flags after a pop, and returns that block or another. */
typedef void *slow_attendant(size_t size, void *block, size_t alignment, const void *caller);
slow_attendant ebb_attend;

/* Whether the profiler wants a sample of an allocation of this size. */
bool ebb_sample_is_due(size_t size);

/* Records a sample; NULL if that fails. */
struct sample *ebb_sample(size_t size, const void *caller);

/* Calls `attempt` until it succeeds, reclaiming more before each further try. */
void *ebb_persist(void *(*attempt)(struct request *request, void *context), struct request *request,
                  void *context, bool is_last_resort);

/* free.c */

/* For any pointer but NULL. */
void ebb_free_slowly(void *block);

/* For a pointer that has failed the fast path's checks, as all do with other than the default tags.
 */
void ebb_free_refused(void *block, const struct unit *unit);

void ebb_free_outside_window(void *block);

/* For a block whose bin is full, or has it on top already. */
void ebb_free_unpushed(void *block);

void ebb_free_attend(void *block, struct bin *bin);

/* resize.c: realloc, for a block that is not NULL. */

void *ebb_resize(void *block, size_t size, const void *caller);

/* identify.c */

/* A sampled small block is handed out after this prefix, so that its free leaves the fast path. */
struct prefix {
    struct sample *sample;
    uint64_t seal; /* the complement of the block's tag */
};

/* A live block. */
struct identity {
    char *start;     /* the prefix if it has one; NULL if from side.h */
    size_t usable;   /* bytes from the program's pointer on */
    struct run *run; /* NULL for a small block */
};

/* Identifies a pointer, or reports the misuse and aborts. `if_freed` names the fault of passing a
 * block that has been freed. */
struct identity ebb_identify(const void *block, const char *if_freed);

/* True for any block that malloc can give while a fork holds the locks, and for no address outside
 * the heap. It takes no lock. */
bool ebb_is_plainly_ours(const void *address);

/* Reports a block that has lost its tag, unless tags have lapsed. Returns it then. */
void *ebb_accept_untagged(void *block);

/* Makes a block live that has left the bin at this offset. */
static ALWAYS_INLINE void *hand_out(uint64_t secret, void *block, size_t bin) {
    unpoison(block, ebb_classes[bin / CACHE_LINE - 1].size);
    if (UNLIKELY(!has_tag(block, tag_of(secret, block, bin))))
        return ebb_accept_untagged(block);
    set_tag(block, 0);
    return block;
}

#endif
