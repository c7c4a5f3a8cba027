/* Runs on their way between the pages layer and their homes, which count them. */
#include "central/central.h"
#include "central/heaps.h"
#include "central/tag.h"
#include "os/marks.h"
#include "pages/density.h"
#include "pages/large.h"

/* glibc's. */
#define FIRST_THRESHOLD (128 * KIB)
#define HEADER_BYTES 32

/* A race may leave it lower, which only costs a renewal. */
static _Atomic size_t threshold;
static _Atomic bool is_threshold_fixed;
/* Bytes of such sizes that have been asked for again, and that no kept block has made up for yet.
 */
static _Atomic size_t asked_again;

bool ebb_runs_need_renewal(size_t size, size_t alignment) {
    return size + alignment + HEADER_BYTES >= FIRST_THRESHOLD && size >= load_count(&threshold) &&
           longest_run() == MAX_RUN_BYTES;
}

void ebb_runs_fix_threshold(size_t size) {
    store_flag(&is_threshold_fixed, true);
    set_count(&threshold, excess(size, HEADER_BYTES));
}

/* `sign` is 1, or that negated. */
static void count_block(const struct run *run, size_t sign) {
    add_shared(&ebb_shards[run_home(run)]->runs, sign);
    add_shared(&ebb_shards[run_home(run)]->run_bytes, sign * run_usable(run));
}

static void bin_run(const struct run *run, uint32_t class) {
    struct unit *const unit = map_unit(run->start);
    unit->chunk_end = (uint32_t)(uintptr_t)run_block(run);
    unit_set_home(unit, run_home(run));
    unit_set_bin(unit, BIN_OFFSET(class));
}

struct run *ebb_runs_take(struct request *request, uint32_t class) {
    struct ebb_heap *const heap = heap_at(request->home);
    const bool needs_renewal = !request->descriptor && class == BINNED_CLASSES &&
                               !request->pages->source.map &&
                               ebb_runs_need_renewal(request->wanted, request->alignment);
    /* A block that grows moves without a copy in a mapping of its own. That pays for one that
     * creeps, or is big enough to get huge pages there, if its pages could not be kept anyway. */
    const bool moves = is_creeping(request) || (request->copied && request->size > MAX_CREDIT);
    ebb_density_plan(request);
    /* A region's tables would take more than such a block is likely to use. */
    const bool is_sparse = request->size >= 2 * HUGE_BYTES && request->purpose != PURPOSE_DENSE &&
                           !ebb_density_is_filled(request->band);
    const size_t most = is_sparse ? MAX_SPARSE_MAPPINGS : moves ? MAX_EXTRA_MAPPINGS : 0;
    const bool is_large = request->size > longest_run() || request->alignment > MAX_RUN_ALIGNMENT ||
                          (needs_renewal && ebb_large_totals().blocks < most);
    request->size = is_large ? ebb_large_round(request->size) : request->size;
    if (heap && !ebb_heap_charge(heap, request->size, request))
        return NULL;
    struct run *const run = is_large ? ebb_large_take(request) : ebb_pages_take(request);
    if (heap)
        ebb_heap_settle(heap, run, request->size);
    if (!run || run->is_chunk)
        return run;
    count_block(run, 1);
    run->needs_renewal = needs_renewal;
    if (!needs_renewal && run->size >= FIRST_THRESHOLD && run->region &&
        load_count(&asked_again) < MAX_RUN_BYTES)
        add_count(&asked_again, run->size);
    if (class < BINNED_CLASSES && !is_large)
        bin_run(run, class);
    return run;
}

/* In a program that keeps replacing such blocks, the pages are worth keeping if their marks can be
 * undone. A pinnable block may have marks that no call undoes, such as userfaultfd's. */
static void judge_renewal(struct run *run) {
    if (!run->was_outgrown && !load_flag(&is_threshold_fixed) && run->size <= MAX_RUN_BYTES)
        set_count(&threshold, max_size(load_count(&threshold), run_usable(run) + 1));
    if (!run->region || run->purpose == PURPOSE_PINNABLE ||
        (load_count(&asked_again) < run->size && !run->was_outgrown))
        return;
    set_count(&asked_again, excess(load_count(&asked_again), run->size));
    run->needs_renewal = !ebb_os_undo_marks(run->start, run->size);
}

bool ebb_runs_give(struct run *run) {
    struct ebb_heap *const heap = heap_at(run_home(run));
    if (atomic_exchange_explicit(&run->is_freed, true, memory_order_relaxed))
        return false;
    if (!run->is_chunk)
        count_block(run, SIZE_MAX);
    if (run_is_binned(run))
        unit_set_bin(map_unit(run->start), 0);
    if (run->needs_renewal)
        judge_renewal(run);
    if (heap)
        ebb_heap_forget(heap, run);
    poison(run->start, run->size);
    (run->region ? ebb_pages_give : ebb_large_give)(run);
    return true;
}

void ebb_runs_give_all(struct list *runs) {
    while (runs->first) {
        struct run *const run = run_of(runs->first);
        list_remove(runs, &run->link);
        ebb_runs_give(run);
    }
}

bool ebb_runs_resize(struct run *run, struct request *request) {
    struct ebb_heap *const heap = heap_at(run_home(run));
    const size_t before = run->size;
    request->size = run->region ? request->size : ebb_large_round(request->size);
    const size_t more = excess(request->size, before);
    if (request->size == before)
        return true;
    if (heap && !ebb_heap_charge(heap, more, request))
        return false;
    if (more > 0)
        ebb_density_plan(request);
    const bool is_done = (run->region ? ebb_pages_resize : ebb_large_resize)(run, request);
    if (heap)
        ebb_heap_settle(heap, NULL, before + more - run->size);
    if (!is_done)
        return false;
    add_shared(&ebb_shards[run_home(run)]->run_bytes, run->size - before);
    if (run_is_binned(run))
        unit_set_bin(map_unit(run->start), 0);
    run->needs_renewal |= run->region && !request->pages->source.map && more > 0 &&
                          ebb_runs_need_renewal(request->wanted, request->alignment);
    return true;
}
