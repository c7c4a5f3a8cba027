#include "pages.h"

#include "central/shard.h"
#include "checks.h"
#include "pages/density.h"

_Thread_local struct request last_request;

struct request *request_for(size_t size, size_t alignment) {
    last_request = (struct request){.pages = page_heap_of(0),
                                    .size = size,
                                    .alignment = alignment,
                                    .wanted = size,
                                    .band = NO_BAND,
                                    .may_grow = true};
    return &last_request;
}

struct run *run_take_at(uint32_t shard, size_t size) {
    request_for(size, PAGE_BYTES)->pages = page_heap_of(shard);
    struct run *const run = ebb_pages_take(&last_request);
    REQUIRE(run && run->size == size && map_run(run_block(run)) == run);
    return run;
}

struct run *run_take(size_t size) {
    return run_take_at(0, size);
}

bool run_resize(struct run *run, size_t size) {
    return ebb_pages_resize(run, request_for(size, PAGE_BYTES));
}

struct sweep sweep_with(uint32_t min_age, size_t goal, enum reach reach) {
    struct sweep sweep = {.min_age = min_age, .reach = reach, .goal = goal};
    ebb_clock_advance();
    ebb_pages_sweep(page_heap_of(0), &sweep);
    return sweep;
}

void purge_all(void) {
    sweep_with(0, SIZE_MAX, REACH_ALL);
}

struct class_totals totals_of(uint32_t class) {
    struct class_totals totals = {0};
    EACH_HOME (home)
        ebb_central_add_totals(home, class, 1, &totals);
    return totals;
}
