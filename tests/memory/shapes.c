/* Loads whose shape is hard on size classes and on huge pages. Each bound is what the program
 * writes, with the margin that the manual allows. */
#include "crew.h"
#include "gauges.h"
#include "held_clock.h"

/* The even variants are lone, and the odd ones have a reclaimer. */
static size_t begin(void) {
    skip_unless_pages_are_small();
    hold_clock();
    if (variant % 2)
        crew_start(1, crew_idle);
    return own_bytes();
}

static size_t settled_for(size_t bytes) {
    return bytes / 100 * 115 + 8 * MIB;
}

/* Survivors of the old sizes lie all over the heap, which costs any allocator: a perfect fit for
 * each request, as in glibc, needs about 1.4 times the data. */
CASE_WITH(a_cache_whose_sizes_drift_reuses_its_memory, .variants = 6) {
    static const size_t ends[][2] = {{250, 2000}, {3000, 300}, {2000, 24000}};
    const size_t budget = 64 * MIB, steps = 320, from = ends[variant / 2][0],
                 to = ends[variant / 2][1];
    size_t **const values = (size_t **)table_for(budget / 200);
    const size_t before = begin();
    size_t count = 0, live = 0, most = 0;
    for (size_t step = 0; step < steps; step++) {
        const size_t mean = (from * (steps - step) + to * step) / steps;
        for (size_t added = 0, size = 0; added < (step ? MIB : budget); added += size) {
            size = mean / 10 * 9 + random_below(mean / 5);
            for (live += size; live > budget;) {
                size_t **const victim = &values[random_below(count)];
                live -= **victim;
                free(*victim);
                *victim = values[--count];
            }
            *(values[count++] = filled(size)) = size;
        }
        pass_milliseconds(CLOCK_STEP_MILLISECONDS);
        const size_t now = anonymous_bytes();
        most = now > most ? now : most;
    }
    REQUIRE_AT_MOST(most - before, settled_for(budget / 10 * 14) + RISKED_BYTES);
}

#define BUFFERS 8
#define FINAL_BYTES (31 * MIB)

/* A move by mremap counts as a copy too. Growth by eighths comes to nine times the final size. */
static void grow_side_by_side(size_t member) {
    const size_t step = variant / 2 ? 50000 : 4 * KIB;
    char *buffers[BUFFERS] = {NULL};
    size_t moved = 0;
    for (size_t size = step; size <= FINAL_BYTES; size += step) {
        for (size_t i = 0; i < BUFFERS; i++) {
            const uintptr_t was = (uintptr_t)buffers[i];
            buffers[i] = require_block(realloc(buffers[i], size), size, 16);
            moved += (uintptr_t)buffers[i] == was ? 0 : size - step;
            REQUIRE(size == step || buffers[i][size - step - 1] == (char)(member + i));
            buffers[i][size - 1] = (char)(member + i);
        }
        REQUIRE_AT_MOST(moved, 10 * FINAL_BYTES * BUFFERS);
    }
    for (size_t i = 0; i < BUFFERS; i++)
        free(buffers[i]);
}

CASE_WITH(buffers_that_grow_side_by_side_are_copied_a_few_times, .variants = 4) {
    crew_start(variant % 2, grow_side_by_side);
    grow_side_by_side(1);
    crew_stop();
}

/* The program's own memory would take their place, and it makes no further call. */
CASE_WITH(columns_that_are_handed_over_go_back_one_by_one, .variants = 4) {
    const size_t count = variant / 2 ? 4 : 16, size = 160 * MIB / count;
    const size_t before = begin();
    void **const columns = table_of_filled(count, size);
    for (size_t left = count; left-- > 0;) {
        free(columns[count - left - 1]);
        REQUIRE_AT_MOST(own_bytes(), before + settled_for(left * size) + RISKED_BYTES);
    }
}

CASE_WITH(so_do_small_blocks_that_are_handed_over_in_order, .variants = 4) {
    const size_t size = variant / 2 ? 900 : 50 * KIB, count = 160 * MIB / size;
    const size_t before = begin();
    void **const blocks = table_of_filled(count, size);
    for (size_t i = 0; i < count / 4 * 3; i++)
        free(blocks[i]);
    REQUIRE_AT_MOST(own_bytes(), before + settled_for(count / 4 * size) + RISKED_BYTES);
}

CASE_WITH(barely_used_blocks_keep_nothing_of_filled_ones, .variants = 4) {
    const size_t count = variant / 2 ? 3 : 12, size = 120 * MIB / count;
    const size_t before = begin();
    free_at_random(table_of_filled(count, size), count);
    for (size_t i = 0; i < count; i++)
        *(char *)take(size) = 1;
    pass_milliseconds(5000);
    REQUIRE_AT_MOST(own_bytes(), before + settled_for(0) + RISKED_BYTES);
}

CASE_WITH(the_unwritten_room_of_buffers_that_double_costs_little, .variants = 4) {
    const size_t room = variant / 2 ? 8 * MIB : 512 * KIB, used = room / 16 * 9;
    const size_t count = 256 * MIB / room, before = begin();
    for (size_t i = 0; i < count; i++) {
        char *buffer = NULL;
        for (size_t size = 4 * KIB, written = 0; size <= room; written = size, size *= 2) {
            buffer = require_block(realloc(buffer, size), size, 16);
            memset(buffer + written, 1, (size < room ? size : used) - written);
        }
    }
    pass_milliseconds(5000);
    REQUIRE_AT_MOST(own_bytes() - before, settled_for(count * used) + RISKED_BYTES);
}

CASE_WITH(a_round_size_with_a_header_costs_little_more, .variants = 8) {
    const size_t round = (const size_t[]){4, 16, 32, 64}[variant / 2] * KIB;
    const size_t count = 160 * MIB / round;
    void **const blocks = table_for(count);
    const size_t before = begin();
    for (size_t i = 0; i < 2 * count; i++) {
        void **const slot = &blocks[i < count ? i : random_below(count)];
        free(*slot);
        *slot = filled(round + 16 + random_below(97));
    }
    pass_milliseconds(5000);
    REQUIRE_AT_MOST(own_bytes() - before, settled_for(count * (round + 64)));
}

CASE_WITH(buffers_that_are_aligned_for_vectors_are_not_rounded_to_pages, .variants = 3) {
    const size_t alignment = (size_t)128 << variant;
    skip_unless_pages_are_small();
    const size_t before = own_bytes();
    size_t written = 0;
    for (size_t size = 0; written < 128 * MIB; written += size) {
        size = alignment * (KIB / alignment + random_below(8 * KIB / alignment));
        memset(require_block(aligned_alloc(alignment, size), size, alignment), 1, size);
    }
    REQUIRE_AT_MOST(own_bytes() - before, settled_for(written));
}

void *mallocx(size_t size, int flags);

CASE_WITH(an_aligned_table_of_zeros_costs_what_is_used_of_it, .variants = 4) {
    enum { ZEROED = 0x40 };
    const int shift = variant % 2 ? 12 : 6;
    const size_t size = variant / 2 ? 400 * MIB : 20 * MIB;
    skip_unless_pages_are_small();
    const size_t before = own_bytes();
    char *const table = require_block(mallocx(size, ZEROED | shift), size, (size_t)1 << shift);
    REQUIRE(table[size / 2]++ == 0);
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(page_bytes()));
}

CASE_WITH(thousands_of_barely_used_big_blocks_cost_a_page_each, .variants = 4) {
    const size_t count = 8000, size = variant / 2 ? 5 * MIB : 11 * MIB;
    const size_t before = begin();
    for (size_t i = 0; i < count; i++)
        *(char *)(variant / 2 ? require_block(calloc(1, size), size, 16) : take(size)) = 1;
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(count * page_bytes()) + RISKED_BYTES / 2);
}

CASE_WITH(barely_used_blocks_of_many_sizes_share_one_risk, .variants = 2) {
    const size_t before = begin();
    size_t count = 0;
    for (size_t size = 2 * MIB; size >= 16 * KIB; size /= 2)
        for (size_t bytes = 0; bytes < 40 * MIB; bytes += size, count++)
            *(char *)take(size) = 1;
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(count * page_bytes()) + RISKED_BYTES);
}

static void serve_once_and_sleep(size_t member) {
    void *scratch = NULL;
    (void)member;
    for (size_t i = 0; i < 100; i++)
        scratch = chain_link(scratch, filled(2 * KIB + random_below(6 * KIB)));
    chain_free(scratch);
    crew_sleep();
}

/* The clock stands still, as it nearly does when each turn takes microseconds. */
CASE(a_crowd_that_takes_turns_reuses_what_the_sleepers_cached) {
    const size_t threads = 400, before = begin();
    for (size_t i = 0; i < threads; i++) {
        crew_start(1, serve_once_and_sleep);
        crew_await_sleepers();
    }
    REQUIRE_AT_MOST(own_bytes() - before, allowed_for(threads * 32 * KIB) + RISKED_BYTES / 2);
    crew_stop();
}
