/* A long, steady load of everything at once. EBB_SOAK_SECONDS sets its length.
 *
 * The time is cut into ten periods. The live bytes are steady from the start, so mean resident
 * memory in the last period must be within 10% of that in the second.
 */
#include <stdatomic.h>
#include <sys/sysinfo.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"

#define THREADS 64
#define PERIODS 10
#define DEFAULT_SECONDS 40
#define SAMPLE_MILLISECONDS 50
#define STEPS_A_REQUEST 200

/* Each period has the same number, so that the periods can be compared. */
#define MIN_UPSETS_A_PERIOD 2
#define SECONDS_BETWEEN_UPSETS 3

static void *_Atomic small_slots[50000], *_Atomic mid_slots[3000], *_Atomic big_slots[16];
static const struct exchange exchanges[] = {
    {small_slots, COUNT_OF(small_slots), 2 * KIB},
    {mid_slots, COUNT_OF(mid_slots), 256 * KIB},
    {big_slots, COUNT_OF(big_slots), 4 * MIB},
};
static atomic_size_t steps, lives, forks, live_bytes;
static size_t cpus;

static void step(void) {
    const size_t draw = random_below(2000);
    exchange_step(&exchanges[draw == 0 ? 2 : draw < 100]);
}

/* Threads that never paused would leave the one that trims and forks a 64th of a CPU. */
static void pause_between_requests(void) {
    /* Long enough, at times, for the cache to be taken from under the thread. */
    const size_t longest = random_below(200) == 0 ? 2000 : 1 + THREADS / cpus;
    sleep_milliseconds((unsigned)random_below(longest));
}

static void live_one_life(void) {
    const size_t length = 1 + random_below(20000);
    size_t done = 0;
    for (; done < length && crew_is_working(); done++) {
        step();
        if (random_below(STEPS_A_REQUEST) == 0)
            pause_between_requests();
    }
    churn(200, 32 * KIB);
    steps += done;
    lives++;
}

static void replace_threads(size_t member) {
    (void)member;
    while (crew_is_working())
        run_on_thread(live_one_life);
}

static void step_briefly(void) {
    for (int i = 0; i < 500; i++)
        step();
}

static void live_on_as_the_child(void) {
    step_briefly();
    run_on_thread(step_briefly);
    REQUIRE(ebb_check());
}

static double seconds_between_upsets;

static void upset(size_t member) {
    (void)member;
    for (double due = seconds_now(); crew_is_working(); sleep_milliseconds(10)) {
        if (seconds_now() < due)
            continue;
        due += seconds_between_upsets;
        ebb_trim();
        live_bytes = current_stats().live_bytes;
        void *const large = take(33 * MIB + random_below(32 * MIB));
        mark(large, 64 * KIB, forks);
        require_success_of(start_child(live_on_as_the_child));
        REQUIRE(is_marked(large, 64 * KIB, forks++));
        free(large);
    }
}

/* Makes no call to the heap, so that no lock can keep it from sampling. */
static size_t mean_resident_until(double end) {
    const size_t least_forks = forks + MIN_UPSETS_A_PERIOD;
    size_t sum = 0, samples = 0;
    do {
        sleep_milliseconds(SAMPLE_MILLISECONDS);
        sum += resident_bytes();
        samples++;
    } while (seconds_now() < end || forks < least_forks);
    return sum / samples;
}

CASE_WITH(memory_stays_level_and_no_block_is_damaged, .heavy = true) {
    skip_if_emulated("/proc describes the emulator");
    const char *const length = getenv("EBB_SOAK_SECONDS");
    const double period = (length ? strtod(length, NULL) : DEFAULT_SECONDS) / PERIODS;
    REQUIRE(period > 0);
    const size_t upsets = (size_t)(period / SECONDS_BETWEEN_UPSETS);
    seconds_between_upsets =
        period / (double)(upsets > MIN_UPSETS_A_PERIOD ? upsets : MIN_UPSETS_A_PERIOD);
    for (size_t i = 0; i < COUNT_OF(exchanges); i++)
        for (size_t filled = 0; filled < 3 * exchanges[i].count; filled++)
            exchange_step(&exchanges[i]);

    cpus = (size_t)get_nprocs();
    crew_start(THREADS, replace_threads);
    crew_start(1, upset);
    /* The blocks that this thread made lie differently from those of the load. They go first, so
     * that a short run too compares like with like. */
    while (steps < 20 * COUNT_OF(small_slots) || forks < 3)
        sleep_milliseconds(SAMPLE_MILLISECONDS);
    size_t means[PERIODS];
    const double start = seconds_now();
    for (size_t i = 0; i < PERIODS; i++) {
        means[i] = mean_resident_until(seconds_now() + period);
        note("%4.0f s: %4zu MiB resident, %4zu MiB live; %zu steps, %zu threads, %zu forks",
             seconds_now() - start, means[i] / MIB, live_bytes / MIB, (size_t)steps, (size_t)lives,
             (size_t)forks);
    }
    crew_stop();
    REQUIRE(ebb_check());
    for (size_t i = 0; i < COUNT_OF(exchanges); i++)
        exchange_drain(&exchanges[i]);

    const size_t second = means[1], last = means[PERIODS - 1];
    note("resident memory in the last period is %.1f%% of that in the second",
         100.0 * (double)last / (double)second);
    REQUIRE(forks > 0 && lives > THREADS);
    REQUIRE_AT_MOST(last > second ? last - second : second - last, second / 10);
    REQUIRE_AT_MOST(current_stats().live_bytes, MIB);
}
