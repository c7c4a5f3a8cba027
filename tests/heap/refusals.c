/* The kernel refuses calls: each one in turn, all of a kind, and at random. */
#include <sys/wait.h>
#include <unistd.h>

#include "pages/run.h"
#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/checks.h"
#include "support/crowd.h"
#include "support/machine.h"
#include "support/model.h"
#include "support/script.h"

/* The exit status of a child whose workload ended before the call that was to fail. */
#define NO_SUCH_CALL 42

#define SMALL_SLOTS 96
enum { MEDIUM = SMALL_SLOTS, BIG, ALIGNED, LARGE, BEHIND };

static void allocate_small_blocks(enum call call, size_t size, size_t step) {
    for (size_t slot = 0; slot < SMALL_SLOTS; slot += step)
        model_allocate(slot, call, size, 1);
}

static void use_chunks(void) {
    allocate_small_blocks(CALL_MALLOC, 1000, 1);
    act_as(1);
    allocate_small_blocks(CALL_CALLOC, 48, 2);
    for (size_t slot = 0; slot < SMALL_SLOTS; slot++)
        if (slot % 32 != 1)
            model_free(slot);
    act_as(0);
    ebb_trim();
    model_defrag(1);
    allocate_small_blocks(CALL_CALLOC, 1000, 6);
}

static void use_runs(void) {
    model_allocate(MEDIUM, CALL_MALLOC, 200 * KIB, 1);
    model_resize(MEDIUM, 3 * MIB);
    model_resize(MEDIUM, 40 * KIB);
    model_allocate(BIG, CALL_MALLOC, 5 * MIB, 1);
    model_allocate(ALIGNED, CALL_MEMALIGN, 100, MIB);
    model_free(BIG);
    machine_pass_time(5000);
    ebb_reclaim_tick();
    model_allocate(BIG, CALL_CALLOC, 5 * MIB, 1);
    model_free(BIG);
}

/* Huge pages would make these slow, and are tried with the runs. */
static void use_large_blocks(void) {
    configure("huge_pages=off");
    model_allocate(ALIGNED, CALL_POSIX_MEMALIGN, 100, 4 * MAX_RUN_ALIGNMENT);
    model_resize(ALIGNED, 2 * MIB);
    model_allocate(LARGE, CALL_MALLOC, MAX_RUN_BYTES + 1, 1);
    model_allocate(LARGE, CALL_MALLOC, MAX_RUN_BYTES + 8 * MIB, 1);
    model_allocate(LARGE, CALL_CALLOC, MAX_RUN_BYTES + 1, 1);
    model_free(LARGE);
}

/* Too large for the regions that there are, so these two are neighbours in a new one. */
static void leave_gap(void) {
    model_allocate(BIG, CALL_MALLOC, 30 * MIB, 1);
    model_allocate(BEHIND, CALL_MALLOC, 30 * MIB, 1);
    model_free(BIG);
}

static void use_named_heaps(void) {
    for (size_t place = 0; place < 2; place++) {
        model_create_heap(place, place ? "dump=off" : NULL);
        for (size_t slot = place; slot < SMALL_SLOTS; slot += 4)
            model_allocate_in(slot, place, CALL_CALLOC, 200, 1);
        model_allocate_in(MEDIUM, place, CALL_MALLOC, 200 * KIB, 1);
    }
    model_reset_heap(0, false);
}

static void run_mixed_workload(void) {
    use_chunks();
    use_runs();
    use_named_heaps();
    use_large_blocks();
    leave_gap();
    model_audit();
    act_as(1);
    actor_exit();
    act_as(0);
    ebb_reclaim_trim(true);
    model_clear();
    ebb_trim();
}

static void assert_recovery(void) {
    machine.refuses = NULL;
    allocate_small_blocks(CALL_CALLOC, 1000, 8);
    model_allocate(MEDIUM, CALL_CALLOC, 200 * KIB, 1);
    model_clear();
    assert_heap_drains();
}

static size_t calls_until_refusal;

static bool is_the_turn(enum system_call kind) {
    (void)kind;
    return calls_until_refusal-- == 0;
}

static void refuse_one_call(void *turn) {
    calls_until_refusal = *(size_t *)turn;
    machine.refuses = is_the_turn;
    actors_take_stage();
    run_mixed_workload();
    if (machine_refusals() == 0)
        _exit(NO_SUCH_CALL);
    assert_recovery();
}

/* Slow builds take a sample of the turns, and the seed chooses which. */
static void refuse_each_call(size_t usual_stride) {
    const size_t stride = max_size(usual_stride * 100 / effort(100), 1);
    size_t turn = chosen_seed() % stride;
    int status = 0;
    while ((status = status_of_child(refuse_one_call, &turn)) == 0)
        turn += stride;
    if (!WIFEXITED(status) || WEXITSTATUS(status) != NO_SUCH_CALL)
        FAIL("when system call %zu of the workload was refused", turn);
    REQUIRE(turn > SYSTEM_CALL_KINDS);
}

TEST(each_system_call_may_fail_in_turn) {
    refuse_each_call(1);
}

TEST(system_calls_may_fail_in_turn_on_pages_of_64_kib) {
    machine.page_size = 64 * KIB;
    refuse_each_call(4);
}

struct outage {
    enum system_call kind;
    bool from_the_start;
};

static void refuse_one_kind(void *context) {
    const struct outage *const outage = context;
    if (!outage->from_the_start) {
        actors_take_stage();
        use_chunks();
    }
    machine_refuse(outage->kind);
    actors_take_stage();
    run_mixed_workload();
    /* These two are asked for once, or only with huge pages, which this machine may lack. */
    REQUIRE(machine_refusals() > 0 || outage->kind == SYSTEM_OTHER || outage->kind == SYSTEM_PROBE);
    assert_recovery();
}

TEST(all_calls_of_one_kind_may_fail_for_good) {
    for (size_t i = 0; i < 2 * (size_t)SYSTEM_CALL_KINDS; i++) {
        struct outage outage = {(enum system_call)(i / 2), i % 2};
        if (status_of_child(refuse_one_kind, &outage) != 0)
            FAIL("when calls of kind %zu were refused, %s", i / 2, i % 2 ? "always" : "later");
    }
}

/* A mapping that can be neither unmapped nor purged stays resident for good. */
static bool is_unlucky(enum system_call kind) {
    static bool was_not_unmapped;
    const bool refuses = !was_not_unmapped && random_below(3) == 0;
    was_not_unmapped = refuses && kind == SYSTEM_UNMAP;
    return refuses;
}

TEST_VARIANTS(a_third_of_all_calls_may_fail_during_random_calls, PAGE_SIZES) {
    machine_choose_pages(variant);
    machine.refuses = is_unlucky;
    actors_take_stage();
    script_play_random(
        random_word(),
        (struct script){.length = effort(20000), .changes_options = true, .uses_heaps = true});
    script_end();
    REQUIRE(machine_refusals() > 0);
    assert_recovery();
}

static bool is_giving_back(enum system_call kind) {
    return (kind == SYSTEM_UNMAP || kind == SYSTEM_PURGE || kind == SYSTEM_BARRIER) &&
           random_below(2) == 0 && !crowd_is_done();
}

TEST(giving_back_may_fail_under_busy_threads) {
    machine.refuses = is_giving_back;
    configure("decay=0,background=off");
    crowd_run((struct crowd){.workers = 3,
                             .steps = effort(30000),
                             .lives = 4,
                             .uses_heaps = true,
                             .largest = MIB,
                             .meddlers = {meddle_by_trimming, meddle_by_ticking}});
    REQUIRE(machine_refusals() > 0);
}
