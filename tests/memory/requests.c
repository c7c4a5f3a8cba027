/* A server that needs the same memory again and again does not fetch it from the kernel each time,
 * whatever its pace. */
#include "crew.h"
#include "gauges.h"
#include "held_clock.h"

#define PAUSE_MILLISECONDS 300

/* Returns how much the process grew, which shows huge pages where a count of faults would not. */
static size_t serve(void **blocks, size_t count, size_t size) {
    const size_t before = own_bytes();
    for (size_t i = 0; i < count; i++)
        blocks[i] = filled(size);
    const size_t after = own_bytes();
    while (count > 0)
        free(blocks[--count]);
    return after > before ? after - before : 0;
}

static void require_warmth_after(size_t warm_ups, size_t bytes, size_t size) {
    void **const blocks = table_for(bytes / size);
    hold_clock();
    for (size_t request = 0; request < warm_ups + 2; request++) {
        pass_milliseconds(request ? PAUSE_MILLISECONDS : 0);
        const size_t fetched = serve(blocks, bytes / size, size);
        if (request >= warm_ups)
            REQUIRE_AT_MOST(fetched, bytes / 10);
    }
}

CASE_WITH(slow_requests_find_their_memory_still_there, .variants = 2) {
    require_warmth_after(6, variant ? 24 * MIB : 2 * MIB, variant ? 100 * KIB : 2000);
}

CASE_WITH(what_mallopt_asks_to_keep_is_kept_from_the_first_request_on, .variants = 2) {
    REQUIRE(mallopt(M_MMAP_THRESHOLD, (int)(32 * MIB)) == 1);
    REQUIRE(mallopt(variant ? M_TOP_PAD : M_TRIM_THRESHOLD, (int)(64 * MIB)) == 1);
    require_warmth_after(1, 12 * MIB, MIB);
}

/* The recipe of real-time programs, [with their memory locked]. */
CASE_WITH(a_block_that_was_touched_and_freed_serves_small_ones_without_faults, .variants = 2) {
    const size_t bytes = 96 * MIB;
    struct rlimit lockable;
    skip_if_emulated("the emulator's own faults would count");
    REQUIRE(mallopt(M_MMAP_MAX, 0) == 1 && mallopt(M_TRIM_THRESHOLD, -1) == 1);
    REQUIRE(getrlimit(RLIMIT_MEMLOCK, &lockable) == 0);
    if (variant && ((geteuid() != 0 && lockable.rlim_cur < 2 * bytes) ||
                    mlockall(MCL_CURRENT | MCL_FUTURE) != 0))
        skip_because("locking so much memory needs a privilege");
    filled(1000); /* so that the code's own pages are there */
    free(filled(bytes));
    const size_t faults = page_faults();
    for (size_t done = 0; done < bytes / 2; done += 1000)
        filled(1000);
    REQUIRE_AT_MOST(page_faults() - faults, 10);
}

/* Half of each request is rows, and half is one body. */
CASE(requests_of_all_sizes_need_no_more_than_the_largest) {
    const size_t largest = 40 * MIB, row = 2033;
    void **const rows = table_for(largest / 2 / row);
    const size_t before = peak_bytes();
    for (size_t request = 0; request < 30; request++) {
        const size_t half = (request % 10 == 7 ? largest : MIB + random_size(largest - MIB)) / 2;
        for (size_t i = 0; i < half / row; i++)
            rows[i] = filled(row);
        free(filled(half));
        for (size_t i = half / row; i > 0; i--)
            free(rows[i - 1]);
    }
    REQUIRE_AT_MOST(peak_bytes() - before, allowed_for(largest) + 4 * MIB);
}

#define TEAM 4

static void *results[TEAM];

/* Members take turns. If they collided, their shards would stop lending to each other, and the heap
 * would grow by chance, with or without a reclaimer. */
static void build_result(size_t member) {
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&turn);
    results[member] = chain_take(6 * MIB, 200 + 300 * member);
    pthread_mutex_unlock(&turn);
    crew_sleep();
}

static void run_teams(size_t count) {
    while (count-- > 0) {
        crew_start(TEAM, build_result);
        crew_await_sleepers();
        crew_stop();
        for (size_t member = 0; member < TEAM; member++)
            chain_free(results[member]);
        pass_milliseconds(50);
    }
}

/* After the first team, nothing says that another will follow. */
CASE(a_process_keeps_the_memory_of_its_teams_from_the_second_on) {
    skip_unless_pages_are_small();
    /* So that every page that goes back shows as a fault. */
    start_with_options("huge_pages=off");
    hold_clock();
    run_teams(2);
    const size_t faults = page_faults();
    run_teams(18);
    /* All of them together fetch less than half of what one needs. */
    REQUIRE_AT_MOST(page_faults() - faults, 12 * MIB / page_bytes());
}
