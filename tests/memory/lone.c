/* Processes without a reclaimer give memory back as they free it, and keep what a loop needs. */
#include <semaphore.h>
#include <signal.h>
#include <sys/wait.h>

#include "crew.h"
#include "gauges.h"
#include "held_clock.h"

#define KEPT_BYTES (3 * MIB)
#define LASTING_BYTES (64 * MIB)

enum order { FORWARDS, BACKWARDS, AT_RANDOM, ORDERS };

struct set {
    void **blocks;
    size_t count;
};

/* A size of 0 stands for all small sizes. */
static void build(struct set *set, size_t bytes, size_t size) {
    set->count = 0;
    for (size_t done = 0, next = 0; done < bytes; done += next) {
        next = size ? size : random_size(32 * KIB);
        set->blocks[set->count++] = filled(next);
    }
}

static void drop(struct set *set, enum order order) {
    for (size_t i = 0; order == FORWARDS && i < set->count; i++)
        free(set->blocks[i]);
    for (size_t left = set->count; order == BACKWARDS && left > 0; left--)
        free(set->blocks[left - 1]);
    if (order == AT_RANDOM)
        free_at_random(set->blocks, set->count);
}

static const size_t sizes[] = {0, 100, 4000, 20000, 100 * KIB, 3 * MIB, 40 * MIB};

static struct set room_for(size_t bytes, size_t size) {
    skip_unless_pages_are_small();
    hold_clock();
    return (struct set){table_for(bytes / (size ? size : 1000) + 1), 0};
}

CASE_WITH(a_lone_thread_has_given_its_memory_back_when_its_last_free_returns,
          .variants = COUNT_OF(sizes) * ORDERS) {
    const size_t size = sizes[variant / ORDERS];
    const size_t bytes = size == 100 ? 24 * MIB : 48 * MIB;
    struct set set = room_for(bytes, size);
    const size_t before = own_bytes();
    build(&set, bytes, size);
    drop(&set, variant % ORDERS);
    REQUIRE_AT_MOST(own_bytes(), before + KEPT_BYTES);
    REQUIRE_EQUAL(task_count(), 1);
    REQUIRE(ebb_check());
}

/* As with glibc, which may keep 64 MiB. Doing a thing twice is no reason to keep more. */
CASE_WITH(what_was_needed_again_is_kept_up_to_a_bound, .variants = 2) {
    const size_t bytes = variant ? 128 * MIB : 16 * MIB;
    struct set set = room_for(bytes, 1000);
    const size_t before = own_bytes();
    for (size_t round = 0; round < 2; round++) {
        build(&set, bytes, 1000);
        drop(&set, AT_RANDOM);
    }
    REQUIRE_AT_MOST(own_bytes(),
                    before + (variant ? LASTING_BYTES : bytes + bytes / 8) + KEPT_BYTES);
    /* A whole huge page may go beyond the goal, and so may the heap's first 2 MiB of small pages.
     */
    REQUIRE_AT_MOST(before + (variant ? LASTING_BYTES - 4 * MIB : bytes - KEPT_BYTES), own_bytes());
}

/* A few cached blocks of each class would keep a huge page each. */
CASE_WITH(a_burst_of_many_sizes_goes_back_beside_live_data, .variants = ORDERS) {
    struct set set = room_for(150 * MIB, 400);
    for (size_t done = 0, size = 0; done < 16 * MIB; done += size)
        filled(size = 16 + random_below(1000));
    const size_t before = own_bytes();
    for (size_t done = 0, size = 0; done < 150 * MIB; done += size)
        set.blocks[set.count++] = filled(size = 16 + random_below(1000));
    drop(&set, variant);
    REQUIRE_AT_MOST(own_bytes(), before + 2 * KEPT_BYTES);
}

/* Holes among live blocks wait for a trim, or for five seconds in which the program makes calls. */
static size_t own_bytes_after_tidying(bool by_trim) {
    if (by_trim)
        ebb_trim();
    for (size_t step = 0; !by_trim && step < 100; step++) {
        pass_milliseconds(50);
        churn(20, 64 * KIB);
    }
    return own_bytes();
}

CASE_WITH(the_pages_between_a_few_survivors_go_back_later, .variants = 2) {
    struct set set = room_for(64 * MIB, 500);
    const size_t before = own_bytes();
    build(&set, 64 * MIB, 500);
    const size_t survivors = set.count / 200;
    for (size_t i = 0; i < survivors; i++) {
        const size_t chosen = random_below(set.count--);
        set.blocks[chosen] = set.blocks[set.count];
    }
    drop(&set, AT_RANDOM);
    REQUIRE_AT_MOST(own_bytes_after_tidying(variant),
                    before + survivors * page_bytes() / 2 * 3 + KEPT_BYTES);
}

CASE_WITH(so_do_those_of_a_cache_that_shrinks_between_requests, .variants = 2) {
    const size_t size = 2000, count = (variant ? 32 : 192) * MIB / size;
    hold_clock();
    const size_t before = own_bytes();
    void **const entries = table_of_filled(count, size);
    for (size_t i = 0; i < count; i++) {
        if (random_below(10))
            free(entries[i]);
        free(filled(64 + random_below(4000)));
    }
    /* These stay on the fast path. */
    for (size_t step = 0; step < 1200; step++) {
        pass_milliseconds(5);
        for (size_t i = 0; i < 25; i++)
            free(filled(64 + random_below(4000)));
    }
    REQUIRE_AT_MOST(own_bytes(), before + count / 10 * 2 * page_bytes());
}

CASE_WITH(so_do_those_between_survivors_at_even_distances, .variants = 4) {
    const size_t size = variant / 2 ? 100 : 1000;
    const size_t distance = variant / 2 ? 500 : 40;
    struct set set = room_for(128 * MIB, size);
    const size_t before = own_bytes();
    build(&set, 128 * MIB, size);
    for (size_t i = 0; i < set.count; i++)
        if (i % distance != 0)
            free(set.blocks[i]);
    REQUIRE_AT_MOST(own_bytes_after_tidying(variant % 2),
                    before + set.count / distance * page_bytes() / 2 * 3 + KEPT_BYTES);
}

static struct set loaded;

static void drop_and_sleep(size_t member) {
    (void)member;
    drop(&loaded, variant % ORDERS);
    crew_sleep();
}

CASE_WITH(a_thread_that_only_frees_gives_memory_back, .variants = 2 * ORDERS) {
    const size_t size = variant / ORDERS ? 200 : 0;
    loaded = room_for(32 * MIB, size);
    const size_t before = own_bytes();
    build(&loaded, 32 * MIB, size);
    crew_start(1, drop_and_sleep);
    crew_await_sleepers();
    /* What the first thread has cached stays, and so do the huge pages that it lies on. */
    REQUIRE_AT_MOST(own_bytes(), before + 8 * MIB);
    crew_stop();
}

#define PARCELS 16
#define PARCEL_BLOCKS 512
#define PARCELS_SENT 2000

static void *parcels[PARCELS][PARCEL_BLOCKS];
static sem_t full_parcels, empty_parcels;

static void produce_or_consume(size_t member) {
    for (size_t sent = 0; sent < PARCELS_SENT; sent++) {
        void **const parcel = parcels[sent % PARCELS];
        sem_wait(member ? &full_parcels : &empty_parcels);
        for (size_t i = 0; i < PARCEL_BLOCKS; i++) {
            if (member)
                free(parcel[i]);
            else
                parcel[i] = take(16 + i);
        }
        sem_post(member ? &empty_parcels : &full_parcels);
    }
}

CASE(a_consumer_keeps_sending_batches_without_a_reclaimer) {
    start_with_options("background=off,huge_pages=off,shards=3");
    sem_init(&full_parcels, 0, 0);
    sem_init(&empty_parcels, 0, PARCELS);
    crew_start(2, produce_or_consume);
    crew_stop();
    /* A thread that drains sends none, and a full one has fewer than 256 blocks. */
    REQUIRE_AT_MOST(PARCELS_SENT * PARCEL_BLOCKS / 256 / 4, current_stats().cross_thread_batches);
}

/* Returns the page faults of a round, once four have gone by. */
static size_t loop(struct set *set, size_t bytes, size_t size) {
    size_t faults = 0;
    for (size_t round = 0; round < 8; round++) {
        faults = round == 4 ? page_faults() : faults;
        build(set, bytes, size);
        drop(set, round % 2 ? AT_RANDOM : FORWARDS);
        pass_milliseconds(100);
    }
    return (page_faults() - faults) / 4;
}

CASE_WITH(a_loop_takes_next_to_no_page_faults_from_its_fifth_round_on, .variants = 6) {
    const size_t size = variant == 1 ? 30 * MIB : sizes[variant];
    const size_t bytes = size > 16 * MIB ? size : 16 * MIB;
    /* So that every page that goes back shows as a fault. */
    start_with_options("huge_pages=off");
    struct set set = room_for(bytes, size);
    /* Random sizes need other pages in each round, and a random order may need one more huge page
     * in four rounds. */
    REQUIRE_AT_MOST(loop(&set, bytes, size),
                    (bytes / (size ? 100 : 10) + HUGE_BYTES / 4) / page_bytes());
}

static void build_and_drop(size_t member) {
    (void)member;
    build(&loaded, 16 * MIB, 1000);
    drop(&loaded, FORWARDS);
}

CASE(teams_in_quick_succession_keep_what_one_needs) {
    start_with_options("huge_pages=off");
    loaded = room_for(16 * MIB, 1000);
    const size_t before = own_bytes();
    size_t faulting_teams = 0;
    for (size_t team = 0; team < 40; team++) {
        const size_t faults = page_faults();
        crew_start(1, build_and_drop);
        crew_stop();
        faulting_teams += page_faults() - faults > 4 * MIB / page_bytes();
        pass_milliseconds(50);
    }
    REQUIRE_AT_MOST(faulting_teams, 3);
    AWAIT_AT_MOST(task_count(), 1);
    REQUIRE_AT_MOST(own_bytes(), before + allowed_for(16 * MIB));
}

#define TEAM 48

static pthread_barrier_t all_have_built;

static void churn_buffers_together(size_t member) {
    void *buffers[40] = {NULL};
    (void)member;
    for (size_t i = 0; i < 3 * COUNT_OF(buffers); i++) {
        free(buffers[i % COUNT_OF(buffers)]);
        buffers[i % COUNT_OF(buffers)] = filled(8 * KIB + random_below(200 * KIB));
    }
    pthread_barrier_wait(&all_have_built);
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        free(buffers[i]);
}

CASE(the_last_of_several_large_teams_leaves_what_a_lone_process_may_keep) {
    start_with_options("background=off");
    const size_t before = own_bytes();
    pthread_barrier_init(&all_have_built, NULL, TEAM);
    for (size_t team = 0; team < 3; team++) {
        crew_start(TEAM, churn_buffers_together);
        crew_stop();
    }
    REQUIRE_AT_MOST(own_bytes(), before + allowed_for(64 * MIB));
}

CASE(a_loop_keeps_only_what_it_needed_again_and_only_until_a_trim) {
    struct set outer = room_for(16 * MIB, 100 * KIB);
    struct set inner = room_for(16 * MIB, 100 * KIB);
    const size_t before = own_bytes();
    build(&outer, 16 * MIB, 100 * KIB);
    loop(&inner, 16 * MIB, 100 * KIB);
    drop(&outer, BACKWARDS);
    REQUIRE_AT_MOST(own_bytes(), before + 16 * MIB + KEPT_BYTES);
    ebb_trim();
    REQUIRE_AT_MOST(own_bytes(), before + KEPT_BYTES);
}

#define WORKERS 16

static int done[2];
static void (*job)(void);

static void work_and_wait(void) {
    job();
    REQUIRE(write(done[1], "", 1) == 1);
    pause();
}

/* How much each worker adds to the proportional memory of all. */
static size_t cost_of_a_worker(void (*work)(void)) {
    pid_t workers[WORKERS];
    char byte = 0;
    skip_unless_pages_are_small();
    const size_t before = rollup_of(getpid(), "Pss_Anon:");
    job = work;
    REQUIRE(pipe(done) == 0);
    for (size_t i = 0; i < WORKERS; i++) {
        workers[i] = start_child(work_and_wait);
        REQUIRE(read(done[0], &byte, 1) == 1);
    }
    size_t total = rollup_of(getpid(), "Pss_Anon:");
    for (size_t i = 0; i < WORKERS; i++)
        total += rollup_of(workers[i], "Pss_Anon:");
    for (size_t i = 0; i < WORKERS; i++)
        REQUIRE(kill(workers[i], SIGKILL) == 0 && waitpid(workers[i], NULL, 0) == workers[i]);
    return total > before ? (total - before) / WORKERS : 0;
}

static void sort_once(void) {
    void *chain = NULL;
    for (size_t size = 8 * KIB; size <= (256 * KIB << 2 * variant); size *= 2)
        chain = chain_link(chain, filled(size));
    chain_free(chain);
}

CASE_WITH(pooled_workers_keep_nothing_of_their_last_query, .variants = 4) {
    keep_small_blocks(variant % 2 ? 12 * MIB : MIB);
    REQUIRE_AT_MOST(cost_of_a_worker(sort_once), 500 * KIB);
}

static void keep_own(void) {
    keep_small_blocks(variant % 2 ? 5 * MIB : MIB);
}

CASE_WITH(forked_workers_cost_what_they_write, .variants = 4) {
    keep_small_blocks(variant / 2 ? 20 * MIB : MIB);
    REQUIRE_AT_MOST(cost_of_a_worker(keep_own),
                    (variant % 2 ? 5 * MIB : MIB) / 100 * 115 + 300 * KIB);
}

static void serve_requests(void) {
    for (size_t request = 0; request < 6; request++) {
        chain_free(chain_take(12 * MIB, variant ? 60 * KIB : 700));
        pass_milliseconds(1000);
    }
}

/* A lone process would keep what a request needs. */
CASE_WITH(sixteen_forked_workers_together_keep_little, .variants = 2) {
    keep_small_blocks(4 * MIB);
    hold_clock();
    REQUIRE_AT_MOST(WORKERS * cost_of_a_worker(serve_requests), 48 * MIB);
}
