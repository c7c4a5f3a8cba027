#include "pages.h"

#include "pages/map.h"
#include "reclaim/reclaim.h"
#include "runner.h"

struct request last_request;

struct request *request_for(size_t size, size_t alignment) {
    last_request = (struct request){
        .size = size, .alignment = alignment, .band = band_of(size, false), .may_grow = true};
    return &last_request;
}

struct run *run_take_at(uint8_t shard, size_t size) {
    request_for(size, PAGE_BYTES)->shard = shard;
    struct run *const run = ebb_pages_take_block(&last_request);
    assert_true(run && run->size == size && map_run(run_block(run)) == run);
    return run;
}

struct run *run_take(size_t size) {
    return run_take_at(0, size);
}

bool run_resize(struct run *run, size_t size) {
    return ebb_pages_resize(run, request_for(size, PAGE_BYTES));
}

void run_give(struct run *run) {
    struct list runs = {0};
    list_push_front(&runs, &run->link);
    ebb_pages_give_all(&runs);
}

struct sweep sweep_with(uint32_t min_age, size_t goal, enum reach reach) {
    static uint32_t pass = 1000;
    struct sweep sweep = {.min_age = min_age, .pass = ++pass, .goal = goal, .work = SIZE_MAX};
    ebb_clock_advance();
    assert_true(ebb_pages_sweep(0, &sweep));
    sweep.reach = reach;
    assert_true(reach == REACH_WHOLE || ebb_pages_sweep(0, &sweep));
    return sweep;
}

void purge_all(void) {
    sweep_with(0, SIZE_MAX, REACH_ALL);
}
