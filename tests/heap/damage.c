/* ebb_check against damage planted in each kind of table, and the reports of misuse. */
#include <string.h>
#include <unistd.h>

#include "cache/bins.h"
#include "central/shard.h"
#include "pages/space.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"

#define SIZE 64

static struct block small[40], runs[3], large;

static void build_heap(void) {
    actors_take_stage();
    configure("huge_pages=off,decay=off");
    blocks_fill(small, COUNT_OF(small), SIZE);
    runs[0] = block_new(2 * MAX_BINNED_BYTES);
    blocks_fill(runs + 1, 2, 2 * MIN_RUN_BYTES);
    large = block_new(MAX_RUN_BYTES + 1);
    ebb_free(runs[2].start);
    ebb_cache_flush_class(ebb_own_cache, class_of_size(2 * MIN_RUN_BYTES));
    ebb_free(small[1].start);
    REQUIRE(ebb_check());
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
    REQUIRE(!ebb_check());

    _exit(0);
}

static void assert_all_are_reported(struct flaw *flaws, size_t count) {
    size_t missed = 0;
    for (struct flaw *flaw = flaws; flaw < flaws + count; flaw++) {
        char output[512];
        if (status_and_output_of_child(plant_and_check, flaw, output, sizeof output) != 0 ||
            !strstr(output, "ebbmalloc: check failed at 0x")) {
            note("damage to %s was not reported: %s", flaw->name, output);
            missed++;
        }
    }
    REQUIRE_EQUAL(missed, 0);
}

TEST(damage_to_chunks_and_their_lists_is_reported) {
    build_heap();
    struct chunk *const chunk = map_chunk(small[0].start);
    struct central *const central = central_of(ebb_shards[run_home(&chunk->run)], chunk->class);
    struct unit *const unit = map_unit(chunk->first);
    struct flaw flaws[] = {
        FLAW(chunk->bits[0], 1),
        FLAW(chunk->summary, 2),
        FLAW(chunk->shut, 1),
        FLAW(chunk->capacity, 1),
        FLAW(chunk->free, 1),
        FLAW(chunk->run.absent, 1),

        FLAW(chunk->class, 1),
        FLAW(chunk->class, 128),
        FLAW(chunk->run.home, 1),
        FLAW(chunk->list, 1),
        FLAW(chunk->is_aging, 1),
        FLAW(chunk->run.link.prev, 8),
        FLAW(chunk->first, SIZE),
        FLAW(chunk->relist_at, chunk->relist_at),
        FLAW(unit->bin, 2),
        FLAW(unit->home, 1),

        FLAW(chunk->blocks, 1),
        FLAW(central->blocks, 1),
        FLAW(central->chunk_bytes, 1),
        FLAW(unit->chunk_end, 1),
        FLAW(central->chunks, 1),
        FLAW(central->free_blocks, 1),
        FLAW(central->partial[chunk->list].first, (uintptr_t)&chunk->run.link),
    };
    assert_all_are_reported(flaws, COUNT_OF(flaws));
}

TEST(damage_to_runs_and_free_space_is_reported) {
    build_heap();
    struct run *const run = map_run(runs[0].start);
    struct region *const region = run->region;
    struct page_heap *const heap = region->heap;
    struct huge_page *const page = huge_page_at(region, run->start);
    struct run *const mapping = map_run(large.start);
    const size_t number = page_number(region, run->start) % HUGE_PAGES;
    struct flaw flaws[] = {
        FLAW(run->size, GIB),
        FLAW(run->region, CACHE_LINE),
        FLAW(run->is_chunk, 1),
        FLAW(run->start, HUGE_BYTES),
        FLAW(page->used[number / GROUP_PAGES], bit(number % GROUP_PAGES)),
        FLAW(page->idle[number / GROUP_PAGES], bit(number % GROUP_PAGES)),
        FLAW(page->written[number / GROUP_PAGES], bit(number % GROUP_PAGES)),
        FLAW(page->is_committed, 1),
        FLAW(region->tree[1][PAGES_FREE].longest[1], 4),
        FLAW(region->tree[region->leaves][PAGES_IDLE].front, 1),
        FLAW(region->link.prev, 8),
        FLAW(heap->idle, PAGE_BYTES),
        FLAW(heap->blank, PAGE_BYTES),
        FLAW(heap->used, PAGE_BYTES),
        FLAW(heap->free_runs, 1),
        FLAW(heap->reserved, HUGE_BYTES),
        FLAW(heap->committed, HUGE_BYTES),
        FLAW(mapping->size, PAGE_BYTES),
        FLAW(mapping->start, HUGE_BYTES),
    };
    assert_all_are_reported(flaws, COUNT_OF(flaws));
}

TEST(damage_to_a_mixed_chunk_is_reported) {
    actors_take_stage();
    ebb_heap *const heap = ebb_heap_create("small", NULL);
    struct chunk *const chunk = map_chunk(ebb_heap_malloc(heap, SIZE));
    REQUIRE(chunk_pieces(chunk) && ebb_check());
    struct flaw flaws[] = {
        FLAW(chunk_pieces(chunk)->words[1], 1),
        FLAW(chunk->free, 1),
        FLAW(chunk->list, 1),
        FLAW(map_unit(chunk->run.start)->bin, CACHE_LINE),
        FLAW(heap->shard.mixed.free_blocks, 1),
    };
    assert_all_are_reported(flaws, COUNT_OF(flaws));
}

TEST(damage_to_a_bin_is_reported) {
    build_heap();
    struct bin *const bin = bin_of_class(ebb_own_cache, class_of_size(SIZE));
    const struct chunk *const chunk = map_chunk(small[0].start);
    const char *const free_block = run_end(&chunk->run) - SIZE;
    REQUIRE(bin_count(bin) > 0 && ebb_central_is_free(free_block, true));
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

TEST(a_second_free_is_reported_at_once_wherever_the_block_has_got_to) {
    build_heap();
    configure("shards=2");
    assert_free_is_refused(small[1].start, "double free");
    assert_free_is_refused(runs[2].start, "double free");
    static struct block more[4 * BATCH_CAPACITY];
    blocks_fill(more, COUNT_OF(more), 2 * SIZE);
    act_as(1);
    assert_free_is_refused(small[1].start, "double free");
    for (size_t i = 0; i < COUNT_OF(more); i++)
        ebb_free(more[i].start);
    REQUIRE(!ebb_queue_is_empty(&ebb_shards[0]->inboxes[class_of_size(2 * SIZE)].queue));
    for (size_t i = 0; i < COUNT_OF(more); i += BATCH_CAPACITY / 4)
        assert_free_is_refused(more[i].start, "double free");
    for (size_t i = 2; i < COUNT_OF(small); i++)
        ebb_free(small[i].start);

    assert_free_is_refused(small[2].start, "double free");
    assert_free_is_refused(small[COUNT_OF(small) - 1].start, "double free");
    REQUIRE(ebb_check());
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
    block[1] = tag_of(ebb_secret, block);
    block = ebb_realloc(block, SIZE - 1);
    block[1] = tag_of(ebb_secret, block);
    ebb_free(block);
    assert_heap_drains();
}
