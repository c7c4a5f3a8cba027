/* The OS layer, and the tables that stand right on it: pools, the address map and the gauges. */
#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "os/confinement.h"
#include "os/kernel.h"
#include "os/mapping.h"
#include "os/system.h"
#include "pages/growth.h"
#include "pages/map.h"
#include "pages/pool.h"
#include "pages/usage.h"
#include "support/checks.h"
#include "support/machine.h"

TEST(mappings_are_aligned_zero_and_leave_no_slack) {
    const size_t size = 3 * ebb_kernel_page_size();
    const size_t at_start = machine_mapped_bytes();
    for (size_t alignment = 1; alignment <= GIB; alignment *= 8) {
        char *const start = ebb_os_map(size, alignment);
        REQUIRE(start && (uintptr_t)start % alignment == 0);
        REQUIRE_EQUAL(start[0] | start[size - 1], 0);
        REQUIRE_EQUAL(machine_mapped_bytes(), at_start + size);
        REQUIRE(ebb_os_unmap(start, size));
    }
}

TEST(impossible_mappings_fail_and_keep_errno) {
    const size_t page = ebb_kernel_page_size();
    errno = EDOM;
    REQUIRE(!ebb_os_map(-page, HUGE_BYTES));
    REQUIRE(!ebb_os_reserve(align_down(PTRDIFF_MAX, page), GIB));
    REQUIRE_EQUAL(ebb_kernel_call(-1, 0, 0, 0, 0, 0, 0), -ENOSYS);
    REQUIRE_EQUAL(errno, EDOM);
}

TEST(a_purge_zeroes_its_pages_and_no_others) {
    const size_t page = ebb_kernel_page_size();
    char *const start = ebb_os_reserve(4 * page, 0);
    REQUIRE(ebb_os_commit(start, 3 * page));
    memset(start, 1, 3 * page);
    REQUIRE_EQUAL(machine_resident_bytes(start, 3 * page), 3 * page);
    REQUIRE(ebb_os_purge(start + page, page));
    REQUIRE_EQUAL(machine_resident_bytes(start + page, page), 0);
    REQUIRE(start[page - 1] && !start[page] && !start[2 * page - 1] && start[2 * page]);
}

TEST(resident_pages_are_counted_without_touching_any) {
    if (ebb_kernel_page_size() != PAGE_BYTES || ebb_is_filtered())
        skip_because("the heap does not ask here");
    char *const start = ebb_os_map(8 * PAGE_BYTES, 0);
    ebb_os_advise_huge(start, 8 * PAGE_BYTES, false);
    memset(start, 0, 3 * PAGE_BYTES);
    REQUIRE_EQUAL(ebb_os_count_resident(start, 8), 3);
    REQUIRE_EQUAL(machine_resident_bytes(start, 8 * PAGE_BYTES), 3 * PAGE_BYTES);
    machine_refuse(SYSTEM_PROBE);
    REQUIRE_EQUAL(ebb_os_count_resident(start, 8), SIZE_MAX);
}

TEST(a_mapping_keeps_its_bytes_when_it_grows) {
    const size_t page = ebb_kernel_page_size();
    char *const start = ebb_os_map(2 * page, 0);
    start[page - 1] = 7;
    /* The second page is in the way. */
    const char *const moved = ebb_os_remap(start, page, 64 * page);
    REQUIRE(moved && moved != start);
    REQUIRE(moved[page - 1] == 7 && moved[64 * page - 1] == 0);
}

TEST(questions_that_the_kernel_refuses_get_zero) {
    REQUIRE(ebb_os_physical_memory() > 0);
    REQUIRE(ebb_os_random() != ebb_os_random());
    REQUIRE(ebb_os_barrier());
    machine_refuse(SYSTEM_OTHER);
    struct cpu_set cpus = {{1}};
    ebb_os_allowed_cpus(&cpus);
    REQUIRE_EQUAL(cpus.words[0] | ebb_os_thread_count(), 0);
    REQUIRE_EQUAL(ebb_os_address_limit(), SIZE_MAX);
    REQUIRE_EQUAL(ebb_os_physical_memory() | ebb_os_random(), 0);
    machine_refuse(SYSTEM_BARRIER);
    REQUIRE(!ebb_os_barrier());
}

#define ITEMS 4000
#define ITEM_WORDS 24

/* Slabs that are mapped ahead of need, and untouched. */
#define STOCK_BYTES (192 * KIB)

static void take_item(struct pool *pool, size_t **items, size_t index) {
    items[index] = ebb_pool_take(pool, ITEM_WORDS * sizeof(size_t));
    REQUIRE(items[index] && (uintptr_t)items[index] % CACHE_LINE == 0);
    for (size_t word = 0; word < ITEM_WORDS; word++)
        items[index][word] = index;
}

static void give_item(struct pool *pool, size_t **items, size_t index) {
    for (size_t word = 0; word < ITEM_WORDS; word++)
        REQUIRE_EQUAL(items[index][word], index);
    ebb_pool_give(pool, items[index]);
    items[index] = NULL;
}

TEST(a_pool_reuses_its_items_and_unmaps_empty_slabs) {
    static size_t *items[ITEMS];
    const size_t mapped = machine_mapped_bytes();
    const size_t metadata = gauge(GAUGE_METADATA);
    struct pool pool = {0};
    for (size_t i = 0; i < ITEMS; i++)
        take_item(&pool, items, i);
    const size_t peak = machine_mapped_bytes();
    for (size_t step = 0; step < 10 * (size_t)ITEMS; step++) {
        const size_t i = random_below(ITEMS);
        (items[i] ? give_item : take_item)(&pool, items, i);
        ebb_pool_shrink(&pool);
        REQUIRE(machine_mapped_bytes() <= peak + STOCK_BYTES);
    }
    for (size_t i = 0; i < ITEMS; i++)
        if (items[i])
            give_item(&pool, items, i);
    ebb_pool_shrink(&pool);
    REQUIRE_BETWEEN(machine_mapped_bytes(), mapped, mapped + STOCK_BYTES);
    REQUIRE_EQUAL(gauge(GAUGE_MAPPED), machine_mapped_bytes());
    REQUIRE_EQUAL(gauge(GAUGE_METADATA), metadata);
}

TEST(a_pool_keeps_a_slab_that_cannot_be_unmapped) {
    struct pool pool = {0};
    void *const item = ebb_pool_take(&pool, CACHE_LINE);
    ebb_pool_give(&pool, item);
    machine_refuse(SYSTEM_UNMAP);
    ebb_pool_shrink(&pool);
    machine_refuse(SYSTEM_MAP);
    REQUIRE(ebb_pool_take(&pool, CACHE_LINE) == item);
    for (size_t slabs = 0; ebb_pool_take(&(struct pool){0}, CACHE_LINE); slabs++)
        REQUIRE(slabs < STOCK_BYTES / (64 * KIB));
}

/* The map never looks at the addresses that it describes, so these need not exist. */
static char *window_end(void) {
    return (char *)ebb_map_window.last + 1;
}

/* A leaf covers a GiB. */
static char *leaf_boundary(void) {
    return align_pointer_up(window_end(), GIB) + 4 * GIB;
}

static void enter_run(struct run *run) {
    unit_set_slot(map_unit(run->start), (uintptr_t)run);
}

TEST(the_map_covers_a_range_across_two_leaves) {
    char *const low = leaf_boundary() - HUGE_BYTES;
    REQUIRE(!map_unit(low));
    REQUIRE(ebb_map_cover(low, 2 * HUGE_BYTES));
    REQUIRE(!map_unit(leaf_boundary() + GIB));
    struct run runs[] = {{.start = low}, {.start = leaf_boundary() + PAGE_BYTES, .offset = 64}};
    for (size_t i = 0; i < COUNT_OF(runs); i++)
        enter_run(&runs[i]);
    for (size_t i = 0; i < COUNT_OF(runs); i++) {
        REQUIRE(map_run(run_block(&runs[i])) == &runs[i]);
        REQUIRE(!map_run(runs[i].start + 16));
        REQUIRE(!map_unit(runs[i].start + bit(ADDRESS_BITS)));
    }
}

#define COVERERS 4
#define FAR_RUNS 16

static struct run far_runs[COVERERS][FAR_RUNS];

static void *cover_far_runs(void *row) {
    for (struct run *run = row; run < (struct run *)row + FAR_RUNS; run++) {
        REQUIRE(ebb_map_cover(run->start, HUGE_BYTES));
        enter_run(run);
    }
    return NULL;
}

/* Leaves a TiB apart share a bucket, and each thread needs each leaf. */
TEST(threads_that_race_for_the_leaves_of_one_bucket_lose_no_entry) {
    pthread_t threads[COVERERS];
    for (size_t i = 0; i < COVERERS; i++) {
        for (size_t leaf = 0; leaf < FAR_RUNS; leaf++)
            far_runs[i][leaf].start = leaf_boundary() + leaf * KIB * GIB + i * HUGE_BYTES;
        REQUIRE_EQUAL(pthread_create(&threads[i], NULL, cover_far_runs, far_runs[i]), 0);
    }
    for (size_t i = 0; i < COVERERS; i++)
        pthread_join(threads[i], NULL);
    for (size_t i = 0; i < COVERERS; i++)
        for (size_t leaf = 0; leaf < FAR_RUNS; leaf++)
            REQUIRE(map_run(far_runs[i][leaf].start) == &far_runs[i][leaf]);
    REQUIRE(!map_unit(leaf_boundary() + FAR_RUNS * KIB * GIB));
}

TEST(the_window_grows_to_its_full_size_and_no_entry_moves) {
    struct run runs[5];
    for (size_t i = 0; i < COUNT_OF(runs); i++) {
        runs[i] = (struct run){.start = window_end() - max_size(i * WINDOW_BYTES / 4, HUGE_BYTES)};
        REQUIRE(!is_in_window(runs[i].start));
        REQUIRE(ebb_map_cover(runs[i].start, HUGE_BYTES) && is_in_window(runs[i].start));
        enter_run(&runs[i]);
        for (size_t earlier = 0; earlier <= i; earlier++)
            REQUIRE(map_run(runs[earlier].start) == &runs[earlier]);
    }
    const char *const beyond = window_end() - WINDOW_BYTES - HUGE_BYTES;
    REQUIRE(ebb_map_cover(beyond, 2 * HUGE_BYTES) && ebb_map_leaf_unit(beyond));
    REQUIRE(!(is_in_window(beyond) || is_in_window(window_end()) || is_in_window(NULL)));
}

/* An entry in a leaf would be lost from sight when the window grows after all. */
TEST(a_range_that_the_window_cannot_grow_to_is_not_covered) {
    const char *const start = window_end() - GIB;
    machine_refuse(SYSTEM_COMMIT);
    REQUIRE(!ebb_map_cover(start, HUGE_BYTES));
    REQUIRE(!map_unit(start));
}

static void assert_forgetting_spares_neighbours(char *middle) {
    struct run below = {.start = middle - 130 * MIB - MIN_RUN_BYTES};
    struct run above = {.start = middle + 130 * MIB};
    const size_t purges = machine_calls(SYSTEM_PURGE);
    REQUIRE(ebb_map_cover(middle - 132 * MIB, 264 * MIB));
    enter_run(&below);
    enter_run(&above);
    ebb_map_forget(middle - 130 * MIB, 260 * MIB);
    REQUIRE(machine_calls(SYSTEM_PURGE) > purges);
    REQUIRE(map_run(below.start) == &below);
    REQUIRE(map_run(above.start) == &above);
}

TEST(forgetting_a_range_spares_its_neighbours) {
    assert_forgetting_spares_neighbours(leaf_boundary());
    assert_forgetting_spares_neighbours(window_end());
    assert_forgetting_spares_neighbours(window_end() - GIB);
}

TEST(a_borrowed_leaf_covers_without_fail_or_is_put_away) {
    struct leaf *leaves[3];
    for (size_t i = 0; i < COUNT_OF(leaves); i++)
        leaves[i] = ebb_map_borrow_leaf();
    const size_t mapped = machine_mapped_bytes();
    machine_refuse(SYSTEM_MAP);
    REQUIRE(!ebb_map_cover(leaf_boundary(), HUGE_BYTES));
    ebb_map_cover_with(leaf_boundary(), leaves[0]);
    const struct unit *const unit = map_unit(leaf_boundary());
    for (size_t i = 1; i < COUNT_OF(leaves); i++)
        ebb_map_cover_with(leaf_boundary(), leaves[i]);
    REQUIRE(unit && map_unit(leaf_boundary()) == unit);
    REQUIRE(machine_mapped_bytes() < mapped);
}

TEST(charges_stop_exactly_at_the_limit) {
    configure("limit=8M");
    REQUIRE(!ebb_growth_charge(SIZE_MAX));
    REQUIRE(ebb_growth_charge(8 * MIB - footprint() - 1));
    REQUIRE(!ebb_growth_charge(2));
    REQUIRE(ebb_growth_charge(1));
    REQUIRE_EQUAL(footprint(), 8 * MIB);
    ebb_usage_note_returned(MIB, 0);
    REQUIRE_EQUAL(ebb_growth_room(), MIB);
}

TEST(ages_survive_the_wrap_of_the_clock) {
    ebb_clock.now = 101;
    REQUIRE_EQUAL(age_of(UINT32_MAX - 98), 200);
    REQUIRE_EQUAL(age_of(109), 0);
}
