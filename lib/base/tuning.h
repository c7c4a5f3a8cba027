/* Every number that trades memory against time. A SHARE is a divisor: 8 means an eighth. */
#ifndef EBB_BASE_TUNING_H
#define EBB_BASE_TUNING_H

#include "base/bits.h"

/* Address space */

/* Small regions come first, so that a small process costs little. They double up to the second
 * size and then grow by a quarter, since a run can't span two. */
#define MIN_REGION_BYTES (4 * MIB)
#define DOUBLING_BYTES (128 * MIB)
/* Under a limit on addresses, regions reach at most this share of it ahead of need. */
#define LIMITED_SHARE 32
/* Committing runs ahead of need, which saves calls. More would be faulted in under mlockall. */
#define COMMIT_SHARE 8
/* A decommitted gap is two more mappings to the kernel. So it has this many huge pages at least,
 * and this share of all that is mapped. */
#define MIN_GAP_PAGES 4
#define GAP_SHARE 2048
/* The same goes for a hole that the kernel can't join to its region again, and for a block that
 * grows in a mapping of its own. There are so many of each at most. */
#define MAX_EXTRA_MAPPINGS 400
/* Big blocks that look sparse have mappings of their own, up to half as many as with glibc. */
#define MAX_SPARSE_MAPPINGS 32768
/* A request asks so many other shards for resident pages, or for a chunk. */
#define NEIGHBOURS_ASKED 4
/* A lock is contended for so long after this many collisions in one step of the clock, which a
 * sweep or a preempted holder alone seldom brings about. */
#define CONTENDED_MILLISECONDS 100
#define COLLISIONS 16

/* Huge pages */

/* From this size on a block gets its huge pages as it is touched, and all sizes are one band. */
#define BIG_BLOCK_BYTES MIB
/* What malloc's bands together may put on huge pages before there is evidence. The big one may have
 * all of it, and each other one an eighth. */
#define TRUSTED_BYTES (32 * MIB)
/* A band earns huge pages while less than this share of what was sampled is untouched. */
#define UNTOUCHED_SHARE 8
/* It then gets so many bytes for each that was filled, up to the second number. A block that is
 * filled this far wastes little on its last huge page, so no sample lies further in. */
#define CREDIT_PER_BYTE 8
#define MAX_CREDIT (16 * MIB)
/* A sample is looked at once its band has asked for so much more, since its blocks may wait in a
 * bin. The second is for a band in doubt. Another thread gets so long to fill its sample. */
#define RIPENING_BYTES (128 * KIB)
#define SLOW_RIPENING_BYTES (4 * MIB)
#define GRACE_MILLISECONDS 64
/* The unused parts of huge pages stay below this share of the heap, and credit below this share of
 * a container. */
#define BLANK_SHARE 16
/* Each range with advice of its own is a mapping to the kernel, which allows a process 65,530. */
#define MAX_ADVISED_PAGES 4096
/* From this size on, calloc purges used memory instead of clearing it, unless such blocks have been
 * found filled. */
#define MIN_SPARSE_BYTES (256 * KIB)

/* Chunks */

/* A shard's chunks of a class are short until it has this many, since the last is half unused. */
#define SHORT_CHUNKS 16
/* A chunk is taken from a class for another shard or for any size, and its blocks are worth moving,
 * only where this share is free. Less is likely to be used again where it is. */
#define SPARSE_SHARE 8
/* Chunks are mixed only once so much is free in them, besides that share of the heap. A step mixes
 * so many. */
#define MIN_STRANDED_BYTES (4 * MIB)
#define CHUNKS_MIXED 16
/* Enough batches to ride out a consumer's burst. Beyond it they dissolve, so chunks can empty. */
#define MAX_QUEUE_LENGTH 8
/* A heap that is reset keeps this much in chunks for its next use. */
#define RESET_KEPT_BYTES MIB

/* Caches */

/* All caches together may hold this much, this share of the heap, and so much for each of the first
 * few threads that are busy. Their runs have a second budget, of half as much. */
#define BASE_BUDGET (6 * MIB)
#define BUDGET_SHARE 32
#define BUSY_BUDGET (512 * KIB)
#define BUSY_THREADS 48
/* For runs a thread counts as so many, since a handful of them take megabytes. */
#define BUSY_RUN_WEIGHT 8
/* One thread may have no more than this. */
#define THREAD_BUDGET (8 * MIB)
/* A bin opens with about the first, so that a class which is used once wastes little. It deepens by
 * the second at most, so the budget goes to the classes that get most blocks out of it. */
#define OPENING_BYTES KIB
#define STEP_BYTES (8 * KIB)
/* Blocks move in batches of about this much, which spreads the cost of a lock or a push. */
#define TRANSFER_BYTES (32 * KIB)
/* A bin that only runs dry or only overflows gains little beyond this depth. One that does both may
 * deepen to cover the whole swing. */
#define ONE_WAY_DEPTH 256
#define SWING_BYTES (128 * KIB)
/* Runs and batches are used one at a time, so a few will do. */
#define SHALLOW_DEPTH 16
/* A request takes a cached run of its own class or the next ones, which wastes a quarter at most.
 */
#define RUN_CLASSES_TRIED 3
/* With this many threads, a shard's blocks share their cache lines among threads as it is. */
#define CROWDED_SHARD 3
/* A thread gets a cache for a named heap with this many allocations there. Fewer take less time
 * than its pages would. */
#define GUEST_CALLS 256

/* Growth */

/* The heap grows by this share, within these bounds, between two searches for unused memory. */
#define GROWTH_SHARE 32
#define MIN_GROWTH (512 * KIB)
#define MAX_GROWTH (64 * MIB)
/* It may then keep this much more than the most that it has had in use lately. */
#define HEADROOM_SHARE 16
#define MIN_HEADROOM (4 * MIB)

/* Giving back */

/* Work that a call does for the whole heap stops after this long, and a later call goes on. */
#define SLICE_MICROSECONDS 1000
/* One system call gives back no more than this, since it holds up the process's page faults. */
#define MAX_PURGE_BYTES (32 * MIB)
/* The kernel refuses to purge locked pages. It is not asked again there for so long. */
#define REFUSAL_MILLISECONDS 4000
/* Ticks come this often in one delay. As often, even busy threads empty their caches. */
#define TICKS_PER_DELAY 4
/* Above the soft limit, this is the longest that the delay and the time between ticks may be. */
#define PRESSED_MILLISECONDS 250
/* When this share of the heap is needed again late, the load comes in waves. The delay then grows
 * to twice the pause, up to so many times `decay`, and lasts for four of its own lengths. */
#define WAVE_SHARE 8
#define MAX_DELAY_FACTOR 16
/* So much of a drain waits for a tick, beside all that has ever been fetched again. */
#define UNPROVEN_BYTES (32 * MIB)
/* A tick breaks huge pages, and looks inside chunks, for this share of what is in use. */
#define HOLES_SHARE 8

/* Without a reclaimer, a process keeps glibc's margin and this share of what is in use. */
#define FLOOR_BYTES (128 * KIB)
#define MARGIN_SHARE 16
/* It also keeps what it has had to fetch again, up to what glibc may keep. A child of fork, of
 * which there may be dozens, keeps more than the second only while it fetches faster than the
 * third, in bytes a millisecond. That takes a few percent of its time. */
#define MAX_NEED (64 * MIB)
#define CHILD_NEED (2 * MIB)
#define BEARABLE_RATE (32 * KIB)
/* Unless little is in use, a free makes no smaller hole between live blocks. */
#define MIN_HOLE_BYTES (512 * KIB)
/* An allocated byte cancels so many freed ones, so that no steady load seems to drain. */
#define ALLOCATION_WEIGHT 4
/* A program that keeps building and freeing up to this much keeps its bins deep. */
#define MAX_SWING (2 * MIB)
/* A drain of this size leaves holes that are worth watching the clock for. */
#define WATCHED_BYTES (4 * MIB)

/* Above the soft limit the heap keeps this share of it, and twice the live runs for the gaps
 * between them. All that stays within the second share, or the third if the live data alone is
 * above. Caches stay within the fourth. */
#define WORKING_SET_SHARE 20
#define FITTING_SHARE 10
#define OVERFULL_SHARE 6
#define LIMITED_BUDGET_SHARE 16

#endif
