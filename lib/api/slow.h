/* What the entry points call when the fast paths are not enough. All of it is entered with no lock
 * held. `caller` is the return address of the entry point, where a profile's stacks begin. */
#ifndef EBB_API_SLOW_H
#define EBB_API_SLOW_H

#include "cache/cache.h"
#include "pages/map.h"

#define CALLER __builtin_return_address(0)

/* No mapping can be larger, and below it no size overflows when it is rounded or aligned. */
#define MAX_BLOCK_BYTES ((size_t)1 << (ADDRESS_BITS - 1))

/* allocate.c. On failure these give NULL and set errno. `alignment` is a power of two, 16 at least.
 */

/* From the heap that the thread has entered. */
typedef void *slow_allocator(size_t size, size_t alignment, const void *caller);
slow_allocator ebb_allocate;

struct order {
    struct ebb_heap *heap;
    size_t size, alignment;
    const void *caller;
    bool wants_zeros;
    size_t copied; /* by realloc, into a block that may well grow again */
};

void *ebb_allocate_order(const struct order *order);

/* Deals with the attention flags after a pop from ebb_thread_cache, and returns that block or
 * another. */
typedef void *slow_attendant(size_t size, void *block, size_t alignment, const void *caller);
slow_attendant ebb_attend;

/* The same for a pop from any of the thread's caches. */
void *ebb_attend_order(const struct order *order, uint32_t class, void *block);

/* A request for a run, on behalf of a thread with this cache or none. */
struct request ebb_request_for(const struct order *order, const struct cache *own);

/* persist.c */

typedef void *attempt_function(struct request *request, void *context);

/* Calls `attempt` until it succeeds, reclaiming more before each further try. */
void *ebb_persist(attempt_function *attempt, struct request *request, void *context,
                  bool is_last_resort);

/* For a request that has failed inside the gate. If a limit was the reason, returns its callback.
 */
struct limit_callback ebb_limit_callback_for(const struct request *request);

/* Outside the gate: whether that wants another try. If not, the refusal is counted. */
bool ebb_limit_gives_way(struct limit_callback callback, const struct request *request,
                         size_t size);

/* samples.c */

/* Whether the profiler wants a sample of an allocation of this size. */
bool ebb_sample_is_due(size_t size);

/* Records a sample; NULL if that fails. */
struct sample *ebb_sample(const struct order *order);

/* A sampled small block is handed out after a prefix, so that its free leaves the fast path. The
 * first of these writes one and returns the block. The second tells whether a block that is in use
 * has one, and the third ends its sample. */
#define PREFIX_BYTES MIN_ALIGNMENT
void *ebb_prefix_add(void *start, struct sample *sample);
bool ebb_prefix_is_at(const void *start);
void ebb_prefix_remove(void *start);

/* The first, inside the gate, gives NULL unless this block is to be guarded. The second returns
 * false for a live block that is not. */
void *ebb_allocate_guarded(const struct order *order);
bool ebb_free_guarded(void *block, const void *caller);

/* Ends the samples of a heap's blocks, which are about to be freed all at once. */
void ebb_samples_forget_heap(struct ebb_heap *heap);

/* detour.c: for a thread whose calls all take the slow path. */

void ebb_detour_allocated(void *block, size_t kept); /* so many bytes are not filled */
void ebb_detour_freed(void *block, size_t size, bool may_fill);

/* free.c */

/* For any pointer but NULL. */
void ebb_free_slowly(void *block);

/* For a pointer that has failed the fast path's checks, or is of another heap than its cache. */
void ebb_free_refused(void *block, const struct unit *unit);
void ebb_free_outside_window(void *block);

/* For a block whose bin is full, and one that has been pushed into a closed cache. */
void ebb_free_unpushed(void *block, struct cache *cache, const struct bin *bin);
void ebb_free_attend(void *block, struct cache *cache, struct bin *bin);

/* resize.c: realloc, for a block that is not NULL. */
void *ebb_resize(void *block, size_t size, const void *caller);

/* identify.c */

/* A live block. */
struct identity {
    char *start;    /* the prefix if it has one; NULL if guarded or from side.h */
    size_t usable;  /* bytes from the program's pointer on */
    uint32_t class; /* BINNED_CLASSES unless a bin can take it */
    uint16_t home;
    struct run *run; /* NULL for a small block */
};

/* Identifies a pointer, or reports the misuse and aborts. `if_freed` names the fault of passing a
 * block that has been freed. Unless `may_read`, the block is not touched: it may begin with a guard
 * page. */
struct identity ebb_identify(const void *block, const char *if_freed, bool may_read);

/* True for any block, and for no address outside the heap. It takes no lock. */
bool ebb_is_plainly_ours(const void *address);

/* Whether the pointer starts a small block or a binned run in a unit that is open. */
static ALWAYS_INLINE bool is_plain_block(const struct unit *unit, size_t offset,
                                         const void *block) {
    return offset && unit_starts_block(unit, ebb_classes[class_of_bin(offset)].reciprocal, block);
}

#endif
