/* Runs one load on whichever malloc is preloaded. It prints its figures as a line of JSON when the
 * work is done, and again when it has settled. SIGTERM ends it with the figures so far. Without
 * arguments, it prints the file that its malloc comes from. */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "harness/harness.h"
#include "hunt/calls.h"
#include "hunt/load.h"
#include "hunt/source.h"
#include "hunt/waves.h"

#define REPORT_BYTES 512

static struct share *shares;
static size_t share_count, bookkeeping;
static uint64_t faults_before, calls_before, processor_before;

static uint64_t processor_ns(void) {
    struct timespec spent;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &spent);
    return (uint64_t)spent.tv_sec * NS_PER_SECOND + (uint64_t)spent.tv_nsec;
}

/* It doesn't allocate, which would let the heap tidy up before it is measured. */
static void report(void) {
    uint64_t copied = 0, resized = 0;
    for (size_t index = 0; index < share_count; index++) {
        copied += atomic_load_explicit(&shares[index].copying.copied, memory_order_relaxed);
        resized += atomic_load_explicit(&shares[index].copying.resized, memory_order_relaxed);
    }
    char line[REPORT_BYTES];
    const int length =
        snprintf(line, sizeof line,
                 "{\"peak\": %" PRId64 ", \"resident\": %" PRId64 ", \"faults\": %" PRIu64
                 ", \"calls\": %" PRIu64 ", \"copied\": %" PRIu64 ", \"resized\": %" PRIu64
                 ", \"ns\": %" PRIu64 "}\n",
                 (int64_t)(peak_resident_kib() * KIB - bookkeeping),
                 (int64_t)(resident_kib() * KIB - bookkeeping), page_faults() - faults_before,
                 calls_made() - calls_before, copied, resized, processor_ns() - processor_before);
    if (write(STDOUT_FILENO, line, (size_t)length) != length)
        fail("cannot write the figures");
}

static void stop(int signal_number) {
    (void)signal_number;
    report();
    _exit(EXIT_SUCCESS);
}

int main(int count, char **words) {
    if (count == 1)
        return puts(malloc_provider()) == EOF;
    load_read(count - 1, words + 1);
    if (load.size == 0 || load.steps == 0 || load.abreast == 0 || load.abreast > MOST_ABREAST)
        fail("size, steps or abreast is out of range");
    calls_watch();
    source_prepare();
    share_count = load.threads == 0 ? 1 : load.threads;
    shares = shares_create(share_count, &bookkeeping);
    sigaction(SIGTERM, &(struct sigaction){.sa_handler = stop}, NULL);

    faults_before = page_faults();
    calls_before = calls_made();
    processor_before = processor_ns();
    waves_run(shares, share_count);
    report();
    sleep_until(now_ns() + load.settle * NS_PER_MS);
    report();
    /* What gave memory back meanwhile must have left the live blocks alone. */
    for (size_t index = 0; index < share_count; index++)
        share_check(&shares[index]);
    return EXIT_SUCCESS;
}
