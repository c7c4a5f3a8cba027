/* ebb_check against damage planted in each kind of table, and the reports of misuse. */
#include <string.h>
#include <unistd.h>

#include "cache/bins.h"
#include "central/shard.h"
#include "pages/heap.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/runner.h"

#define SIZE 64

static struct block small[40], runs[3], large;

static void build_heap(void) {
    actors_take_stage();
    configure("huge_pages=off,decay=off");
    blocks_fill(small, COUNT_OF(small), SIZE);
    runs[0] = block_new(2 * MAX_SPARE_BYTES);
    blocks_fill(runs + 1, 2, 2 * MIN_RUN_BYTES);
    large = block_new(MAX_RUN_BYTES + 1);
    ebb_free(runs[2].start);
    ebb_cache_flush_class(ebb_thread_cache, class_of_size(2 * MIN_RUN_BYTES));
    ebb_free(small[1].start);
    assert_true(ebb_check());
}

struct flaw {
    const char *name;
    void *field; /* of any integer or pointer type */
    size_t size;
    uint64_t flipped_bits;
};

#define FLAW(field, bits)                                                                          \
    { #field, (void *)(uintptr_t) & (field), sizeof(__typeof__(field)), (bits) }

static void plant_and_check(void *context) {
    const struct flaw *const flaw = context;
    uint64_t value = 0;
    memcpy(&value, flaw->field, flaw->size);
    value ^= flaw->flipped_bits;
    memcpy(flaw->field, &value, flaw->size);
    assert_false(ebb_check());
    /* The check at exit would stumble over the damage too. */
    _exit(0);
}

static void assert_all_are_reported(struct flaw *flaws, size_t count) {
    size_t missed = 0;
    for (struct flaw *flaw = flaws; flaw < flaws + count; flaw++) {
        char output[512];
        if (status_and_output_of_child(plant_and_check, flaw, output, sizeof output) != 0 ||
            !strstr(output, "ebbmalloc: check failed at 0x")) {
            print_error("damage to %s was not reported: %s\n", flaw->name, output);
            missed++;
        }
    }
    assert_int_equal(missed, 0);
}

TEST(damage_to_chunks_and_their_lists_is_reported) {
    build_heap();
    struct chunk *const chunk = map_chunk(small[0].start);
    struct central *const central = central_of(chunk_home(chunk), chunk->class);
    struct unit *const unit = map_unit(chunk->first);
    struct flaw flaws[] = {
        FLAW(chunk->bits[0], 1),
        FLAW(chunk->summary, 2),
        FLAW(chunk->free, 1),
        FLAW(chunk->absent, 1),
        FLAW(chunk->untagged, 1),
        FLAW(chunk->class, 1),
        FLAW(chunk->class, 128),
        FLAW(chunk->home, 1),
        FLAW(chunk->list, 1),
        FLAW(chunk->is_aging, 1),
        FLAW(chunk->link.prev, 8),
        FLAW(chunk->first, SIZE),
        FLAW(chunk->relist_at, chunk->relist_at),
        FLAW(unit->bin, 2),
        FLAW(unit->home, 1),
        FLAW(unit->class, 1),
        FLAW(chunk->blocks, 1),
        FLAW(central->blocks, 1),
        FLAW(central->chunk_bytes, 1),
        FLAW(unit->chunk_end, 1),
        FLAW(central->chunks, 1),
        FLAW(central->free_blocks, 1),
        FLAW(central->partial[chunk->list].first, (uintptr_t)chunk),
    };
    assert_all_are_reported(flaws, COUNT_OF(flaws));
}

TEST(damage_to_runs_and_the_ledger_is_reported) {
    build_heap();
    struct run *const run = map_run(runs[0].start);
    struct run *const spare = map_run(runs[2].start);
    struct run *const free_run = run->region->last;
    struct page_heap *const heap = heap_of(run);
    struct huge_page *const page = huge_page_at(run->region, run->start);
    struct run *const mapping = map_run(large.start);
    struct group *const group =
        &page->groups[offset_in(run->region, run->start) % HUGE_BYTES / GROUP_BYTES + 1];
    assert_true(free_run->is_free);
    struct flaw flaws[] = {
        FLAW(run->size, PAGE_BYTES),
        FLAW(run->is_free, 1),
        FLAW(run->after, CACHE_LINE),
        FLAW(run->use, RUN_CHUNK),
        FLAW(map_unit(run->start)->slot, (uintptr_t)run),
        FLAW(free_run->is_warm, 1),
        FLAW(free_run->link.prev, 8),
        FLAW(spare->use, RUN_SPARE),
        FLAW(ebb_shards[spare->home]->spares.bytes, PAGE_BYTES),
        FLAW(map_unit(spare->start)->bin, 64),
        FLAW(map_unit(runs[1].start)->bin, 64),
        FLAW(map_unit(runs[1].start)->chunk_end, 16),
        FLAW(group->held, 1),
        FLAW(group->idle, 1),
        FLAW(run->kind, 1),
        FLAW(page->used, 1),
        FLAW(page->is_committed, 1),
        FLAW(run->region->first, CACHE_LINE),
        FLAW(heap->ledger.idle, PAGE_BYTES),
        FLAW(heap->ledger.blank, PAGE_BYTES),
        FLAW(heap->ledger.used, PAGE_BYTES),
        FLAW(heap->regions.reserved, HUGE_BYTES),
        FLAW(heap->regions.committed, HUGE_BYTES),
        FLAW(mapping->size, PAGE_BYTES),
        FLAW(mapping->use, RUN_SPARE),
        FLAW(mapping->start, HUGE_BYTES),
    };
    assert_all_are_reported(flaws, COUNT_OF(flaws));
}

TEST(damage_to_a_bin_is_reported) {
    build_heap();
    struct bin *const bin = bin_of_class(ebb_thread_cache, class_of_size(SIZE));
    const struct chunk *const chunk = map_chunk(small[0].start);
    const char *const free_block = run_end(chunk->run) - SIZE;
    assert_true(bin_count(bin) > 0 && ebb_central_is_free(free_block, true));
    struct flaw flaws[] = {
        FLAW(bin->ceiling, (uintptr_t)bin->ceiling ^ (uintptr_t)bin->base),
        FLAW(bin->reciprocal, 1),
        FLAW(bin->base[0], (uintptr_t)bin->base[0] ^ (uintptr_t)free_block),
        FLAW(bin->base[0], (uintptr_t)bin->base[0] ^ (uintptr_t)runs[0].start),
    };
    assert_all_are_reported(flaws, COUNT_OF(flaws));
}

static void assert_free_is_refused(void *pointer, const char *fault) {
    assert_aborts_saying(ebb_free, pointer, fault);
}

TEST(strict_tags_catch_a_second_free_at_once_wherever_the_block_has_got_to) {
    configure("free_tags=strict");
    build_heap();
    configure("shards=2");
    assert_free_is_refused(small[1].start, "double free");
    assert_free_is_refused(runs[2].start, "double free");
    act_as(1);
    assert_free_is_refused(small[1].start, "double free");
    for (size_t i = 2; i < COUNT_OF(small); i++)
        ebb_free(small[i].start);
    assert_false(ebb_queue_is_empty(&central_of(0, class_of_size(SIZE))->queue));
    assert_free_is_refused(small[2].start, "double free");
    assert_free_is_refused(small[COUNT_OF(small) - 1].start, "double free");
    assert_true(ebb_check());
    assert_free_is_refused(small[2].start, "double free");
    ebb_free(large.start);
    ebb_trim();
    assert_free_is_refused(runs[2].start, "double free");
    assert_free_is_refused(large.start, "double free");
}

TEST(stray_pointers_are_told_apart) {
    build_heap();
    assert_free_is_refused(small[0].start + 16, "inside a block");
    assert_free_is_refused(small[0].start + 1, "inside a block");
    assert_free_is_refused(runs[0].start + MIB, "inside a block");
    assert_free_is_refused(large.start + 16, "inside a block");
    assert_free_is_refused(small, "not from this heap");
}

TEST(a_live_block_that_holds_its_own_tag_is_freed_like_any_other) {
    actors_take_stage();
    uint64_t *block = ebb_malloc(SIZE);
    block[1] = tag_by_map(block);
    block = ebb_realloc(block, SIZE - 1);
    block[1] = tag_by_map(block);
    ebb_free(block);
    assert_heap_drains();
}
