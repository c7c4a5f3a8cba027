#include "workloads/workloads.h"

#define THOUSAND ((uint64_t)1000)
#define MILLION (THOUSAND * THOUSAND)

/* Steps are chosen so that a good allocator takes about a tenth of a second. The large blocks get
 * fewer, because an allocator that faults them in anew takes ten times as long. */
const struct kind kinds[] = {
    {"pairs", run_pairs, 24 * MILLION, 0, TAG_SMALL | TAG_CORE, {1, 2, 8, 64}},
    {"random", run_random, 8 * MILLION, KIB, TAG_SMALL | TAG_CORE, {1, 2, 8, 64}},
    {"cached", run_cached, 12 * MILLION, 256, TAG_SMALL, {1, 2}},
    {"batches", run_batches, 12 * MILLION, 0, TAG_SMALL, {1, 2}},
    {"mixed-50k", run_mixed, 8 * MILLION, 50 * THOUSAND, TAG_SMALL, {1, 2, 8, 64}},
    {"mixed-500k", run_mixed, 3 * MILLION, 500 * THOUSAND, TAG_SMALL, {1}},
    {"mixed-5m", run_mixed, 5 * MILLION, 5 * MILLION, TAG_SMALL, {1}},
    {"bulk", run_bulk, 6 * MILLION, 0, TAG_SMALL | TAG_CORE, {1, 2, 8, 64}},
    {"aged", run_aged, 10 * MILLION, 0, TAG_SMALL, {1, 8}},
    {"aged-map", run_aged_map, 2 * MILLION, 0, 0, {1}},
    {"aligned", run_aligned, 3 * MILLION, 4 * KIB, 0, {1, 8}},
    {"objects", run_objects, 400 * THOUSAND, 0, TAG_SMALL, {1, 2, 8, 64}},
    {"false-sharing", run_false_sharing, 6 * MILLION, 0, TAG_SMALL, {2, 8}},
    {"producers", run_producers, 3 * MILLION, 0, TAG_SMALL | TAG_CORE | TAG_HANDED, {2, 8, 64}},
    {"producers-64b", run_producers, 4 * MILLION, 64, TAG_SMALL | TAG_HANDED, {2, 64}},
    {"exchange", run_exchange, 3 * MILLION, 0, TAG_SMALL | TAG_HANDED, {2, 8, 64}},
    {"inherit", run_inherit, 4 * MILLION, 0, TAG_SMALL | TAG_HANDED, {2, 8, 64}},
    {"connections", run_connections, 2 * THOUSAND, 0, 0, {2, 8, 64}},
    {"unread", run_unread, 10 * MILLION, 0, TAG_SMALL, {2, 8}},
    {"sessions", run_sessions, 600 * THOUSAND, 0, TAG_SMALL | TAG_HANDED, {2, 8}},
    {"paced", run_paced, THOUSAND, THOUSAND, TAG_PACED, {4}},
    {"buffers-1m", run_buffers, 8 * THOUSAND, MIB, TAG_CORE, {1, 2, 8, 64}},
    {"buffers-8m", run_buffers, 600, 8 * MIB, 0, {1, 8}},
    {"buffers-64m", run_buffers, 80, 64 * MIB, 0, {1}},
    {"realloc-4k", run_realloc, 3 * MILLION, 4 * KIB, 0, {1, 8}},
    {"realloc-16m", run_realloc, 2500, 16 * MIB, 0, {1, 2}},
    {"calloc-dense", run_calloc, 100, 4 * KIB, 0, {1, 2}},
    {"calloc-sparse", run_calloc, 400, 128 * KIB, 0, {1}},
    {"doubling", run_doubling, 200, 8 * MIB, TAG_TRAP, {2}},
    {"columns-16k", run_columns, 20 * MILLION, 16 * KIB, TAG_TRAP, {1}},
    {"columns-100k", run_columns, 20 * MILLION, 100 * THOUSAND, TAG_TRAP, {1}},
    {"start-up", run_start_ups, 100, 0, TAG_TRAP, {1}},
};

const size_t kind_count = COUNT_OF(kinds);
