/* Threads that yield or sleep at seeded points where they race: two cores alone find few races. */
#include <sched.h>
#include <stdatomic.h>
#include <time.h>

#include "shaker.h"
#include "support/actors.h"
#include "support/checks.h"
#include "support/crowd.h"

static size_t rarity;
static _Atomic size_t pauses; /* relaxed, so that it orders no threads */

static void pause_now_and_then(void) {
    if (random_below(rarity) != 0)
        return;
    atomic_fetch_add_explicit(&pauses, 1, memory_order_relaxed);
    /* On a busy machine a yield gives away a whole time slice, so most pauses are short sleeps. */
    if (random_below(16) == 0)
        sched_yield();
    else
        nanosleep(&(struct timespec){.tv_nsec = (long)random_below(100000)}, NULL);
}

static struct ebb_stats shake_crowd(const char *options, size_t one_in, struct crowd crowd) {
    rarity = one_in;
    at_shake = pause_now_and_then;
    configure(options);
    crowd.largest = 256 * KIB;
    const struct ebb_stats stats = crowd_run(crowd);
    REQUIRE(pauses > 0);
    return stats;
}

TEST(return_queues_survive_pauses) {
    use_shards(4);
    const struct ebb_stats stats =
        shake_crowd("", 200, (struct crowd){.workers = 12, .steps = effort(30000)});
    REQUIRE(stats.cross_thread_batches > 0);
}

TEST(the_hand_over_survives_pauses) {
    shake_crowd("decay=0", 50,
                (struct crowd){.workers = 6,
                               .steps = effort(12000),
                               .meddlers = {meddle_by_trimming, meddle_by_ticking}});
}

TEST(thread_exit_survives_pauses) {
    const struct ebb_stats stats = shake_crowd("decay=0,background=on", 50,
                                               (struct crowd){.workers = 6,
                                                              .steps = effort(8000),
                                                              .lives = effort(20),
                                                              .meddlers = {meddle_by_trimming}});
    REQUIRE_EQUAL(stats.thread_caches, 1);
}

TEST(fork_survives_pauses) {
    shake_crowd("decay=0,background=off,huge_pages=off", 50,
                (struct crowd){.workers = 6,
                               .steps = effort(8000),
                               .meddlers = {meddle_by_forking, meddle_by_ticking}});
}

TEST(named_heaps_survive_pauses) {
    shake_crowd("decay=0,background=off,huge_pages=off", 50,
                (struct crowd){.workers = 6,
                               .steps = effort(8000),
                               .uses_heaps = true,
                               .meddlers = {meddle_by_trimming, meddle_by_forking}});
}
