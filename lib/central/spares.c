/* Each shard's spare runs: empty chunks and freed mid-sized blocks, reused without a search.
 */
#include "base/fault.h"
#include "central/shard.h"

/* A shard may hold its share of half the process's budget, up to this. When it holds more, the
 * older half goes back to the page heaps. */
#define MAX_SHARD_BYTES (4 * MIB)

/* Long chunks are fetched so much at a time. Those of the staggered classes come in so many sizes
 * that spare ones would seldom suit. */
#define FETCH_BYTES (256 * KIB)

size_t ebb_spares_round(size_t size) {
    size = max_size(size, MIN_RUN_BYTES);
    return align_up(size, size <= MIB ? (size_t)1 << step_shift(size) : PAGE_BYTES) + PAGE_BYTES;
}

/* The list whose runs all have at least this size, rounded down. */
static size_t block_list(size_t size) {
    return CHUNK_LISTS + size_step(size - PAGE_BYTES) - size_step(MIN_RUN_BYTES);
}

static size_t chunk_list(enum purpose purpose, size_t size) {
    return (size_t)purpose * MAX_CHUNK_UNITS + size / UNIT_BYTES - 1;
}

static size_t resident_in(const struct run *run) {
    return LIKELY(!run->absent) ? run->size : run->size - count_bits(run->absent) * PAGE_BYTES;
}

static void push(struct spares *spares, size_t list, struct run *run) {
    run->link.next = spares->lists[list];
    spares->lists[list] = &run->link;
    add_count(&spares->bytes, run->size);
    add_count(&spares->resident, resident_in(run));
}

static struct run *remove_run(struct spares *spares, struct link **place) {
    struct run *const run = run_of(*place);
    *place = run->link.next;
    add_count(&spares->bytes, -run->size);
    add_count(&spares->resident, -resident_in(run));
    return run;
}

/* Keeps the newest run of each list in turn, as far as they fit into `bytes`. */
static void shed(struct spares *spares, size_t bytes, struct list *surplus) {
    struct link **places[COUNT_OF(spares->lists)];
    size_t count = 0;
    for (size_t list = 0; list < COUNT_OF(spares->lists); list++)
        if (spares->lists[list])
            places[count++] = &spares->lists[list];
    for (size_t i = 0; count > 0; i = i + 1 < count ? i + 1 : 0) {
        const size_t size = run_of(*places[i])->size;
        if (size <= bytes) {
            bytes -= size;
            places[i] = &(*places[i])->next;
        } else {
            list_push_back(surplus, &remove_run(spares, places[i])->link);
        }
        if (!*places[i])
            places[i] = places[--count];
    }
}

static void keep_within_budget(struct spares *spares, struct list *surplus) {
    const size_t budget = min_size(kept_budget() / 2 / shard_count(), MAX_SHARD_BYTES);
    if (load_count(&spares->bytes) > budget)
        shed(spares, budget / 2, surplus);
}

struct chunk *ebb_spares_make_chunk(uint32_t class, enum chunk_length length,
                                    struct request *request, struct list *fetched) {
    const uint8_t shard = request->shard;
    struct spares *const spares = &ebb_shards[shard]->spares;
    const size_t list = chunk_list(request->purpose, ebb_classes[class].units[length] * UNIT_BYTES);
    const uint32_t kind = ebb_chunk_descriptor_kind(ebb_classes[class].blocks[length]);
    struct chunk *chunk = NULL;
    lock_acquire(&spares->lock, RANK_SHARD);
    while (fetched->first) {
        struct link *const last = list_last(fetched);
        list_remove(fetched, last);
        push(spares, list, run_of(last));
    }
    struct link *const first = spares->lists[list];
    request->hit_limit = first && run_of(first)->absent && affordable_blocks(class) == 0;
    if (first && !request->hit_limit)
        chunk = ebb_pool_take(&spares->descriptors[kind], ebb_chunk_descriptor_bytes(kind));
    if (chunk) {
        struct run *const run = remove_run(spares, &spares->lists[list]);
        run->home = shard;
        ebb_chunk_format(chunk, run, class, length, shard);
    }
    lock_release(&spares->lock, RANK_SHARD);
    return chunk;
}

void ebb_spares_retire_chunk(struct chunk *chunk, struct list *surplus) {
    struct run *const run = chunk->run;
    struct spares *const spares = &ebb_shards[run->home]->spares;
    lock_acquire(&spares->lock, RANK_SHARD);
    ebb_chunk_unformat(chunk);
    ebb_pool_give(&spares->descriptors[ebb_chunk_descriptor_kind(chunk->blocks)], chunk);
    push(spares, chunk_list(run->purpose, run->size), run);
    stir(run->size);
    keep_within_budget(spares, surplus);
    lock_release(&spares->lock, RANK_SHARD);
}

bool ebb_spares_fetch(uint32_t class, enum chunk_length length, struct request *request,
                      struct list *fetched) {
    request->size = ebb_classes[class].units[length] * UNIT_BYTES;
    request->alignment = UNIT_BYTES;
    request->for_chunk = true;
    const size_t bytes = ebb_classes[class].size > MAX_UNSTAGGERED_BYTES ? 0
                         : length == CHUNK_LONG                          ? FETCH_BYTES
                                                                         : FETCH_BYTES / 4;
    return ebb_pages_take_chunks(request, max_size(bytes / request->size, 1), fetched) > 0;
}

/* The caller holds the lock of the run's home. */
static void bin_run(const struct run *run) {
    const size_t size = run->size - PAGE_BYTES;
    if (size <= MAX_SMALL_BYTES || size > MAX_BINNED_BYTES)
        return;
    const uint32_t class = class_of_size(size);
    if (ebb_classes[class].size != size)
        return;
    struct unit *const unit = map_unit(run->start);
    unit->chunk_end = (uint32_t)(uintptr_t)run_block(run);
    unit_set_bin(unit, BIN_OFFSET(class));
    unit->class = (uint8_t) class;
    atomic_store_explicit(&unit->home, run->home, memory_order_relaxed);
}

static void note_taken(struct spares *spares, const struct run *run,
                       const struct request *request) {
    add_count(&spares->padding, run_padding(run));
    if (request->for_bin)
        bin_run(run);
}

static struct run *take_spare_block(struct spares *spares, const struct request *request) {
    const size_t first = block_list(request->size);
    struct run *run = NULL;
    shard_lock(request->shard, &spares->lock, RANK_SHARD);
    for (size_t list = first; list < min_size(first + RUN_SIZES_TRIED, COUNT_OF(spares->lists));
         list++) {
        if (spares->lists[list] && (request->purpose != PURPOSE_PINNABLE ||
                                    run_of(spares->lists[list])->purpose == PURPOSE_PINNABLE)) {
            run = remove_run(spares, &spares->lists[list]);
            run->use = RUN_BLOCK;
            run->offset = offset_for(run, request);
            note_taken(spares, run, request);
            break;
        }
    }
    lock_release(&spares->lock, RANK_SHARD);
    return run;
}

struct run *ebb_spares_take_block(struct request *request) {
    struct spares *const spares = &ebb_shards[request->shard]->spares;
    struct run *run =
        request->size <= MAX_SPARE_BYTES && request->alignment == PAGE_BYTES && !request->for_growth
            ? take_spare_block(spares, request)
            : NULL;
    if (run) {
        request->dirty_from = 0;
        request->dirty_to = run->size;
        return run;
    }
    run = ebb_pages_take_block(request);
    if (!run)
        return NULL;
    run->home = request->shard;
    lock_acquire(&spares->lock, RANK_SHARD);
    note_taken(spares, run, request);
    for (size_t kind = 0; wants_tables_resident(run, request) && kind < DESCRIPTOR_SIZES; kind++)
        ebb_pool_stock(&spares->descriptors[kind], 0);
    lock_release(&spares->lock, RANK_SHARD);
    return run;
}

void ebb_spares_unbin_run(const struct run *run) {
    if (!run_is_binned(run))
        return;
    struct spares *const spares = &ebb_shards[run->home]->spares;
    lock_acquire(&spares->lock, RANK_SHARD);
    unit_set_bin(map_unit(run->start), 0);
    lock_release(&spares->lock, RANK_SHARD);
}

bool ebb_spares_give_block(struct run *run) {
    struct spares *const spares = &ebb_shards[run->home]->spares;
    struct list surplus = {0};
    lock_acquire(&spares->lock, RANK_SHARD);
    const bool was_live = run->use == RUN_BLOCK;
    if (was_live) {
        run->use = RUN_SPARE;
        add_count(&spares->padding, -run_padding(run));
        stir(run->size);
        if (run_is_binned(run))
            unit_set_bin(map_unit(run->start), 0);
        /* No aligned request takes a spare, so those would only hold up their places. */
        if (run->size <= MAX_SPARE_BYTES && !run->is_over_aligned)
            push(spares, block_list(run->size), run);
        else
            list_push_front(&surplus, &run->link);
        keep_within_budget(spares, &surplus);
    }
    lock_release(&spares->lock, RANK_SHARD);
    ebb_pages_give_all(&surplus);
    return was_live;
}

void ebb_spares_flush(uint32_t shard, struct sweep *sweep) {
    struct spares *const spares = &ebb_shards[shard]->spares;
    struct list surplus = {0};
    if (load_count(&spares->bytes) == 0)
        return;
    lock_acquire(&spares->lock, RANK_SHARD);
    sweep_spend(sweep, load_count(&spares->bytes) / UNIT_BYTES * COST_OF_LOOK);
    shed(spares, 0, &surplus);
    lock_release(&spares->lock, RANK_SHARD);
    ebb_pages_give_all(&surplus);
}

bool ebb_spares_release(uint32_t shard, struct sweep *sweep) {
    struct spares *const spares = &ebb_shards[shard]->spares;
    bool is_done = true;
    lock_acquire(&spares->lock, RANK_SHARD);
    for (size_t kind = 0; is_done && kind < DESCRIPTOR_SIZES; kind++)
        is_done = ebb_pool_shrink(&spares->descriptors[kind], sweep);
    lock_release(&spares->lock, RANK_SHARD);
    return is_done;
}

bool ebb_spares_check(const struct spares *spares) {
    size_t bytes = 0, resident = 0;
    for (size_t list = 0; list < COUNT_OF(spares->lists); list++) {
        for (struct link *at = spares->lists[list]; at; at = at->next) {
            const struct run *const run = run_of(at);
            if (!SOUND(bytes < load_count(&spares->bytes), run->start) ||
                !SOUND(run->use == RUN_SPARE, run->start) ||
                !SOUND(list == (list < CHUNK_LISTS ? chunk_list(run->purpose, run->size)
                                                   : block_list(run->size)),
                       run->start))
                return false;
            bytes += run->size;
            resident += resident_in(run);
        }
    }
    return SOUND(bytes == load_count(&spares->bytes), spares) &&
           SOUND(resident == load_count(&spares->resident), spares);
}
