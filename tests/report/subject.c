/* Uses the heap's own calls in the way that the first argument names. The tests read the result. */
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/bits.h"
#include "ebbmalloc.h"
#include "report/profile.h"
#include "report/render.h"
#include "report/stats.h"
#include "subject.h"

#define WORKERS 3

static void *volatile latest;
static atomic_bool done; /* sequentially consistent, as is everything here */

static NAMED void keep(size_t count, size_t size) {
    for (size_t i = 0; i < count; i++)
        REQUIRE((latest = ebb_malloc(size)));
}

static NAMED void drop(size_t count, size_t size) {
    for (size_t i = 0; i < count; i++)
        ebb_free(ebb_malloc(size));
}

/* Each `path` below 2^levels gives a stack of its own. */
/* NOLINTNEXTLINE(misc-no-recursion): deep and varied stacks are the point. */
static NAMED void descend(uint32_t levels, uint32_t path, size_t size) {
    if (levels == 0) {
        drop(1, size);
    } else if (path & 1) {
        descend(levels - 1, path / 2, size);
        __asm__ volatile("nop");
    } else {
        descend(levels - 1, path / 2, size);
    }
}

static void print_reports(void) {
    static char buffer[64 * KIB];
    keep(1000, 100);
    drop(1, 5000);
    for (enum ebb_stats_format format = EBB_STATS_TEXT; format <= EBB_STATS_PROMETHEUS; format++) {
        const size_t length = ebb_stats_print(format, buffer, sizeof buffer);
        REQUIRE(length == strlen(buffer));
        printf("%s\f", buffer);
    }
    struct text text = text_to_buffer(buffer, sizeof buffer);
    REQUIRE(!ebb_render_stats(&text, (enum ebb_stats_format)(EBB_STATS_PROMETHEUS + 1)));
    ebb_render_malloc_info(&text);
    ebb_text_finish(&text);
    fputs(buffer, stdout);
}

#define PLANTED_BYTES (32 * MIB)
#define PLANTED_BLOCK 256

static void *planted[PLANTED_BYTES / PLANTED_BLOCK];

/* Keeps one block in `stride`, or none if that is 0. */
static void plant(size_t stride) {
    for (size_t i = 0; i < COUNT_OF(planted); i++)
        planted[i] = memset(ebb_malloc(PLANTED_BLOCK), 1, PLANTED_BLOCK);
    for (size_t i = 0; i < COUNT_OF(planted); i++)
        if (stride == 0 || i % stride != 0)
            ebb_free(planted[i]);
    REQUIRE(ebb_stats_write(EBB_STATS_TEXT, STDOUT_FILENO));
}

static void plant_leak(void) {
    plant(1);
}

static void plant_pinning(void) {
    plant(4 * KIB / PLANTED_BLOCK);
}

static void plant_nothing(void) {
    plant(0);
}

static void plant_mapping(void) {
    void *const mapping =
        mmap(NULL, PLANTED_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(mapping != MAP_FAILED);
    memset(mapping, 1, PLANTED_BYTES);
    REQUIRE(ebb_stats_write(EBB_STATS_TEXT, STDOUT_FILENO));
}

static void plant_half_pinning(void) {
    for (size_t i = 0; i < 4 * KIB; i++)
        latest = memset(ebb_malloc(KIB), 1, KIB);
    plant(2);
}

static void plant_mapping_beside_untouched_blocks(void) {
    keep(64, 256 * KIB);
    keep(2, PLANTED_BYTES);
    plant_mapping();
}

/* The parent waits, so the child's blocks are all shared with it. */
static void plant_and_fork(void) {
    for (size_t i = 0; i < COUNT_OF(planted); i++)
        planted[i] = memset(ebb_malloc(PLANTED_BLOCK), 1, PLANTED_BLOCK);
    if (fork() == 0)
        _Exit(!ebb_stats_write(EBB_STATS_TEXT, STDOUT_FILENO));
    REQUIRE(wait(NULL) > 0);
}

static void plant_rounding(void) {
    keep(MIB / 4, 17);
    REQUIRE(ebb_stats_write(EBB_STATS_TEXT, STDOUT_FILENO));
}

static NAMED void record_in(const char *heap, size_t count, size_t size) {
    for (size_t i = 0; i < count; i++)
        REQUIRE(ebb_profiler_record(size, __builtin_return_address(0), heap));
}

static void use_heaps(void) {
    char name[64] = "orders";
    REQUIRE(prctl(PR_SET_NAME, "clerk") == 0);
    record_in(name, 3, 1000);
    memset(stpcpy(name, "\xff\""), 'x', sizeof name - 3);
    record_in(name, 2, 1024);
    record_in(NULL, 1, 1025);
}

static void use_names_without_end(void) {
    const uint64_t before = ebb_stats_gather().metadata_bytes;
    for (uint32_t i = 0; i < 200000; i++) {
        char name[16];
        snprintf(name, sizeof name, "%u", i % 997);
        REQUIRE(prctl(PR_SET_NAME, name) == 0);
        snprintf(name, sizeof name, "%u", i < 20000 ? i : i % 1009);
        ebb_profiler_forget(ebb_profiler_record(1, __builtin_return_address(0), name));
    }
    printf("%" PRIu64, ebb_stats_gather().metadata_bytes - before);
}

static void climb_and_be_killed(void) {
    drop(100, MIB);
    keep(100, MIB);
    raise(SIGKILL);
}

static void close_stderr(void) {
    fclose(stderr);
}

static void exit_without_stderr(void) {
    keep(1, 100);
    REQUIRE(atexit(close_stderr) == 0);
}

static void allocate_a_little(void) {
    keep(10, 1000);
    drop(5, 200);
    descend(100, 0, 30);
}

static NAMED void grow(size_t from, size_t to) {
    REQUIRE((latest = ebb_realloc(ebb_malloc(from), to)));
}

static void grow_blocks(void) {
    grow(1000, 1100);
    grow(30000, 40000);
    grow(1000, 2 * MIB + 1);
    /* A block from before sampling began has no prefix, and takes realloc's fast lane. */
    ebb_profile_stop();
    void *const block = ebb_malloc(100);
    REQUIRE(ebb_profile_start(1) && (latest = ebb_realloc(block, 120)));
}

static NAMED void small_blocks(void) {
    keep(32 * MIB / 64, 64);
}

static NAMED void blocks_near_the_rate(void) {
    keep(32 * MIB / (8 * KIB), 8 * KIB);
}

static NAMED void large_blocks(void) {
    keep(32, MIB);
}

static NAMED void scattered_blocks(void) {
    for (uint32_t path = 0; path < 20000; path++)
        descend(15, path, 12 * KIB);
}

static void allocate_all_sizes(void) {
    small_blocks();
    blocks_near_the_rate();
    large_blocks();
    scattered_blocks();
}

static void start_and_stop(void) {
    keep(1, 1);
    REQUIRE(ebb_profile_start(1));
    keep(1, 20);
    void *const freed_later = ebb_malloc(300);
    ebb_profile_stop();
    keep(1, 4000);
    REQUIRE(ebb_profile_write("before.pb.gz"));
    ebb_free(freed_later);
    REQUIRE(ebb_profile_write("after.pb.gz"));
    REQUIRE(!ebb_profile_write(NULL) && errno == EINVAL);
    REQUIRE(!ebb_profile_write("missing/heap.pb.gz") && errno == ENOENT);
}

static void change_directory(void) {
    keep(1, 100);
    REQUIRE(chdir("elsewhere") == 0);
    REQUIRE(ebb_configure("decay=2s"));
}

static void ignore(int number) {
    (void)number;
}

static void change_settings(void) {
    signal(SIGUSR1, ignore);
    REQUIRE(ebb_configure("profile=heap.pb.gz,profile_signal=USR1"));
    REQUIRE(ebb_configure("profile_rate=1"));
    keep(3, 100);
    raise(SIGUSR1);
    REQUIRE(ebb_configure("profile_signal=off,profile=off"));
    REQUIRE(signal(SIGUSR1, SIG_DFL) == ignore && ebb_profiler_rate() == 0);
    keep(1, 100);
}

static void fork_and_wait(void (*in_child)(void)) {
    const pid_t child = fork();
    if (child == 0)
        in_child();
    int status = -1;
    REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

static void allocate_and_exit(void) {
    keep(1, 20);
    exit(0);
}

static void fork_once(void) {
    keep(1, 1);
    fork_and_wait(allocate_and_exit);
    keep(1, 300);
    printf("%d", getpid());
}

static void wait_for_end_of_input(void) {
    REQUIRE(write(STDOUT_FILENO, "ready\n", 6) == 6);
    char byte = 0;
    REQUIRE(read(STDIN_FILENO, &byte, 1) == 0);
}

/* Under TSan, a signal's handler runs only in calls that it knows to block. The first of them sets
 * up the thread's signal state, and loses a signal that comes meanwhile. */
static void stay_idle(void) {
    keep(1, 1000);
    sleep(0);
    REQUIRE(write(STDOUT_FILENO, "ready\n", 6) == 6);
    for (;;)
        sleep(1);
}

static void signal_under_the_lock(void) {
    keep(1, 1000);
    ebb_profiler_lock();
    raise(SIGUSR2);
    ebb_profiler_unlock(false);
    _Exit(0);
}

static void *work(void *unused) {
    for (uint32_t round = 0; !done; round++) {
        descend(8, round, 100 + round % 5000);
        if (round % 512 == 0)
            REQUIRE(ebb_profile_write(NULL));
    }
    return unused;
}

static void beside_workers(void (*action)(void)) {
    pthread_t workers[WORKERS];
    for (size_t i = 0; i < WORKERS; i++)
        REQUIRE(pthread_create(&workers[i], NULL, work, NULL) == 0);
    /* From here on, signals interrupt the workers. */
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR2);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    action();
    done = true;
    for (size_t i = 0; i < WORKERS; i++)
        pthread_join(workers[i], NULL);
}

static void stay_busy(void) {
    beside_workers(wait_for_end_of_input);
}

static NAMED void write_in_child(void) {
    descend(12, (uint32_t)getpid(), MIB);
    _Exit(ebb_profile_write("child.pb.gz") ? 0 : 1);
}

static void fork_often(void) {
    for (uint32_t i = 0; i < 40; i++)
        fork_and_wait(write_in_child);
}

static void fork_while_busy(void) {
    beside_workers(fork_often);
}

static void *use_every_feature(void *unused) {
    keep(1, 1000);
    raise(SIGUSR2);
    REQUIRE(!ebb_configure("limit=lots,profile=missing/heap.pb.gz"));
    REQUIRE(ebb_stats_write(EBB_STATS_JSON, STDOUT_FILENO));
    return unused;
}

static void run_on_the_smallest_stack(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    /* musl allows less than the heap needs. */
    const size_t least = (size_t)PTHREAD_STACK_MIN < 16384 ? 16384 : (size_t)PTHREAD_STACK_MIN;
    /* Sanitizers need far more for themselves. */
    if (EBB_TSAN + EBB_ASAN == 0)
        REQUIRE(pthread_attr_setstacksize(&attributes, least) == 0);
    REQUIRE(pthread_create(&thread, &attributes, use_every_feature, NULL) == 0);
    pthread_join(thread, NULL);
}

static void limit_file_size(void) {
    keep(1, 1000);
    REQUIRE(setrlimit(RLIMIT_FSIZE, &(struct rlimit){100, 100}) == 0);
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*run)(void);
    } scenarios[] = {
        {"reports", print_reports},
        {"leak", plant_leak},
        {"pinning", plant_pinning},
        {"ebb", plant_nothing},
        {"mapping", plant_mapping},
        {"half-pinning", plant_half_pinning},
        {"untouched", plant_mapping_beside_untouched_blocks},
        {"inherited", plant_and_fork},
        {"rounding", plant_rounding},
        {"heaps", use_heaps},
        {"names", use_names_without_end},
        {"climb", climb_and_be_killed},
        {"close-stderr", exit_without_stderr},
        {"little", allocate_a_little},
        {"growing", grow_blocks},
        {"sizes", allocate_all_sizes},
        {"start-stop", start_and_stop},
        {"chdir", change_directory},
        {"reconfigure", change_settings},
        {"fork", fork_once},
        {"idle", stay_idle},
        {"locked", signal_under_the_lock},
        {"busy", stay_busy},
        {"busy-fork", fork_while_busy},
        {"small-stack", run_on_the_smallest_stack},
        {"file-limit", limit_file_size},
    };
    size_t i = 0;
    while (argc == 2 && i < COUNT_OF(scenarios) && strcmp(argv[1], scenarios[i].name) != 0)
        i++;
    REQUIRE(argc == 2 && i < COUNT_OF(scenarios));
    scenarios[i].run();
    return 0;
}
