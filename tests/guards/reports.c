/* Each kind of mistake gets one report, which names the code that made it. */
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "crew.h"
#include "filter.h"
#include "process.h"
#include "victim.h"

#ifdef __x86_64__
#define READ "Read"
#define WRITTEN "Written"
#else
#define READ "Accessed"
#define WRITTEN "Accessed"
#endif
#define FOUND_LATER "Written earlier, and found in a free"

static char *block;
static long offset;

static void write_there(void) {
    victim_write(block + offset);
}

static void read_there(void) {
    victim_read(block + offset);
}

static void free_there(void) {
    victim_close(block + offset);
}

static void write_and_free(void) {
    write_there();
    victim_close(block);
}

static const char *require_report(void (*mistake)(void), const char *fault, size_t size) {
    const char *const report = last_words_of(mistake, SIGABRT);
    const char *const rest =
        require_words(report, "ebbmalloc: %s: %p\n  That is at offset %ld of a block of %zu ",
                      fault, (void *)(block + offset), offset, size);
    REQUIRE(strstr(report, "ebbmalloc: ") == report && !strstr(rest, "ebbmalloc: "));
    return report;
}

static void require_history(const char *report, bool was_freed) {
    require_stack(report, "Allocated", "victim_open");
    require_words(report, "Allocated by thread %d:", getpid());
    if (was_freed)
        require_stack(report, "Freed", "victim_close");
    REQUIRE(!strstr(report, "Freed") == !was_freed);
}

static const size_t sizes[] = {16, 64, 4000, 20000, 32 * KIB - 16};

CASE_WITH(a_use_after_free, .variants = 2 * COUNT_OF(sizes)) {
    start_with_options("guard=1");
    const size_t size = sizes[variant / 2];
    victim_close(block = victim_open(size));
    /* Its slot is not the next to be used. */
    for (size_t i = 0; i < 1000; i++)
        free(take(size));
    offset = (long)random_below(size);
    const char *const report =
        require_report(variant % 2 ? write_there : read_there, "use after free", size);
    require_stack(report, variant % 2 ? WRITTEN : READ,
                  variant % 2 ? "victim_write" : "victim_read");
    char name[16];
    REQUIRE(prctl(PR_GET_NAME, name) == 0);
    require_words(report, "(%s):\n", name);
    if (!ON_MUSL)
        require_words(report, "#1 %s", variant % 2 ? "write_there" : "read_there");
    require_history(report, true);
}

CASE_WITH(a_step_off_the_pages_is_stopped_at_once, .variants = 2 * COUNT_OF(sizes)) {
    start_with_options("guard=1");
    const size_t size = sizes[variant / 2];
    const bool is_under = variant % 2;
    block = victim_at_edge(size, is_under);
    offset = is_under ? -1 : (long)size;
    const char *const report =
        require_report(read_there, is_under ? "buffer underflow" : "buffer overflow", size);
    require_stack(report, READ, "victim_read");
    require_history(report, false);
}

CASE_WITH(a_write_into_the_slack_is_found_at_the_free, .variants = 3) {
    start_with_options("guard=1");
    block = victim_at_edge(61, variant == 0);
    offset = variant == 2 ? -9 : 61;
    const char *const report =
        require_report(write_and_free, offset < 0 ? "buffer underflow" : "buffer overflow", 61);
    require_stack(report, FOUND_LATER, "victim_close");
    require_history(report, false);
}

CASE_WITH(a_wrong_free_of_a_guarded_block, .variants = 2) {
    start_with_options("guard=1");
    block = victim_open(100);
    offset = 16 * (long)variant;
    if (offset == 0)
        victim_close(block);
    victim_close(victim_open(100));
    const char *const report =
        require_report(free_there, offset ? "pointer inside a block" : "double free", 100);
    require_stack(report, "Called", "victim_close");
    require_history(report, offset == 0);
}

CASE_WITH(an_ordinary_report_has_the_size_and_the_caller, .variants = 4) {
    block = victim_open(variant / 2 ? 100 * KIB : 100);
    const size_t size = malloc_usable_size(block);
    offset = variant % 2 ? 32 : 0;
    if (offset == 0)
        victim_close(block);
    const char *const report =
        require_report(free_there, offset ? "pointer inside a block" : "double free", size);
    require_stack(report, "Called", "victim_close");
    require_words(report, "guard=1");
}

static pthread_barrier_t start;

static void write_with_the_others(size_t member) {
    (void)member;
    pthread_barrier_wait(&start);
    write_there();
}

static void write_on_four_threads(void) {
    pthread_barrier_init(&start, NULL, 4);
    crew_start(4, write_with_the_others);
    crew_stop();
}

CASE(threads_that_make_the_same_mistake_get_one_report) {
    start_with_options("guard=1");
    victim_close(block = victim_open(64));
    require_history(require_report(write_on_four_threads, "use after free", 64), true);
}

static void write_on_a_small_signal_stack(void) {
    const size_t bytes = 16 * KIB;
    char *const area = map_scratch(MIB);
    REQUIRE(mprotect(area, MIB / 2, PROT_NONE) == 0);
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = area + MIB / 2, .ss_size = bytes}, NULL) == 0);
    write_there();
}

CASE(a_report_fits_a_small_signal_stack) {
    start_with_options("guard=1");
    victim_close(block = victim_open(64));
    require_history(require_report(write_on_a_small_signal_stack, "use after free", 64), true);
}

static void free_while_confined(void) {
    /* The unwinder wakes a futex as it starts, and the rest are abort's. */
    static const int calls[] = {SYS_write,  SYS_futex,  SYS_rt_sigprocmask, SYS_gettid,
                                SYS_getpid, SYS_tgkill, SYS_tkill};
    allow_only_calls(calls, COUNT_OF(calls));
    free_there();
}

CASE_WITH(a_confined_process_reports_without_opening_files, .variants = 2) {
    skip_if_emulated("seccomp filters are not available");
    start_with_options(variant ? "guard=1" : "");
    victim_close(block = victim_open(64));
    require_words(require_report(free_while_confined, "double free", 64), "reports+0x");
}

/* The loop never leaves the fast paths by itself. */
static void misuse_in_a_hot_loop(void) {
    for (const double end = seconds_now() + PATIENCE_SECONDS; seconds_now() < end;) {
        char *const stale = victim_open(64);
        victim_close(stale);
        victim_read(stale);
    }
}

CASE_WITH(guards_can_be_switched_on_in_a_hot_loop, .variants = 3) {
    start_with_options(variant == 2 ? "guard=1000000000" : "");
    for (size_t i = 0; i < 10000; i++)
        victim_close(victim_open(64));
    REQUIRE(ebb_configure(variant ? "guard=100" : "guard=on"));
    const char *const report = last_words_of(misuse_in_a_hot_loop, SIGABRT);
    require_stack(report, READ, "victim_read");
    require_stack(report, "Freed", "victim_close");
}

/* The byte after a block may be the first of a sampled neighbour's prefix. */
CASE_WITH(an_overflow_cannot_redirect_the_profiler, .variants = 2) {
    REQUIRE(ebb_profile_start(4 * KIB));
    static char *blocks[20000];
    size_t hits = 0;
    /* Sampled blocks of 64 bytes lie among those of 80. */
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = calloc(1, i % 2 ? 64 : 80);
    for (size_t i = 0; i < COUNT_OF(blocks); i++) {
        char *const end = blocks[i] + malloc_usable_size(blocks[i]);
        if ((uintptr_t)end % page_bytes() == 0)
            continue;
        hits += *(const uint64_t *)(void *)end != 0;
        memset(end, 'A', variant ? 8 : 1);
    }
    REQUIRE(hits > 0);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
    REQUIRE(ebb_check());
}
