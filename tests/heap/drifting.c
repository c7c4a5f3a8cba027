/* Loads whose sizes drift until chunks are mixed, while other threads free into those chunks. */
#include <sched.h>
#include <stdlib.h>

#include "central/heaps.h"
#include "support/blocks.h"
#include "support/checks.h"
#include "support/machine.h"

#define PHASE_BYTES (4 * MIN_STRANDED_BYTES)
#define FREERS 3

/* Up, and then down again. */
static const size_t sizes[] = {1000, 1700, 5000, 700};

static struct block *blocks;
static size_t older; /* how many are from earlier phases */

/* Of this phase, in thousandths. Relaxed, so that it hides no race. */
static _Atomic size_t progress;

/* In step with the phase, half of the survivors go, and some of those are replaced, from the same
 * mixed chunks. */
static void thin_survivors(size_t member) {
    for (size_t i = member; i < older; i += FREERS) {
        while (load_count(&progress) < i * 1000 / older)
            sched_yield();
        if (!blocks[i].start || random_below(2))
            continue;
        if (random_below(4) == 0)
            REQUIRE(block_resize(&blocks[i], 1 + random_magnitude(4 * KIB)));
        else
            block_free(&blocks[i]);
        if (member == 0 && random_below(512) == 0)
            ebb_trim();
    }
}

static size_t mixed_bytes(void) {
    size_t bytes = 0;
    EACH_HOME (home)
        bytes += load_count(&ebb_shards[home]->mixed.chunk_bytes);
    return bytes;
}

TEST_VARIANTS(chunks_are_mixed_while_other_threads_free_into_them, PAGE_SIZES + 1) {
    size_t most_mixed = 0;
    machine_choose_pages(variant);
    configure("background=off,huge_pages=off");
    ebb_heap *const heap = variant == PAGE_SIZES ? ebb_heap_create("drifting", NULL) : NULL;
    blocks = calloc(COUNT_OF(sizes) * PHASE_BYTES / 700, sizeof *blocks);
    for (size_t phase = 0; phase < COUNT_OF(sizes); phase++) {
        const size_t end = older + PHASE_BYTES / sizes[phase];
        set_count(&progress, 0);
        crew_start(FREERS, thin_survivors);
        for (size_t i = older; i < end; i++) {
            set_count(&progress, (i + 1 - older) * 1000 / (end - older));
            REQUIRE(block_allocate_in(&blocks[i], heap, i % 8 ? CALL_MALLOC : CALL_CALLOC,
                                      sizes[phase], 1));
        }
        crew_stop();
        most_mixed = max_size(most_mixed, mixed_bytes());
        for (; older < end; older++)
            if (random_below(4) > 0)
                block_free(&blocks[older]);
        assert_heap_holds(blocks, older);
    }
    REQUIRE_AT_MOST(PHASE_BYTES / 8, most_mixed);
    blocks_free(blocks, older);
    free(blocks);
    assert_heap_drains();
}
