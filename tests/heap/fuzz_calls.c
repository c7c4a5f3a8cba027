/* A libFuzzer target: sequences of calls from several logical threads, checked against the model.
 * The first byte chooses a system call to refuse, and the rest is a script. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "reclaim/reclaim.h"
#include "support/actors.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"
#include "support/script.h"

/* Enough for two large blocks. */
#define BIG_BYTES (100 * MIB)

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length);

/* In place of the harness, which has a main of its own. libFuzzer keeps an input that aborts. */
void fail_at(const char *file, int line, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%s:%d: ", file, line);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    abort();
}

void require_order(const char *file, int line, const char *text, uint64_t low, uint64_t high) {
    if (low > high)
        fail_at(file, line, "%s, but they are %ju and %ju", text, low, high);
}

static size_t calls_until_refusal;

static bool is_the_turn(enum system_call kind) {
    /* What fails to unmap may be lost for good, which would add up over the inputs. */
    return kind != SYSTEM_UNMAP && --calls_until_refusal == 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t length) {
    if (length == 0)
        return 0;

    actors_take_stage();
    calls_until_refusal = bytes[0];
    machine.refuses = is_the_turn;
    script_play((struct script){bytes + 1, length - 1, BIG_BYTES, true, true});
    script_end();
    machine.refuses = NULL;
    /* As near to a new heap as there is, so that an input does much the same when run alone. */
    assert_heap_drains();
    ebb_reclaim_trim(true);
    return 0;
}
