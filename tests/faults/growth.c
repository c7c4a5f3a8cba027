/* Loads under which a heap can grow without end, or work far harder than it need. */
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "blocks.h"
#include "crew.h"
#include "process.h"
#include "protocol.h"

/* Producers send chains to the consumers' mailboxes, each of which holds one. */
#define MAX_CONSUMERS 400
#define TRAFFIC_BYTES (768 * MIB)
#define CHAIN_BYTES (32 * KIB)

#define SHARDS_OPTION "shards=4"
/* What the caches of any number of busy threads may hold, in a heap as small as this. */
#define CACHE_BUDGET (36 * MIB)

/* Blocks in flight, stacks, partly used chunks and pages that await their decay. */
#define ALLOWANCE (32 * MIB)

static struct mailbox {
    sem_t vacant, filled;
    void *chain;
} mailboxes[MAX_CONSUMERS];
static size_t consumers;
static atomic_size_t chains_started;
static sem_t producers_done;

static void send_chain(struct mailbox *mailbox, void *chain) {
    sem_wait(&mailbox->vacant);
    mailbox->chain = chain;
    sem_post(&mailbox->filled);
}

static void consume(size_t member) {
    for (struct mailbox *const mailbox = &mailboxes[member];;) {
        sem_wait(&mailbox->filled);
        void *const chain = mailbox->chain;
        sem_post(&mailbox->vacant);
        if (!chain)
            return;
        chain_free(chain);
    }
}

static void produce(size_t member) {
    (void)member;
    for (size_t number; (number = chains_started++) < TRAFFIC_BYTES / CHAIN_BYTES;) {
        send_chain(&mailboxes[number % consumers], chain_take(CHAIN_BYTES, 64 + random_size(4096)));
        if (number % 256 == 0)
            REQUIRE_AT_MOST(resident_bytes(), CACHE_BUDGET + ALLOWANCE);
    }
    sem_post(&producers_done);
}

CASE_WITH(memory_levels_off_when_some_threads_only_free, .variants = 2) {
    const size_t producers = variant ? 2 : 16;
    consumers = variant ? MAX_CONSUMERS : 1;
    start_with_options(SHARDS_OPTION);
    sem_init(&producers_done, 0, 0);
    for (size_t i = 0; i < consumers; i++) {
        sem_init(&mailboxes[i].vacant, 0, 1);
        sem_init(&mailboxes[i].filled, 0, 0);
    }
    crew_start(consumers, consume);
    crew_start(producers, produce);
    for (size_t i = 0; i < producers; i++)
        sem_wait(&producers_done);
    REQUIRE_AT_MOST(current_stats().cached_bytes, CACHE_BUDGET);
    for (size_t i = 0; i < consumers; i++)
        send_chain(&mailboxes[i], NULL);
    crew_stop();
}

static size_t page_faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return (size_t)usage.ru_minflt;
}

/* In variant 1 other blocks keep landing behind the one that grows. */
CASE_WITH(growing_a_block_copies_it_a_bounded_number_of_times, .variants = 2) {
    const size_t before = resident_bytes();
    uint64_t *words = NULL;
    void *obstacles = NULL;
    size_t moved = 0, size = 0;
    while (size < 64 * MIB) {
        const uintptr_t old = (uintptr_t)words;
        words = realloc(words, size + 8);
        REQUIRE(words);
        moved += (uintptr_t)words != old ? size : 0;
        words[size / 8] = size;
        size += 8;
        if (variant == 1 && size % (128 * KIB) == 0)
            obstacles = chain_link(obstacles, take(40 * KIB));
    }
    /* Growth by an eighth at each move would come to nine times. */
    REQUIRE_AT_MOST(moved, 10 * size);
    const size_t grown = resident_bytes();
    for (; size < GIB; size *= 2)
        words = require_block(realloc(words, 2 * size), 2 * size, 16);
    /* A copy would have touched the whole of its target. */
    REQUIRE_AT_MOST(resident_bytes(), grown + 16 * MIB);
    for (size_t i = 0; i < 64 * MIB / 8; i++)
        REQUIRE(words[i] == 8 * i);
    chain_free(obstacles);

    words = require_block(realloc(words, KIB), KIB, 16);
    REQUIRE(words[KIB / 8 - 1] == KIB - 8);
    REQUIRE_AT_MOST(malloc_usable_size(words), 2 * KIB);
    REQUIRE_AT_MOST(resident_bytes(), grown - 60 * MIB);
    ebb_trim();
    REQUIRE_AT_MOST(resident_bytes(), before + 4 * MIB);
}

#define WARM_ROUNDS 50

static void cycle_buffers(size_t rounds) {
    while (rounds-- > 0)
        for (size_t size = 64 * KIB; size <= 32 * MIB; size *= 2)
            chain_free(chain_take(size, size));
}

static void cycle_under_a_tracer(void) {
    cycle_buffers(5);
    const size_t faults = page_faults();
    if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) != 0)
        skip_because("ptrace is not available");
    raise(SIGSTOP);
    cycle_buffers(WARM_ROUNDS);
    REQUIRE_AT_MOST(page_faults() - faults, WARM_ROUNDS);
}

CASE(a_warm_loop_of_buffers_makes_almost_no_system_calls_or_faults) {
    const pid_t child = start_child(cycle_under_a_tracer);
    size_t stops = 0;
    int wait_status = 0;
    while (waitpid(child, &wait_status, 0) == child && WIFSTOPPED(wait_status)) {
        REQUIRE(WSTOPSIG(wait_status) == (stops++ ? SIGTRAP : SIGSTOP));
        ptrace(PTRACE_SYSCALL, child, NULL, NULL);
    }
    if (stops == 0 && WIFEXITED(wait_status) && WEXITSTATUS(wait_status) == SKIP_STATUS)
        skip_because("the loop cannot be traced");
    REQUIRE_EQUAL(wait_status, 0);
    /* A call stops the child on its way in and out. A round has ten buffers. */
    REQUIRE_AT_MOST(stops / 2, WARM_ROUNDS / 2);
}

static void aligned_blocks(size_t round) {
    void *chain = NULL;
    for (size_t i = 0; i < 16; i++) {
        const size_t size = random_size(2 * MIB) + round;
        chain = chain_link(chain, require_block(memalign(2 * MIB, size), size, 2 * MIB));
    }
    chain_free(chain);
}

static void one_small_aligned_block(size_t round) {
    (void)round;
    free(require_block(memalign(2 * MIB, 100), 100, 2 * MIB));
}

static void ever_larger_blocks(size_t round) {
    static void *previous;
    void *const block = take((round + 1) * 80 * KIB);
    free(previous);
    previous = block;
}

static void small_then_large_phases(size_t round) {
    if (round % 25 == 0)
        chain_free(chain_take(32 * MIB, round % 50 ? 2 * MIB + round * KIB : 500 + round));
}

CASE_WITH(address_space_and_metadata_are_bounded_by_the_peak, .variants = 4) {
    const struct {
        void (*step)(size_t round);
        size_t peak;
    } loads[] = {{aligned_blocks, 64 * MIB},
                 {ever_larger_blocks, 80 * MIB},
                 {small_then_large_phases, 32 * MIB},
                 {one_small_aligned_block, 4 * MIB}};
    const size_t before = address_space_bytes(), peak = loads[variant].peak;
    for (size_t round = 0; round < 500; round++) {
        loads[variant].step(round);
        /* Regions are reserved in powers of two, ahead of need. */
        REQUIRE_AT_MOST(address_space_bytes(), before + 8 * peak);
        REQUIRE_AT_MOST(current_stats().metadata_bytes, MIB + peak / 32);
    }
}
